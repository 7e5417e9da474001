"""The steps that turn one schema's objects into another's. With the sides swapped, they undo it."""

import re
from collections.abc import Iterator
from enum import IntEnum, auto

from testdb.drift_check.code import execute
from testdb.drift_check.repair import alterations, calls
from testdb.drift_check.repair.calls import alter, call, quoted, string, table_of
from testdb.drift_check.schema import Item, Schema


class Phase(IntEnum):
    """Whatever an object depends on is made before it, and dropped after it."""

    DROP_DEPENDENTS = auto()
    DROP_VIEWS = auto()
    DROP_FOREIGN_KEYS = auto()
    DROP_RULES = auto()
    SCHEMAS = auto()
    EXTENSIONS = auto()
    TYPES = auto()
    FUNCTIONS = auto()
    TABLES = auto()
    COLUMNS = auto()
    RULES = auto()
    FOREIGN_KEYS = auto()
    LATE_FUNCTIONS = auto()
    VIEWS = auto()
    DEPENDENTS = auto()
    DROP_COLUMNS = auto()
    DROP_TABLES = auto()
    DROP_FUNCTIONS = auto()
    DROP_TYPES = auto()
    DROP_SCHEMAS = auto()


Steps = Iterator[tuple[Phase, str]]
_TYPES = {
    "enum": "TYPE",
    "type": "TYPE",
    "domain": "DOMAIN",
    "sequence": "SEQUENCE",
    "collation": "COLLATION",
}
_DEPENDENTS = ("trigger", "policy", "rule", "statistics")
_RULES = ("constraint", "index")
_LABEL = re.compile(r"E?'(?:[^']|'')*'")


class Change:
    """From the schema `old` to `new`."""

    def __init__(self, old: Schema, new: Schema) -> None:
        self._old, self._new = old, new

    def steps(self, before: Item | None, after: Item | None, attribute: str) -> Steps:
        """Nothing, if there is no way to write it."""
        if before and after:
            yield from self._alter(before, after, attribute)
        elif after:
            yield from self._create(after)
        elif before:
            yield from self._drop(before)

    def _create(self, item: Item) -> Steps:
        kind, facts = item.kind, item.attributes
        if kind == "table":
            yield from self._create_table(item)
        elif kind == "column":
            column = calls.column_call(item)
            in_sql = alter(item, f"ADD COLUMN {calls.column_sql(item)}")
            yield (
                Phase.COLUMNS,
                call("add_column", item, repr(item.table), column) if column else in_sql,
            )
            yield from (
                () if column else self._details(item, ("comment", "column storage", "compression"))
            )
        elif kind in _RULES:
            yield Phase.FOREIGN_KEYS if _is_foreign_key(item) else Phase.RULES, calls.add_rule(item)
            yield from self._details(item, ("comment",))
        elif kind == "view":
            options = f" WITH ({facts['options']})" if "options" in facts else ""
            head, query = f"CREATE {_noun(item)} {table_of(item)}{options} AS", facts["query"]
            yield Phase.VIEWS, execute(f"{head}\n{query.rstrip(';')}")
            for member in _members(self._new, item, ("index", "trigger")):
                yield from ((Phase.DEPENDENTS, code) for _, code in self._create(member))
        elif kind == "function":
            tables = [i.name for i in self._new.items if i.kind == "table"]
            text = (
                item.definition
                if facts["language"] == "sql"
                else facts["arguments"] + facts.get("result", "")
            )
            is_late = any(_mentions(text, table) for table in tables)
            yield Phase.LATE_FUNCTIONS if is_late else Phase.FUNCTIONS, execute(item.definition)
        elif kind == "policy":
            text = f"CREATE POLICY {quoted(item.name)} ON {table_of(item)} AS {facts['kind']}"
            text += f" FOR {facts['command']} TO {facts['roles']}"
            text += "".join(
                f" {k.upper()} ({facts[k]})" for k in ("using", "with check") if k in facts
            )
            yield Phase.DEPENDENTS, execute(text)
        elif kind in _DEPENDENTS:
            yield Phase.DEPENDENTS, execute(item.definition)
        else:
            yield (
                {"schema": Phase.SCHEMAS, "extension": Phase.EXTENSIONS}.get(kind, Phase.TYPES),
                execute(item.definition),
            )

    def _create_table(self, table: Item) -> Steps:
        facts, members = (
            table.attributes,
            _members(self._new, table, ("column", *_RULES, *_DEPENDENTS)),
        )
        columns = [item for item in members if item.kind == "column"]
        key = next(
            (i for i in members if re.fullmatch(r"PRIMARY KEY \([^)]*\)", i.definition)), None
        )
        keyed = calls.names(key.definition[12:]) if key else "[]"
        columns.sort(key=lambda column: repr(column.name) not in keyed)
        parts = [calls.column_call(column, repr(column.name) in keyed) for column in columns]
        if "partition" in facts:
            yield (
                Phase.COLUMNS,
                execute(f"CREATE TABLE {table_of(table)} PARTITION {facts['partition']}"),
            )
        elif all(parts) and not facts.keys() & {"persistence", "partitioning"}:
            if key:
                parts.append(f"sa.PrimaryKeyConstraint({keyed[1:-1]}, name=op.f({key.name!r}))")
                members.remove(key)
            parts += [f"schema={table.schema!r}"] if table.schema != "public" else []
            lines = "".join(f"\n        {part}," for part in (repr(table.name), *parts))
            yield Phase.TABLES, f"op.create_table({lines}\n    )"
        else:
            lines = ",".join(f"\n        {calls.column_sql(column)}" for column in columns)
            by = f" PARTITION BY {facts['partitioning']}" if "partitioning" in facts else ""
            noun = "UNLOGGED TABLE" if "persistence" in facts else "TABLE"
            yield Phase.TABLES, execute(f"CREATE {noun} {table_of(table)} ({lines}\n    ){by}")
            for column in columns:
                yield from self._details(column, ("comment", "column storage", "compression"))
        for member in members:
            yield from () if member.kind == "column" else self._create(member)
        yield from self._details(
            table, ("comment", "storage", "row security", "forced row security")
        )

    def _details(self, item: Item, attributes: tuple[str, ...]) -> Steps:
        bare = Item(item.kind, item.schema, item.table, item.name, item.definition)
        for attribute in filter(item.attributes.__contains__, attributes):
            yield from ((Phase.DEPENDENTS, code) for _, code in self._alter(bare, item, attribute))

    def _drop(self, item: Item) -> Steps:
        kind = item.kind
        if kind == "table":
            for member in filter(_is_foreign_key, _members(self._old, item, _RULES)):
                yield Phase.DROP_FOREIGN_KEYS, calls.drop_rule(member)
            yield Phase.DROP_TABLES, call("drop_table", item, repr(item.name))
        elif kind == "column":
            yield Phase.DROP_COLUMNS, call("drop_column", item, repr(item.table), repr(item.name))
        elif kind in _RULES:
            yield (
                Phase.DROP_FOREIGN_KEYS if _is_foreign_key(item) else Phase.DROP_RULES,
                calls.drop_rule(item),
            )
        else:
            phases = dict.fromkeys(_DEPENDENTS, Phase.DROP_DEPENDENTS) | dict.fromkeys(
                _TYPES, Phase.DROP_TYPES
            )
            phases |= {"view": Phase.DROP_VIEWS, "function": Phase.DROP_FUNCTIONS}
            yield (
                phases.get(kind, Phase.DROP_SCHEMAS),
                execute(f"DROP {_noun(item)} {_reference(item)}"),
            )

    def _alter(self, old: Item, new: Item, attribute: str) -> Steps:
        kind, value = new.kind, new.attributes.get(attribute)
        if attribute == "comment":
            yield (
                Phase.DEPENDENTS,
                execute(f"COMMENT ON {_noun(new)} {_reference(new)} IS {string(value)}"),
            )
        elif attribute == "name" and kind == "index":
            yield (
                Phase.RULES,
                execute(f"ALTER INDEX {_reference(old)} RENAME TO {quoted(new.name)}"),
            )
        elif attribute == "name":
            yield (
                Phase.RULES,
                alter(old, f"RENAME CONSTRAINT {quoted(old.name)} TO {quoted(new.name)}"),
            )
        elif kind == "column":
            # A column cannot have a default and an identity at once, so either one goes first.
            is_removal = attribute in ("default", "identity") and not value
            for code in alterations.of_column(old, new, attribute):
                yield Phase.DROP_RULES if is_removal else Phase.COLUMNS, code
            if attribute in ("type", "collation", "generated"):
                yield from self._around_views(old)
        elif kind == "table":
            yield from (
                (Phase.COLUMNS, alter(new, action))
                for action in alterations.of_table(old, new, attribute)
            )
        elif kind == "enum":
            yield from self._alter_enum(old, new)
        elif kind == "sequence":
            option = calls.sequence_options(f"{attribute} {value}") if value else "NO CYCLE"
            yield Phase.TYPES, execute(f"ALTER SEQUENCE {_reference(new)} {option}")
        elif kind == "domain":
            yield from (
                (Phase.TYPES, execute(f"ALTER DOMAIN {_reference(new)} {a}"))
                for a in alterations.of_domain(old, new, attribute)
            )
        elif kind == "function":
            if attribute in ("result", "arguments"):
                yield from ((Phase.DROP_RULES, code) for _, code in self._drop(old))
            yield from self._create(new)
        elif kind in (*_RULES, *_DEPENDENTS, "view"):
            yield from self._around_views(old) if kind == "view" else ()
            yield from self._drop(old)
            yield from self._create(new)

    def _around_views(self, item: Item) -> Steps:
        """PostgreSQL will not change what a view reads. `finish` puts these in their order."""
        for view in self._old.items:
            reads = (
                view.kind == "view"
                and view.name != item.table
                and _mentions(view.definition, item.table)
            )
            if reads and (item.kind == "view" or _mentions(view.definition, item.name)):
                yield from self._around_views(view)
                yield from self._drop(view)
                newer = next((each for each in self._new.items if each.key == view.key), view)
                yield from self._create(newer)

    def _alter_enum(self, old: Item, new: Item) -> Steps:
        have, want = (_LABEL.findall(item.attributes.get("values", "")) for item in (old, new))
        name = _reference(new)
        if have and [label for label in want if label in have] == have:
            lines = ["with op.get_context().autocommit_block():"]
            for index, label in enumerate(want):
                where = f"AFTER {want[index - 1]}" if index else f"BEFORE {have[0]}"
                if label not in have:
                    lines.append(
                        f"        {execute(f'ALTER TYPE {name} ADD VALUE {label} {where}')}"
                    )
            yield Phase.TYPES, "\n".join(lines)
            return
        aside = quoted(f"{new.name}_old")
        yield Phase.TYPES, execute(f"ALTER TYPE {name} RENAME TO {aside}")
        yield Phase.TYPES, execute(new.definition)
        for column in self._old.items:
            if column.kind == "column" and column.attributes["type"].removesuffix("[]") == name:
                kind, target = column.attributes["type"], f"ALTER {quoted(column.name)}"
                through = "text[]" if kind.endswith("[]") else "text"
                actions = [f"{target} TYPE {kind} USING {quoted(column.name)}::{through}::{kind}"]
                newer = next((each for each in self._new.items if each.key == column.key), column)
                if "default" in column.attributes:
                    default = newer.attributes.get("default", "NULL")
                    actions = [
                        f"{target} DROP DEFAULT",
                        *actions,
                        f"{target} SET DEFAULT {default}",
                    ]
                yield Phase.TYPES, alter(column, ", ".join(actions))
                yield from self._around_views(column)
                for rule in _members(self._old, column, _RULES):
                    if f"::{name}" in rule.definition:
                        yield from self._drop(rule)
                        yield from self._create(
                            next((i for i in self._new.items if i.key == rule.key), rule)
                        )
        yield Phase.TYPES, execute(f"DROP TYPE {quoted(new.schema)}.{aside}")


def finish(steps: list[tuple[Phase, str, str]]) -> list[tuple[str, str]]:
    """Each step's code with its label, once, and a view after those that it reads."""
    once = {code: (phase, label) for phase, code, label in reversed(steps)}
    ordered = sorted(dict.fromkeys(code for _, code, _ in steps), key=lambda code: once[code][0])
    places = [index for index, code in enumerate(ordered) if once[code][0] == Phase.VIEWS]
    for index, code in zip(places, _by_dependency([ordered[i] for i in places]), strict=True):
        ordered[index] = code
    return [(code, once[code][1]) for code in ordered]


def _by_dependency(views: list[str]) -> list[str]:
    names = {code: re.findall(r"VIEW \S+?\.(\S+)", code)[0].strip('"') for code in views}
    done: list[str] = []
    while rest := [code for code in views if code not in done]:
        ready = (c for c in rest if not any(_mentions(c, names[o]) for o in rest if o != c))
        done.append(next(ready, rest[0]))
    return done


def _members(schema: Schema, of: Item, kinds: tuple[str, ...]) -> list[Item]:
    return [
        i for i in schema.items if (i.schema, i.table) == (of.schema, of.table) and i.kind in kinds
    ]


def _is_foreign_key(item: Item) -> bool:
    return item.definition.startswith("FOREIGN KEY")


def _mentions(text: str, name: str) -> bool:
    return bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))


def _noun(item: Item) -> str:
    if item.kind == "function":
        return "ROUTINE"
    return (
        "MATERIALIZED VIEW"
        if "materialized" in item.attributes
        else _TYPES.get(item.kind, item.kind.upper())
    )


def _reference(item: Item) -> str:
    if item.kind in ("schema", "extension"):
        return quoted(item.name)
    if item.kind == "column":
        return f"{table_of(item)}.{quoted(item.name)}"
    if item.kind in ("constraint", "trigger", "policy", "rule"):
        return f"{quoted(item.name)} ON {table_of(item)}"
    name, bracket, arguments = (
        item.name.partition("(") if item.kind == "function" else (item.name, "", "")
    )
    return f"{quoted(item.schema)}.{quoted(name)}{bracket}{arguments}"
