"""Deploys the new migrations onto a filled copy of the base, as often as it takes."""

from dataclasses import dataclass, field

import psycopg

from testdb.builder.build import Build
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.hazards import filling
from testdb.drift_check.hazards.filling import Table, Wishes
from testdb.drift_check.scratch import ScratchDatabases
from testdb.runner.hazards import writes
from testdb.runner.protocol import Failure, Hazard
from testdb.servers.connecting import Connection
from testdb.sources.failures import BuildError

Values = list[str | None]
# A table of the base goes by its oid, and a new one by its name. Its columns go by their numbers.
Contents = dict[int | str, dict[int, Values]]


@dataclass
class Run:
    tables: dict[int, Table]
    before: Contents
    after: Contents = field(default_factory=dict)
    seen: list[Hazard] = field(default_factory=list)
    failure: Failure | None = None


@dataclass(frozen=True)
class Stage:
    scratch: ScratchDatabases
    build: Build
    base: DatabaseInfo
    new: list[str]
    statement: str = ""  # to run in their place

    def run(self, wishes: Wishes, watched: bool = False) -> Run:
        with self.scratch.copy(self.base) as entry:
            return self.scratch.builder.continue_in(
                entry, self.build, lambda: self._run(wishes, watched)
            )

    def _run(self, wishes: Wishes, watched: bool) -> Run:
        build, history = self.build, self.scratch.history
        with self.scratch.connect(build) as connection:
            ledgers = {*build.version_tables, *history.ledgers}
            tables = filling.fill(connection, wishes, ledgers)
            run = Run(tables, {oid: _values(connection, table) for oid, table in tables.items()})
            try:
                if watched:
                    _announce_deletes(connection, tables)
                    rows = {str(oid): table.rows for oid, table in tables.items()}
                    history.rehearse(build, self.new, rows, run.seen)
                elif self.statement:
                    with build.connect() as own:
                        own.execute(self.statement.encode())
                else:
                    history.deploy(build, self.new)
            except psycopg.DatabaseError as error:
                if not self.statement:
                    raise
                run.failure = Failure(message=str(error))
                return run
            except BuildError as error:
                if error.failure.lost_its_session or not error.failure.message:
                    raise
                run.failure = error.failure
                return run
            for oid, table in filling.without(filling.read(connection), ledgers).items():
                if not table.is_partition:
                    run.after[oid if oid in tables else table.qualified] = _values(
                        connection, table
                    )
        return run


def _announce_deletes(connection: Connection, tables: dict[int, Table]) -> None:
    triggers = [writes.TRIGGER.format(table.qualified) for table in tables.values()]
    connection.execute(";".join([writes.TRIGGER_FUNCTION, *triggers]).encode())


def _values(connection: Connection, table: Table) -> dict[int, Values]:
    listed = ", ".join(f"{column.name}::text" for column in table.columns.values())
    try:
        rows = connection.execute(f"SELECT {listed} FROM {table.own_rows}".encode()).fetchall()
    except psycopg.ProgrammingError:  # it is another role's
        rows = []
    return {number: [row[place] for row in rows] for place, number in enumerate(table.columns)}
