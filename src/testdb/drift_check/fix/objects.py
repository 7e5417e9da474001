"""How SQL names a schema's objects, and which of them belong together."""

from testdb.drift_check.fix.calls import quoted, table_of
from testdb.drift_check.schema.items import Item, Schema
from testdb.sql.code import Code
from testdb.sql.tokens import STRING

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


def mentions(sql: str, name: str, in_strings: bool = False) -> bool:
    code = Code.of(sql)
    strings = (token.value for token in code.tokens if in_strings and token.kind == STRING)
    return name in code.names or any(mentions(text, name, in_strings) for text in strings)


def labels_of(enum: Item) -> list[str]:
    """As SQL writes them."""
    tokens = Code.of(enum.attributes.get("values", "")).tokens
    return [token.text for token in tokens if token.kind == STRING]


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
