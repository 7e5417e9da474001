"""Makes up a few rows for each table, which satisfy its keys, enums and checks."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import cycle, islice, product

import psycopg

from testdb.drift_check.hazards.values import Column, with_a_null
from testdb.servers.connecting import Connection

ROWS = 6
_MOST_TRIES = 60
# A row for a foreign partition would be sent to another server.
_TABLES = """
    SELECT c.oid, format('%I.%I', nspname, relname), nspname::text, relname::text,
           relispartition, relkind = 'p',
           EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND NOT indimmediate)
               OR relhasrules,
           EXISTS (SELECT FROM pg_partition_tree(c.oid) JOIN pg_foreign_table ON ftrelid = relid)
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind IN ('r', 'p') AND c.oid >= 16384 AND relpersistence <> 't' AND NOT EXISTS (
        SELECT FROM pg_depend WHERE objid = c.oid AND classid = c.tableoid AND deptype = 'e')
"""
_COLUMNS = """
    SELECT attrelid, attnum, attname::text, quote_ident(attname), format_type(atttypid, atttypmod),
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
    SELECT pg_get_constraintdef(oid), contypid <> 0 FROM pg_constraint
    WHERE conname = %(name)s AND (conrelid = %(oid)s OR contypid <> 0
                                  OR conrelid IN (SELECT relid FROM pg_partition_tree(%(oid)s)))
"""
_BOUNDS = """
    SELECT pg_get_partition_constraintdef(relid), false FROM pg_partition_tree(%(oid)s) WHERE isleaf
"""
_PLACE = """
    SELECT attrelid, attnum FROM pg_attribute
    WHERE attrelid = format('%%I.%%I', %s::text, %s::text)::regclass AND attname = %s
"""
_UNCHECKED_NOT_NULL = """
    SELECT format('ALTER TABLE %%s DROP CONSTRAINT %%I', conrelid::regclass, conname),
           format('ALTER TABLE %%s ADD CONSTRAINT %%I %%s',
                  conrelid::regclass, conname, pg_get_constraintdef(oid))
    FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid
    WHERE conrelid = %s AND attnum = %s AND NOT convalidated AND coninhcount = 0
      AND pg_get_expr(conbin, conrelid) = format('(%%I IS NOT NULL)', attname)
"""
_NO_PARTITION = "(no partition)"

Place = tuple[int, int]  # a table's oid, and a column's number
Vary = Callable[[Column, str], str]  # from the usual expression to another


@dataclass(frozen=True)
class Recipe:
    """How the rows should differ from the usual ones, as far as the constraints allow."""

    left_empty: frozenset[int] = frozenset()  # the tables that get none
    values: tuple[tuple[Place, Vary], ...] = ()
    conditions: tuple[tuple[int, str], ...] = ()  # that all rows of a table should meet

    def varying(self, vary: Vary, *places: Place) -> "Recipe":
        return replace(self, values=(*self.values, *((place, vary) for place in places)))

    def meeting(self, oid: int, condition: str) -> "Recipe":
        return replace(self, conditions=(*self.conditions, (oid, condition)))


@dataclass
class Table:
    oid: int
    qualified: str
    schema: str
    name: str
    is_partition: bool
    is_partitioned: bool
    refuses_on_conflict: bool  # for a deferred key or a rule
    is_partly_foreign: bool
    columns: dict[int, Column] = field(default_factory=dict)
    # Foreign keys: its own columns, the parent's oid, and the parent's columns.
    keys: list[tuple[list[int], int, list[str]]] = field(default_factory=list)
    varied: dict[int, Vary] = field(default_factory=dict)
    rows: int = 0

    @property
    def is_a_version_table(self) -> bool:
        return any(column.name == "version_num" for column in self.columns.values())

    @property
    def own_rows(self) -> str:
        """What follows FROM."""
        if self.is_partitioned and not self.is_partly_foreign:
            return self.qualified
        return f"ONLY {self.qualified}"


def fill(connection: Connection, recipe: Recipe, ledgers: Collection[str]) -> dict[int, Table]:
    """Fill all but the version tables. Returns the tables, with how many rows each now has."""
    tables = read(connection, ledgers)
    for (oid, number), vary in recipe.values:
        if oid in tables and number in tables[oid].columns:
            tables[oid].varied[number] = vary
    for oid, condition in recipe.conditions:  # as a check, for which values are then sought
        with suppress(psycopg.DatabaseError):
            check = f"CONSTRAINT testdb_recipe CHECK (({condition}) IS TRUE) NOT VALID"
            connection.execute(f"ALTER TABLE {tables[oid].qualified} ADD {check}".encode())
    nulled = [place for place, vary in recipe.values if vary is with_a_null]
    with _without_unvalidated_checks(connection, nulled):
        _fill_in_order(connection, tables, [oid for oid in tables if oid not in recipe.left_empty])
    for oid, _ in recipe.conditions:
        drop = f"ALTER TABLE {tables[oid].qualified} DROP CONSTRAINT IF EXISTS testdb_recipe"
        connection.execute(drop.encode())
    for table in tables.values():
        with suppress(psycopg.DatabaseError):
            query = f"SELECT count(*) FROM {table.own_rows}"
            table.rows = connection.execute(query.encode()).fetchall()[0][0]
    return tables


def fill_with(
    connection: Connection, values: Mapping[tuple[str, str, str], list[str]], others: bool
) -> None:
    """Give each (schema, table, column) these expressions in turn, where its constraints allow.

    The tables that these refer to are filled too. With `others`, all tables are.
    """
    tables, wanted = _read_all(connection), []
    for names, expressions in values.items():
        oid, number = connection.execute(_PLACE, names).fetchall()[0]
        if oid not in tables:
            continue
        wanted.append(oid)
        if number in tables[oid].columns:
            rows = islice(cycle(expressions or ["NULL"]), ROWS)
            cases = " ".join(f"WHEN {g} THEN {value}" for g, value in enumerate(rows, 1))
            tables[oid].columns[number].given = f"CASE g {cases} END"
    for oid in wanted:  # it grows as it is walked, by each table's parents
        wanted += {parent for _, parent, _ in tables[oid].keys} - set(wanted)
    if others:
        wanted += [oid for oid, table in tables.items() if not table.is_a_version_table]
    _fill_in_order(connection, tables, wanted)


def read(connection: Connection, ledgers: Collection[str]) -> dict[int, Table]:
    """Every table but the migration tool's version tables."""
    tables = _read_all(connection).values()
    return {t.oid: t for t in tables if not (t.name in ledgers or t.is_a_version_table)}


def _read_all(connection: Connection) -> dict[int, Table]:
    tables = {row[0]: Table(*row) for row in connection.execute(_TABLES)}
    for oid, *facts in connection.execute(_COLUMNS):
        if oid in tables:
            tables[oid].columns[facts[0]] = Column(*facts)
    for oid, numbers, parent, names in connection.execute(_KEYS):
        if oid in tables and parent in tables:
            tables[oid].keys.append((numbers, parent, names))
    return tables


@contextmanager
def _without_unvalidated_checks(connection: Connection, nulled: list[Place]) -> Iterator[None]:
    """A check that is NOT VALID refuses new nulls, but the rows from before it may have some."""
    checks = [row for place in nulled for row in connection.execute(_UNCHECKED_NOT_NULL, place)]
    for drop, _ in checks:
        connection.execute(drop.encode())
    yield
    for _, add in checks:
        connection.execute(add.encode())


def _fill_in_order(connection: Connection, tables: dict[int, Table], wanted: list[int]) -> None:
    with suppress(psycopg.Error):  # keys are met by construction, and triggers are in the way
        connection.execute("SET session_replication_role = replica")
    chosen = (tables[oid] for oid in wanted)
    pending = {t.oid: t for t in chosen if not (t.is_partition or t.is_partly_foreign)}
    while pending:
        table = min(pending.values(), key=lambda each: _unfilled_parents(each, pending))
        del pending[table.oid]
        _fill(connection, table, tables)


def _unfilled_parents(table: Table, pending: Collection[int]) -> tuple[int, int]:
    """How many of them a required column refers to, and how many there are in all."""
    keys = [
        numbers for numbers, parent, _ in table.keys if parent in pending and parent != table.oid
    ]
    required = (any(table.columns[n].required for n in key if n in table.columns) for key in keys)
    return sum(required), len(keys)


def _fill(connection: Connection, table: Table, tables: dict[int, Table]) -> None:
    """Insert the usual values. For each check that they break, try others until it is met."""
    values = {
        n: column.given or column.made_up()
        for n, column in table.columns.items()
        if column.given or n in table.varied or not column.is_serial
    }
    for numbers, parent, names in table.keys:
        for number, key in zip(numbers, names, strict=True):
            if number in table.columns and parent in tables:
                rows = f"(SELECT {key} AS key, ctid AS place FROM {tables[parent].own_rows}) parent"
                nth = f"(g - 1) % greatest((SELECT count(*) FROM {rows}), 1)"
                values[number] = f"(SELECT key FROM {rows} ORDER BY place OFFSET {nth} LIMIT 1)"
    for number, vary in table.varied.items():
        values[number] = vary(table.columns[number], values[number])
    met: set[str] = set()
    error = _insert(connection, table, values)
    while (name := _broken_check(error)) and name not in met:
        met.add(name)
        query = _BOUNDS if name == _NO_PARTITION else _CHECK
        found = connection.execute(query, {"name": name, "oid": table.oid}).fetchone()
        check, of_domain = found or ("", False)
        columns = {n: c for n, c in table.columns.items() if c.is_held_to(check or "", of_domain)}
        choices = [
            [values.get(n, "g"), *column.alternatives(check, backwards=n in table.varied)]
            for n, column in columns.items()
        ]
        for choice in islice(product(*choices), _MOST_TRIES):
            attempt = values | dict(zip(columns, choice, strict=True))
            error = _insert(connection, table, attempt)
            if not error or _broken_check(error) not in {*met, None}:
                values = attempt
                break


def _broken_check(error: psycopg.Error | None) -> str | None:
    if error and error.sqlstate == "23514":
        return error.diag.constraint_name or _NO_PARTITION
    return None


def _insert(connection: Connection, table: Table, values: dict[int, str]) -> psycopg.Error | None:
    columns = [table.columns[number] for number in values]
    names = f"({', '.join(column.quoted for column in columns)})" if columns else ""
    selected = ", ".join(f"({values[column.number]})::{column.type}" for column in columns)
    rows = f"SELECT {selected} FROM generate_series(1, {ROWS}) g"
    try:
        connection.execute(
            f"INSERT INTO {table.qualified} {names} OVERRIDING SYSTEM VALUE {rows}"
            f" {'' if table.refuses_on_conflict else 'ON CONFLICT DO NOTHING'}".encode()
        )
    except psycopg.DatabaseError as error:
        _take_back_ids(connection, table)
        return error
    return None


def _take_back_ids(connection: Connection, table: Table) -> None:
    """So that keys begin at 1, as the numbers that other tables are filled with do."""
    for column in table.columns.values():
        if column.is_serial and column.category == "N":
            with suppress(psycopg.DatabaseError):
                connection.execute(
                    "SELECT setval(pg_get_serial_sequence(%s, %s), "
                    f"coalesce(max({column.quoted}), 0)::bigint + 1, false)"
                    f" FROM {table.qualified}".encode(),
                    [table.qualified, column.name],
                )
