"""Where a drift check builds and reads its databases, all of which are dropped again."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from typing import TypeVar

import psycopg

from testdb.databases.admin import explain_statement
from testdb.databases.store import Entry
from testdb.databases.workshop import Workshop
from testdb.drift_check.catalog import Reader
from testdb.drift_check.findings import DRIFT, Finding
from testdb.drift_check.schema import Schema
from testdb.errors import ServerError, redact
from testdb.schema.build import Build
from testdb.schema.failures import BuildError
from testdb.schema.plan import Plan
from testdb.servers.connecting import connect_to

T = TypeVar("T")

_SERVERS_FAULT = ("08", "53", "57", "58", "42501")  # connection, resources, operator, privilege


class Bench:
    def __init__(self, plan: Plan, workshop: Workshop, new_build: Callable[[], Build]) -> None:
        self.plan, self.workshop, self._new_build = plan, workshop, new_build
        self.reader = Reader()

    def build(self) -> closing[Build]:
        return closing(self._new_build())

    @contextmanager
    def scratch(self, build: Build, work: Callable[[], T]) -> Iterator[tuple[Entry, T]]:
        entry, result = self.workshop.build(build, work)
        try:
            yield entry, result
        finally:
            with suppress(ServerError):  # the next command clears up
                self.workshop.store.drop(entry, quiet=True)

    def read(self, build: Build) -> Schema:
        """The schema of the database that `build` is aimed at, without Alembic's own table."""
        endpoint = build.target.admin
        try:
            with connect_to(endpoint, build.target.database) as connection:
                return self.reader.read(connection).without_tables(build.version_tables)
        except psycopg.Error as error:
            raise explain_statement(error, endpoint) from error

    def about(self, check: str, revision: str, path: str, message: str, advice: str) -> Finding:
        """A finding about a revision."""
        file = path and os.path.relpath(path, self.plan.root).replace(os.sep, "/")
        finding = Finding(check, DRIFT, "revision", revision or file or "history", message)
        return replace(finding, advice=advice, revision=revision, file=file, line=int(bool(file)))

    def blame(self, error: BuildError, check: str, what: str, advice: str) -> Finding:
        """A failure as a finding if the migrations are at fault. Otherwise nothing was checked."""
        failure = error.failure
        lost = failure.kind in ("OperationalError", "InterfaceError") and not failure.sqlstate
        outside = (
            lost or failure.sqlstate.startswith(_SERVERS_FAULT) or failure.status in (126, 127)
        )
        outside |= failure.status < 0
        lacking = (
            failure.missing_extension or failure.existing_role or failure.unset or failure.module
        )
        theirs = failure.revision or failure.sqlstate or failure.status
        if outside or lacking or not (theirs or (failure.file and self.plan.source == "sql")):
            raise error
        subject = f"revision {failure.revision}" if failure.revision else "a migration"
        if self.plan.source == "sql":
            subject = os.path.basename(failure.file)
        finding = self.about(check, failure.revision, failure.file, f"{subject} {what}", advice)
        cause = redact(failure.message, self.workshop.user.address.password)
        return replace(finding, line=failure.line, actual=cause)
