"""Turns a database on the server into the handle that tests use."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from testdb.databases.builder import Builder
from testdb.databases.handles import Database, EmptyDatabase
from testdb.databases.project import DatabaseInfo
from testdb.errors import SettingsError
from testdb.runner import protocol
from testdb.urls import Address

if TYPE_CHECKING:
    from testdb.builder.build import Build


@dataclass
class HandleFactory:
    """One child process migrates all of the empty databases, and starts when first needed."""

    builder: Builder
    driver: str
    table: Mapping[str, str]  # the `env` setting
    new_build: Callable[[], "Build"]
    _build: "Build | None" = None
    _prepared: set[int] = field(default_factory=set)

    def open(self, entry: DatabaseInfo) -> Database:
        return Database(self._address(entry), self.driver, self.table)

    def open_empty(self, entry: DatabaseInfo) -> EmptyDatabase:
        migrate = partial(self._migrate, entry)
        return EmptyDatabase(self._address(entry), self.driver, self.table, migrate)

    def _address(self, entry: DatabaseInfo) -> Address:
        return self.builder.user.address.at(entry.name)

    def _migrate(self, entry: DatabaseInfo, request: protocol.Upgrade | protocol.Downgrade) -> None:
        build = self._build = self._build or self.new_build()
        alembic = build.plan.source.alembic
        if not alembic:
            raise SettingsError(
                f"{type(request).__name__.lower()}() needs Alembic",
                f"This project's schema is built with {build.plan.source.describe()}.",
            )

        def work() -> None:
            if entry.oid not in self._prepared:
                build.prepare()
                self._prepared.add(entry.oid)
            alembic.migrate(build, request)

        self.builder.continue_in(entry, build, work)

    def close(self) -> None:
        if self._build:
            self._build.close()
