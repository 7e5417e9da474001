"""Deploys the new migrations onto a filled copy of the base, as often as it takes."""

from dataclasses import dataclass, field

import psycopg

from testdb.builder.build import Build
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.hazards import filling
from testdb.drift_check.hazards.filling import Recipe, Table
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
    """One deployment onto made-up rows."""

    tables: dict[int, Table]
    before: Contents
    after: Contents = field(default_factory=dict)
    seen: list[Hazard] = field(default_factory=list)
    failure: Failure | None = None


@dataclass(frozen=True)
class Sandbox:
    scratch: ScratchDatabases
    build: Build
    base: DatabaseInfo
    new: list[str]
    statement: str = ""  # if given, it runs in place of the migrations

    def run(self, recipe: Recipe, watched: bool = False) -> Run:
        with self.scratch.copy(self.base) as entry:
            return self.scratch.builder.continue_in(
                entry, self.build, lambda: self._run(recipe, watched)
            )

    def _run(self, recipe: Recipe, watched: bool) -> Run:
        ledgers = self.scratch.version_tables(self.build)
        with self.scratch.connect(self.build) as connection:
            tables = filling.fill(connection, recipe, ledgers)
            run = Run(tables, {oid: _values(connection, table) for oid, table in tables.items()})
            run.failure = self._deploy(connection, run, watched)
            if run.failure:
                return run
            for oid, table in filling.read(connection, ledgers).items():
                if not table.is_partition:
                    key = oid if oid in tables else table.qualified
                    run.after[key] = _values(connection, table)
        return run

    def _deploy(self, connection: Connection, run: Run, watched: bool) -> Failure | None:
        build, history = self.build, self.scratch.history
        try:
            if watched:
                _announce_deletes(connection, run.tables)
                rows = {str(oid): table.rows for oid, table in run.tables.items()}
                history.rehearse(build, self.new, rows, run.seen)
            elif self.statement:
                with build.connect() as as_user:
                    as_user.execute(self.statement.encode())
            else:
                history.deploy(build, self.new)
        except psycopg.DatabaseError as error:
            if not self.statement:
                raise
            return Failure(message=str(error))
        except BuildError as error:
            if error.failure.lost_its_session or not error.failure.message:
                raise
            return error.failure
        return None


def _announce_deletes(connection: Connection, tables: dict[int, Table]) -> None:
    triggers = [writes.TRIGGER.format(table.qualified) for table in tables.values()]
    connection.execute(";".join([writes.TRIGGER_FUNCTION, *triggers]).encode())


def _values(connection: Connection, table: Table) -> dict[int, Values]:
    listed = ", ".join(f"{column.quoted}::text" for column in table.columns.values())
    try:
        rows = connection.execute(f"SELECT {listed} FROM {table.own_rows}".encode()).fetchall()
    except psycopg.ProgrammingError:  # it is another role's
        rows = []
    return {number: [row[place] for row in rows] for place, number in enumerate(table.columns)}
