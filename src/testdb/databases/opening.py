"""Turns a database on the server into the handle that tests use."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from testdb.builder.build import Build
from testdb.builder.layout import SeveralDatabases
from testdb.databases.builder import Builder
from testdb.databases.handles import Database, EmptyDatabase
from testdb.databases.project import DatabaseInfo
from testdb.errors import SettingsError
from testdb.urls import Address


@dataclass
class HandleFactory:
    """One child process migrates all of the empty databases, and starts when first needed."""

    builder: Builder
    driver: str
    table: Mapping[str, str]  # the `env` setting
    new_build: Callable[[], Build]
    _build: Build | None = None
    _prepared: set[int] = field(default_factory=set)

    def open(self, entry: DatabaseInfo) -> Database:
        return Database(self._address(entry), self.driver, self.table)

    def open_empty(self, entry: DatabaseInfo) -> EmptyDatabase:
        migrate = partial(self._migrate, entry)
        return EmptyDatabase(self._address(entry), self.driver, self.table, migrate)

    def _address(self, entry: DatabaseInfo) -> Address:
        return self.builder.user.address.at(entry.name)

    def _migrate(self, entry: DatabaseInfo, target: str, up: bool) -> None:
        build = self._build = self._build or self.new_build()
        source = build.plan.source
        if not source.history or "revision" not in source.about.options:
            raise SettingsError(
                f"{'upgrade' if up else 'downgrade'}() needs Alembic",
                f"This project's schema is built with {source.about.title}.",
            )
        history = source.history

        def work() -> None:
            if entry.oid not in self._prepared:
                build.prepare()
                self._prepared.add(entry.oid)
            history.move_to(build, target, up)

        try:
            self.builder.continue_in(entry, build, work)
        except SeveralDatabases as several:
            build.close()
            build.plan = build.plan.knowing(several.found)
            self.builder.continue_in(entry, build, work)

    def close(self) -> None:
        if self._build:
            self._build.close()
