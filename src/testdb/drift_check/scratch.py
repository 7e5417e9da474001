"""Where a drift check builds and reads its databases, all of which are dropped again."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import replace
from typing import TypeVar

import psycopg

from testdb import files
from testdb.builder.build import Build
from testdb.builder.plan import Plan
from testdb.databases.admin import explain_statement
from testdb.databases.builder import Builder
from testdb.databases.marks import Kind
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.report.findings import DRIFT, Check, Finding
from testdb.drift_check.schema.catalog import Reader
from testdb.drift_check.schema.incremental import IncrementalReader
from testdb.drift_check.schema.items import Schema
from testdb.errors import ServerError, redact
from testdb.servers.connecting import Connection, connect_to
from testdb.sources import extensions
from testdb.sources.base import MigrationHistory
from testdb.sources.failures import BuildError, existing_role

T = TypeVar("T")

_SERVERS_FAULT = ("08", "53", "57", "58", "42501")  # connection, resources, operator, privilege


class ScratchDatabases:
    def __init__(self, plan: Plan, builder: Builder, new_build: Callable[[], Build]) -> None:
        self.plan, self.builder, self._new_build = plan, builder, new_build
        self.reader = Reader()
        # What the migrations built, and their version tables, unless an earlier run was reused.
        self.migrated: tuple[Schema, set[str]] | None = None

    @property
    def history(self) -> MigrationHistory:
        """Only for options that the source has said it can honour."""
        assert self.plan.source.history
        return self.plan.source.history

    def build(self) -> closing[Build]:
        return closing(self._new_build())

    @contextmanager
    def database(self, build: Build, work: Callable[[], T]) -> Iterator[tuple[DatabaseInfo, T]]:
        entry, result = self.builder.build(build, work)
        with self._dropping(entry):
            yield entry, result

    def migrate(self, build: Build) -> None:
        """Run `before` and all the migrations in an empty database."""
        build.prepare()
        self.plan.source.build(build)

    def in_empty(self, work: Callable[[Build], T]) -> T:
        with self.build() as build, self.database(build, lambda: work(build)) as (_, result):
            return result

    def on_top_of(self, base: DatabaseInfo | None, work: Callable[[Build], T]) -> T:
        with self.build() as build, self.starting_point(build, base) as entry:
            return self.builder.continue_in(entry, build, lambda: work(build))

    def copy(self, entry: DatabaseInfo) -> AbstractContextManager[DatabaseInfo]:
        """The project's pools may still be connected to a scratch database."""
        databases = self.builder.databases
        if entry.kind == Kind.SCRATCH:
            databases.alone(entry, [], quiet=True)
        return self._dropping(databases.copy(entry))

    def loading(self, build: Build) -> AbstractContextManager[tuple[DatabaseInfo, bool]]:
        """Load the project against an empty database, since some apps migrate as they are loaded.

        Gives that database, and whether it was migrated.
        """

        def load() -> bool:
            build.prepare()
            return self.history.load(build, with_steps=True)

        return self.database(build, load)

    @contextmanager
    def starting_point(self, build: Build, base: DatabaseInfo | None) -> Iterator[DatabaseInfo]:
        """A copy of `base`, or an empty database, with the project loaded."""
        with self.loading(build) as (first, is_migrated):
            if base:
                with self.copy(base) as entry:
                    yield entry
            elif is_migrated:
                with self.database(build, build.prepare) as (entry, _):
                    yield entry
            else:
                yield first

    @contextmanager
    def _dropping(self, entry: DatabaseInfo) -> Iterator[DatabaseInfo]:
        try:
            yield entry
        finally:
            with suppress(ServerError):  # the next command clears up
                self.builder.databases.drop(entry, quiet=True)

    def read(self, build: Build) -> Schema:
        """The schema of the database that `build` is aimed at, without version tables."""
        with self.connect(build) as connection:
            return self.reader.read(connection).without_tables(build.version_tables)

    @contextmanager
    def reading_changes(self, build: Build) -> Iterator[Callable[[], Schema]]:
        """Gives a `read` for many small steps in one database."""
        with self.connect(build) as connection, build.keeping_connection():
            reader = IncrementalReader(connection, self.reader)
            yield lambda: reader.read().without_tables(self.version_tables(build))

    def version_tables(self, build: Build) -> set[str]:
        return {*build.version_tables, *self.history.ledgers}

    @contextmanager
    def connect(self, build: Build) -> Iterator[Connection]:
        """To the database that `build` is aimed at, as the server's own user."""
        try:
            with connect_to(build.target.admin, build.target.database) as connection:
                yield connection
        except psycopg.Error as error:
            raise explain_statement(error, build.target.admin) from error

    def finding(self, check: Check, revision: str, path: str, message: str, advice: str) -> Finding:
        """A finding about a revision."""
        file = files.relative(path, self.plan.root)
        finding = Finding(check, DRIFT, "revision", revision or file or "history", message)
        return replace(finding, advice=advice, revision=revision, file=file, line=int(bool(file)))

    def blame(self, error: BuildError, check: Check, what: str, advice: str) -> Finding:
        """The failure as a finding, if the migrations are at fault. Otherwise it is raised."""
        failure = error.failure
        outside = failure.lost_its_session or failure.sqlstate.startswith(_SERVERS_FAULT)
        outside |= failure.status in (126, 127) or failure.status < 0  # not started, or killed
        lacking = (
            extensions.missing(failure) or existing_role(failure) or failure.unset or failure.module
        )
        theirs = failure.revision or failure.sqlstate or failure.status
        file = "" if failure.kind else os.path.basename(failure.file)  # a script has no other name
        if outside or lacking or not (theirs or file):
            raise error
        subject = file or (f"revision {failure.revision}" if failure.revision else "a migration")
        finding = self.finding(check, failure.revision, failure.file, f"{subject} {what}", advice)
        cause = redact(failure.message, self.builder.user.address.password)
        return replace(finding, line=failure.line, actual=cause)
