"""Makes up a few rows for each table, which satisfy its keys, enums and checks."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import cycle, islice, product

import psycopg

from testdb.servers.connecting import Connection
from testdb.sql.code import Code
from testdb.sql.tokens import NUMBER, STRING

ROWS = 6
_MOST_TRIES = 60
_TABLES = """
    SELECT c.oid, format('%I.%I', nspname, relname), relname::text, relispartition,
           EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND NOT indimmediate)
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind IN ('r', 'p') AND c.oid >= 16384 AND relpersistence <> 't' AND NOT EXISTS (
        SELECT FROM pg_depend WHERE objid = c.oid AND classid = c.tableoid AND deptype = 'e')
"""
_COLUMNS = """
    SELECT attrelid, attnum, quote_ident(attname), format_type(atttypid, atttypmod),
           format_type(b.oid, greatest(atttypmod, t.typtypmod)), b.typcategory, attnotnull,
           attidentity <> '' OR coalesce(pg_get_expr(adbin, adrelid) ~ '^nextval', false),
           pg_get_expr(adbin, adrelid)
    FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
    JOIN pg_type b ON b.oid = CASE t.typtype WHEN 'd' THEN t.typbasetype ELSE t.oid END
    LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
    WHERE attrelid >= 16384 AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
    ORDER BY attnum
"""
_KEYS = """
    SELECT conrelid, conkey, confrelid, array(
        SELECT quote_ident(attname) FROM unnest(confkey) WITH ORDINALITY k (n, place)
        JOIN pg_attribute ON attrelid = confrelid AND attnum = n ORDER BY place)
    FROM pg_constraint WHERE contype = 'f' AND conparentid = 0
"""
_CHECK = """
    SELECT conkey, pg_get_constraintdef(oid) FROM pg_constraint
    WHERE conname = %s AND (conrelid = %s OR contypid <> 0)
"""
_PLACE = """
    SELECT attrelid, attnum FROM pg_attribute
    WHERE attrelid = format('%%I.%%I', %s::text, %s::text)::regclass AND attname = %s
"""
_BY_TYPE = {
    "uuid": "md5(g::text)",
    "json|jsonb": "'{}'",
    "boolean": "g % 2 = 0",
    "bytea": "md5(g::text)",
    "date|time.*": "timestamp '2024-01-15 10:20:30.456' + g * interval '1 day'",
    "interval": "g * interval '1 hour'",
    r"numeric\((\d+),\1\)": "g * 0.1357",
    r"numeric.*|real|double precision": "g + 0.13579",
    "inet|cidr": "'192.0.2.' || g",
    "tsvector": "'word'",
    ".*range": "'empty'",
}


@dataclass
class Column:
    number: int
    name: str
    type: str
    base: str
    category: str
    required: bool
    counts_itself: bool
    default: str | None
    given: str | None = None  # what to try before anything is made up

    def made_up(self) -> str:
        """An expression of `g`, the row's number."""
        value = next((v for name, v in _BY_TYPE.items() if re.fullmatch(name, self.base)), None)
        if self.category == "E":
            labels = f"enum_range(NULL::{self.base})"
            value = f"({labels})[1 + (g - 1) % cardinality({labels})]"
        by_category = {"N": "g", "S": "g::text", "A": "'{}'"}
        return value or by_category.get(self.category) or self.default or "NULL"

    def alternatives(self, check: str) -> list[str]:
        literals = [token.text for token in Code.of(check).tokens if token.kind in (NUMBER, STRING)]
        if self.category == "N":  # some are printed in quotes
            literals = re.findall(r"\d+(?:\.\d+)?", " ".join(literals))
        else:
            literals = [literal for literal in literals if literal.endswith("'")]
        texts = [
            "'a' || g || '@example.com'",
            "repeat('a', 8) || g",
            "repeat('A', 2)",
            "repeat('A', 3)",
        ]
        more = {"N": ["g + 1000", "-g", "0"], "S": texts, "B": ["true", "false"]}
        more["D"] = ["timestamp '2034-01-15 12:00' + g * interval '1 day'"]
        found = [self.made_up(), *literals[:4], *more.get(self.category, []), self.default]
        return list(dict.fromkeys(filter(None, [*found, None if self.required else "NULL"])))


@dataclass
class Table:
    oid: int
    qualified: str
    name: str
    is_partition: bool
    is_deferring: bool  # a unique key, which ON CONFLICT cannot go with
    columns: dict[int, Column] = field(default_factory=dict)
    keys: list[tuple[list[int], int, list[str]]] = field(default_factory=list)
    rows: int = 0


def fill(connection: Connection, spared: Collection[str]) -> list[Table]:
    """Every table, with the rows that it has now. Those that are `spared` get none."""
    tables = _read(connection)
    _fill_in_order(connection, tables, [t.oid for t in tables.values() if t.name not in spared])
    for table in tables.values():
        query = f"SELECT count(*) FROM {table.qualified}"
        table.rows = connection.execute(query.encode()).fetchall()[0][0]
    return list(tables.values())


def fill_with(connection: Connection, values: Mapping[tuple[str, str, str], list[str]]) -> None:
    """Only the tables of these columns, and those that they refer to. The keys name a schema, a
    table and a column. A column takes its expressions in turn, where its constraints allow.
    """
    tables, wanted = _read(connection), []
    for names, expressions in values.items():
        oid, number = connection.execute(_PLACE, names).fetchall()[0]
        if oid not in tables:
            continue
        wanted.append(oid)
        if column := tables[oid].columns.get(number):
            rows = islice(cycle(expressions or ["NULL"]), ROWS)
            cases = " ".join(f"WHEN {g} THEN {value}" for g, value in enumerate(rows, 1))
            column.given, column.counts_itself = f"CASE g {cases} END", False
    for oid in wanted:  # which grows on the way
        wanted += {parent for _, parent, _ in tables[oid].keys} - set(wanted)
    _fill_in_order(connection, tables, wanted)


def _read(connection: Connection) -> dict[int, Table]:
    tables = {row[0]: Table(*row) for row in connection.execute(_TABLES)}
    for oid, *facts in connection.execute(_COLUMNS):
        if oid in tables:
            tables[oid].columns[facts[0]] = Column(*facts)
    for oid, numbers, parent, names in connection.execute(_KEYS):
        if oid in tables and parent in tables:
            tables[oid].keys.append((numbers, parent, names))
    return tables


def _fill_in_order(connection: Connection, tables: dict[int, Table], wanted: list[int]) -> None:
    with suppress(psycopg.Error):  # keys are met by construction, and triggers are in the way
        connection.execute("SET session_replication_role = replica")
    pending = {oid: tables[oid] for oid in wanted if not tables[oid].is_partition}
    while pending:
        table = min(pending.values(), key=lambda each: _waits(each, pending))
        del pending[table.oid]
        _fill(connection, table, tables)


def _waits(table: Table, pending: Collection[int]) -> tuple[int, int]:
    """How many parents it must wait for, and how many it would like to."""
    keys = [
        numbers for numbers, parent, _ in table.keys if parent in pending and parent != table.oid
    ]
    required = (any(table.columns[n].required for n in key if n in table.columns) for key in keys)
    return sum(required), len(keys)


def _fill(connection: Connection, table: Table, tables: dict[int, Table]) -> None:
    values = {
        n: column.given or column.made_up()
        for n, column in table.columns.items()
        if not column.counts_itself
    }
    for numbers, parent, names in table.keys:
        for number, key in zip(numbers, names, strict=True):
            source = tables[parent].qualified
            nth = f"(g - 1) % greatest((SELECT count(*) FROM {source}), 1)"
            values[number] = f"(SELECT {key} FROM {source} ORDER BY ctid OFFSET {nth} LIMIT 1)"
    values = {number: value for number, value in values.items() if number in table.columns}
    met: set[str] = set()
    error = _insert(connection, table, values)
    while (name := _broken_check(error)) and name not in met:
        met.add(name)
        numbers, check = connection.execute(_CHECK, [name, table.oid]).fetchall()[0]
        of_domains = [n for n, column in table.columns.items() if column.type != column.base]
        involved = [number for number in numbers or of_domains if number in values]
        choices = [[values[n], *table.columns[n].alternatives(check)] for n in involved]
        for choice in islice(product(*choices), _MOST_TRIES):
            attempt = values | dict(zip(involved, choice, strict=True))
            error = _insert(connection, table, attempt)
            if not error or _broken_check(error) not in {*met, None}:
                values = attempt
                break


def _broken_check(error: psycopg.Error | None) -> str | None:
    return error.diag.constraint_name if error and error.sqlstate == "23514" else None


def _insert(connection: Connection, table: Table, values: dict[int, str]) -> psycopg.Error | None:
    columns = [table.columns[number] for number in values]
    names = f"({', '.join(column.name for column in columns)})" if columns else ""
    selected = ", ".join(f"({values[column.number]})::{column.type}" for column in columns)
    rows = f"SELECT {selected} FROM generate_series(1, {ROWS}) g"
    try:
        connection.execute(
            f"INSERT INTO {table.qualified} {names} OVERRIDING SYSTEM VALUE {rows}"
            f" {'' if table.is_deferring else 'ON CONFLICT DO NOTHING'}".encode()
        )
    except psycopg.DatabaseError as error:
        _take_back_ids(connection, table)
        return error
    return None


def _take_back_ids(connection: Connection, table: Table) -> None:
    """So that keys begin at 1, as the numbers that other tables are filled with do."""
    for column in table.columns.values():
        if column.counts_itself and column.category == "N":
            with suppress(psycopg.DatabaseError):
                connection.execute(
                    f"SELECT setval(pg_get_serial_sequence(%s, %s), coalesce(max({column.name}), 0)"
                    f"::bigint + 1, false) FROM {table.qualified}".encode(),
                    [table.qualified, column.name.strip('"')],
                )
