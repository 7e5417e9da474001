"""Runs a revision on filled tables, to see that the values of retyped columns survive."""

from itertools import zip_longest

import psycopg

from testdb.builder.build import Build
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.fix.calls import quoted, table_of
from testdb.drift_check.fix.conversions import Conversion, describe_loss
from testdb.drift_check.hazards import filling
from testdb.drift_check.schema.items import Item
from testdb.drift_check.scratch import ScratchDatabases
from testdb.progress import step
from testdb.servers.connecting import Connection
from testdb.sources.failures import BuildError

_NO_PARENT = "23503"
Columns = list[tuple[Item, Conversion]]


def losses(
    scratch: ScratchDatabases,
    base: DatabaseInfo,
    revision: str,
    columns: Columns,
    all_tables: bool = False,
) -> list[str]:
    """What is wrong with each column, if anything. `base` has the earlier revisions."""
    values = {(column.schema, column.table, column.name): each.values for column, each in columns}

    def work(build: Build) -> list[str] | None:
        with scratch.connect(build) as connection:
            filling.fill_with(connection, values, others=all_tables)
            before = [_read(connection, column, "") for column, _ in columns]
            try:
                scratch.history.apply(build, [revision])
            except BuildError as error:
                if error.failure.sqlstate == _NO_PARENT and not all_tables:
                    return None  # a new key refers to a table that was left empty
                cause = error.failure.first_line
                loss = f"may lose data: the revision fails on filled tables ({cause})"
                return [loss] * len(columns)
            return [
                _loss(connection, column, conversion, earlier)
                for (column, conversion), earlier in zip(columns, before, strict=True)
            ]

    with step("running it on filled tables", "ran it on filled tables"):
        found = scratch.on_top_of(base, work)
    return found or losses(scratch, base, revision, columns, all_tables=True)


def _read(connection: Connection, column: Item, cast: str) -> list[str | None]:
    """A table that is rewritten keeps the order of its rows."""
    value = f"{quoted(column.name)}{cast}::text"
    query = f"SELECT {value} FROM {table_of(column)} ORDER BY tableoid, ctid"
    return [text for (text,) in connection.execute(query.encode())]


def _loss(
    connection: Connection, column: Item, conversion: Conversion, before: list[str | None]
) -> str:
    if not before:
        return "may lose data: its table could not be filled to try it"
    try:
        after = _read(connection, column, conversion.back)
    except psycopg.DatabaseError as error:
        return f"may lose data: its values cannot be had back ({error.diag.message_primary})"
    return next((describe_loss(a, b) for a, b in zip_longest(before, after) if a != b), "")
