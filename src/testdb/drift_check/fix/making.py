"""The steps that create a whole object, or drop it."""

from testdb.drift_check.fix import alterations, calls, objects
from testdb.drift_check.fix.calls import alter, call, quoted, string, table_of
from testdb.drift_check.fix.objects import DEPENDENTS, RULES, TYPES, is_foreign_key, members
from testdb.drift_check.fix.phases import Phase, Steps
from testdb.drift_check.schema.items import Item, Schema
from testdb.sources.alembic.code import execute
from testdb.sql.code import Code

_COLUMN_DETAILS = ("comment", "column storage", "compression")
_TABLE_DETAILS = ("comment", "storage", "row security", "forced row security")
_MADE_IN = {
    "schema": Phase.SCHEMAS,
    "extension": Phase.EXTENSIONS,
    **dict.fromkeys(DEPENDENTS, Phase.DEPENDENTS),
}
_DROPPED_IN = {
    "view": Phase.DROP_VIEWS,
    "function": Phase.DROP_FUNCTIONS,
    **dict.fromkeys(DEPENDENTS, Phase.DROP_DEPENDENTS),
    **dict.fromkeys(TYPES, Phase.DROP_TYPES),
}


def create(item: Item, schema: Schema) -> Steps:
    """Anything but a column, with all that belongs to it in `schema`."""
    if item.kind == "table":
        yield from _create_table(item, schema)
    elif item.kind in RULES:
        yield Phase.FOREIGN_KEYS if is_foreign_key(item) else Phase.RULES, calls.add_rule(item)
        yield from _details(item, ("comment",))
    elif item.kind == "view":
        yield from _create_view(item, schema)
    elif item.kind == "function":
        phase = Phase.LATE_FUNCTIONS if _needs_a_table(item, schema) else Phase.FUNCTIONS
        yield phase, execute(item.definition)
    elif item.kind == "policy":
        yield Phase.DEPENDENTS, execute(_policy(item))
    else:
        yield _MADE_IN.get(item.kind, Phase.TYPES), execute(item.definition)


def drop(item: Item, schema: Schema) -> Steps:
    if item.kind == "table":
        for key in filter(is_foreign_key, members(schema, item, RULES)):
            yield Phase.DROP_FOREIGN_KEYS, calls.drop_rule(key)
        yield Phase.DROP_TABLES, call("drop_table", item, repr(item.name))
    elif item.kind == "column":
        yield Phase.DROP_COLUMNS, call("drop_column", item, repr(item.table), repr(item.name))
    elif item.kind in RULES:
        phase = Phase.DROP_FOREIGN_KEYS if is_foreign_key(item) else Phase.DROP_RULES
        yield phase, calls.drop_rule(item)
    else:
        phase = _DROPPED_IN.get(item.kind, Phase.DROP_SCHEMAS)
        yield phase, execute(f"DROP {objects.noun(item)} {objects.reference(item)}")


def comment(item: Item) -> str:
    text = string(item.attributes.get("comment"))
    return execute(f"COMMENT ON {objects.noun(item)} {objects.reference(item)} IS {text}")


def _create_table(table: Item, schema: Schema) -> Steps:
    facts = table.attributes
    columns = members(schema, table, ("column",))
    others = members(schema, table, (*RULES, *DEPENDENTS))
    key = next((item for item in others if _key_columns(item)), None)
    keyed = _key_columns(key) if key else []
    columns.sort(key=lambda column: column.name not in keyed)
    parts = [calls.column_call(column, column.name in keyed) for column in columns]
    if "partition" in facts:
        statement = f"CREATE TABLE {table_of(table)} PARTITION {facts['partition']}"
        yield Phase.COLUMNS, execute(statement)
    elif all(parts) and not facts.keys() & {"persistence", "partitioning"}:
        if key:
            listed = ", ".join(map(repr, keyed))
            parts.append(f"sa.PrimaryKeyConstraint({listed}, name=op.f({key.name!r}))")
            others.remove(key)
        if table.schema != "public":
            parts.append(f"schema={table.schema!r}")
        lines = "".join(f"\n        {part}," for part in (repr(table.name), *parts))
        yield Phase.TABLES, f"op.create_table({lines}\n    )"
    else:
        lines = ",".join(f"\n        {calls.column_sql(column)}" for column in columns)
        by = f" PARTITION BY {facts['partitioning']}" if "partitioning" in facts else ""
        kind = "UNLOGGED TABLE" if "persistence" in facts else "TABLE"
        yield Phase.TABLES, execute(f"CREATE {kind} {table_of(table)} ({lines}\n    ){by}")
        for column in columns:
            yield from _details(column, _COLUMN_DETAILS)
    for member in others:
        yield from create(member, schema)
    yield from _details(table, _TABLE_DETAILS)


def _key_columns(item: Item) -> list[str]:
    """Those of a primary key with no options."""
    found = Code.of(item.definition).match("PRIMARY KEY ( columns,... ) $")
    return found["columns"].names if found else []


def add_column(item: Item) -> Steps:
    if column := calls.column_call(item):
        yield Phase.COLUMNS, call("add_column", item, repr(item.table), column)
    else:
        yield Phase.COLUMNS, alter(item, f"ADD COLUMN {calls.column_sql(item)}")
        yield from _details(item, _COLUMN_DETAILS)


def _create_view(view: Item, schema: Schema) -> Steps:
    facts = view.attributes
    options = f" WITH ({facts['options']})" if "options" in facts else ""
    query = facts["query"].rstrip(";")
    yield Phase.VIEWS, execute(f"CREATE {objects.noun(view)} {table_of(view)}{options} AS\n{query}")
    for member in members(schema, view, ("index", "trigger")):
        for _, code in create(member, schema):
            yield Phase.DEPENDENTS, code


def _needs_a_table(function: Item, schema: Schema) -> bool:
    """Only a body in SQL is checked as the function is created."""
    facts = function.attributes
    signature = f"{facts['arguments']} {facts.get('result', '')}"
    checked = function.definition if facts["language"] == "sql" else signature
    tables = (item.name for item in schema.items if item.kind == "table")
    return any(objects.mentions(checked, name, in_strings=True) for name in tables)


def _policy(item: Item) -> str:
    facts = item.attributes
    text = f"CREATE POLICY {quoted(item.name)} ON {table_of(item)} AS {facts['kind']}"
    text += f" FOR {facts['command']} TO {facts['roles']}"
    for clause in ("using", "with check"):
        if clause in facts:
            text += f" {clause.upper()} ({facts[clause]})"
    return text


def _details(item: Item, attributes: tuple[str, ...]) -> Steps:
    """What the statement that created it could not say."""
    bare = Item(item.kind, item.schema, item.table, item.name, item.definition)
    for attribute in filter(item.attributes.__contains__, attributes):
        if attribute == "comment":
            yield Phase.DEPENDENTS, comment(item)
        elif item.kind == "column":
            for code in alterations.of_column(bare, item, attribute):
                yield Phase.DEPENDENTS, code
        else:
            for action in alterations.of_table(bare, item, attribute):
                yield Phase.DEPENDENTS, alter(item, action)
