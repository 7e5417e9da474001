"""Differences from what `create_all` builds that are no drift, given what the models declare."""

import re
from dataclasses import replace

from testdb.drift_check.report.findings import DRIFT, NOTE, Check, Finding
from testdb.drift_check.schema import normal_form
from testdb.drift_check.schema.items import Item, Schema
from testdb.runner.protocol import ModelFacts

_UNBOUNDED = str(2**63 - 1)


def with_serial_keys(expected: Schema, actual: Schema, models: ModelFacts) -> Schema:
    """Autogenerate writes a `Sequence()` key as serial, which is the same if the names agree."""
    built = {item.key: item for item in actual.items}
    changed: dict[tuple[str, str, str, str], Item] = {}
    for item in expected.items:
        twin = built.get(item.key)
        is_owned_there = twin and twin.owner and not item.owner
        if twin and is_owned_there and [*twin.owner[:2], item.name] in models.sequences:
            column = built[twin.owning_column]
            if column.attributes.get("default") == twin.owner[2]:
                attributes = dict(item.attributes)
                if attributes["maximum"] == _UNBOUNDED:
                    attributes["maximum"] = twin.attributes["maximum"]
                changed[item.key] = replace(item, attributes=attributes, owner=twin.owner)
                changed[column.key] = column

    def adjusted(item: Item) -> Item:
        if item.kind == "column" and item.key in changed:
            default = {"default": changed[item.key].attributes["default"]}
            return replace(item, attributes=default | item.attributes)
        return changed.get(item.key, item)

    return replace(expected, items=list(map(adjusted, expected.items)))


def with_merged_keys(expected: Schema, actual: Schema, models: ModelFacts) -> Schema:
    """CREATE TABLE merges a unique constraint into an equal primary key, and ALTER TABLE does not.

    So the migrations may have one constraint or two for a key that the models declare twice.
    """
    merged = {each[0]: each[1] for each in models.merged}
    items = []
    for item in expected.items:
        if item.table in merged and item.definition.startswith("PRIMARY KEY "):
            wanted = (item.key[:3], item.definition.replace("PRIMARY KEY", "UNIQUE", 1))
            built = [i for i in actual.items if (i.key[:3], i.definition) == wanted]
            is_declared = any((i.key[:3], i.definition) == wanted for i in expected.items)
            if built and not is_declared:
                items.append(built[0])
                if item.name == merged[item.table]:  # a key with no name has taken that one
                    item = replace(item, name=f"{item.table}_pkey")
        items.append(item)
    return replace(expected, items=items)


def judge(findings: list[Finding], expected: Schema, models: ModelFacts) -> list[Finding]:
    """Turn what the models explain into notes, and add a finding for each frozen default."""
    frozen = {
        (item.table, item.name): _frozen(item, text)
        for item in expected.items
        for table, column, text in models.frozen
        if (item.kind, item.table, item.name) == ("column", table, column)
    }
    kept = (f for f in findings if f.attribute != "default" or (f.table, f.name) not in frozen)
    return [*(_softened(finding, models) for finding in kept), *frozen.values()]


def without_leftovers(
    findings: list[Finding], left_out: list[Finding], sides: list[Schema]
) -> list[Finding]:
    """A schema, type or sequence that only left-out tables use is left out with them."""
    tables = {(f.schema, f.table) for f in left_out if f.kind == "table"}
    columns = [item for side in sides for item in side.items if item.kind == "column"]

    def is_theirs(finding: Finding) -> bool:
        if finding.kind == "schema":
            users = [
                c for c in columns if finding.name in (c.schema, c.attributes["type"].split(".")[0])
            ]
        else:
            users = [c for c in columns if finding.name in _used_by(c)]
        return bool(users) and all((column.schema, column.table) in tables for column in users)

    shared = ("schema", "enum", "domain", "type", "sequence")
    return [f for f in findings if not (tables and f.kind in shared and is_theirs(f))]


def _used_by(column: Item) -> set[str]:
    type, default = column.attributes["type"], column.attributes.get("default", "")
    return normal_form.qualified_names(f"{type} {default}")


def _softened(finding: Finding, models: ModelFacts) -> Finding:
    if finding.expected is not None or finding.severity != DRIFT:
        return finding
    is_default = finding.attribute == "default"
    is_plain = is_default and not re.match("serial|nextval", finding.actual or "")
    if is_plain and [finding.table, finding.name] in models.defaulted:
        option = f"server_default=sa.text({finding.actual!r})"
        advice = f"The model has its own `default=`. To match, add: {option}"
        return replace(finding, severity=NOTE, advice=advice)
    used = normal_form.qualified_names(finding.actual or "") if is_default else set()
    if any([finding.table, finding.name, name] in models.sequences for name in used):
        advice = "The model takes its values from that `Sequence()` itself."
        return replace(finding, severity=NOTE, advice=advice)
    if not finding.attribute and [finding.table, finding.name] in models.conditional:
        advice = "The models declare it only for another database, with `ddl_if`."
        return replace(finding, severity=NOTE, advice=advice)
    return finding


def _frozen(column: Item, text: str) -> Finding:
    return Finding(
        check=Check.MODELS,
        severity=DRIFT,
        kind="column",
        name=column.name,
        message=f"column {column.name} has a default that is frozen at the time of the DDL",
        schema=column.schema,
        table=column.table,
        attribute="frozen default",
        advice=f'server_default="{text}" is a string, which PostgreSQL turns into a fixed moment. '
        "Write server_default=sa.func.now(), and set that default in a new revision.",
    )
