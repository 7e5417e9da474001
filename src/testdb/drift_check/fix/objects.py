"""How SQL names a schema's objects, and which of them belong together."""

import re

from testdb.drift_check.fix.calls import quoted, table_of
from testdb.drift_check.schema.items import Item, Schema

TYPES = ("enum", "type", "domain", "sequence", "collation")
DEPENDENTS = ("trigger", "policy", "rule", "statistics")
RULES = ("constraint", "index")


def members(schema: Schema, of: Item, kinds: tuple[str, ...]) -> list[Item]:
    table = (of.schema, of.table)
    return [
        item for item in schema.items if (item.schema, item.table) == table and item.kind in kinds
    ]


def is_foreign_key(item: Item) -> bool:
    return item.definition.startswith("FOREIGN KEY")


def mentions(text: str, name: str) -> bool:
    return bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))


def noun(item: Item) -> str:
    if "materialized" in item.attributes:
        return "MATERIALIZED VIEW"
    return {"function": "ROUTINE", "enum": "TYPE"}.get(item.kind, item.kind.upper())


def reference(item: Item) -> str:
    if item.kind in ("schema", "extension"):
        return quoted(item.name)
    if item.kind == "column":
        return f"{table_of(item)}.{quoted(item.name)}"
    if item.kind in ("constraint", "trigger", "policy", "rule"):
        return f"{quoted(item.name)} ON {table_of(item)}"
    if item.kind == "function":
        name, bracket, arguments = item.name.partition("(")
        return f"{quoted(item.schema)}.{quoted(name)}{bracket}{arguments}"
    return f"{quoted(item.schema)}.{quoted(item.name)}"
