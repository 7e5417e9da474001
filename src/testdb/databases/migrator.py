"""Moves empty databases up and down through the revisions, for tests of migrations."""

from collections.abc import Callable
from dataclasses import dataclass, field

from testdb.databases.store import Entry
from testdb.databases.workshop import Workshop
from testdb.errors import SettingsError
from testdb.schema.build import Build


@dataclass
class Migrator:
    """One child process serves all of a run's databases, and starts when first needed."""

    workshop: Workshop
    new_build: Callable[[], Build]
    _build: Build | None = None
    _prepared: set[int] = field(default_factory=set)

    def migrate(self, entry: Entry, action: str, revision: str) -> None:
        build = self._build = self._build or self.new_build()
        if not build.plan.alembic:
            raise SettingsError(
                f"{action}() needs Alembic",
                f"This project's schema is built with {build.plan.describe()}.",
            )

        def work() -> None:
            if entry.oid not in self._prepared:
                build.prepare()
                self._prepared.add(entry.oid)
            build.migrate(action, revision=revision)

        self.workshop.continue_in(entry, build, work)

    def close(self) -> None:
        if self._build:
            self._build.close()
