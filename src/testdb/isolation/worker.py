"""One test process's own database, and the others that its tests borrow."""

from contextlib import ExitStack, closing
from functools import cached_property
from typing import TYPE_CHECKING

from testdb.databases.handles import Database, EmptyDatabase
from testdb.databases.marks import Kind
from testdb.databases.project import DatabaseInfo
from testdb.isolation import app_pools
from testdb.isolation.clones import Clones
from testdb.isolation.restore.restorer import Outcome, Restorer

if TYPE_CHECKING:
    from testdb.isolation.rollback import Rollback
    from testdb.isolation.rollback_async import AsyncRollback


class Worker:
    def __init__(self, clones: Clones, label: str, always_copy: bool) -> None:
        self._clones = clones
        self._resources = resources = ExitStack()
        entry = clones.clone(label)
        self.database = clones.handles.open(entry)
        self._restorer = resources.enter_context(
            closing(Restorer(self._clones, entry, always_copy))
        )
        resources.callback(self.database.close)
        self._restorer.watch()
        self._pristine = False  # importing the app may already write to it
        self._in_use = self.may_commit = self.failed = False
        self._borrowed: list[tuple[DatabaseInfo, Database]] = []
        self._kept: list[str] = []

    def describe(self) -> str:
        admin, mark = self._clones.databases.admin, self._restorer.entry.mark
        server = f"PostgreSQL {admin.version // 10000} ({admin.endpoint.kind})"
        return f"{server} at {self.database.address.place}, template {mark and mark.template}"

    def begin(self) -> None:
        """A test is about to use this worker's database."""
        app_pools.guard()
        if not self._in_use and not self._pristine:
            self._restore()
        self._in_use = True

    def end(self) -> list[str]:
        """A test is over, with all its fixtures. Returns what it should be told."""
        while self._borrowed:
            entry, database = self._borrowed.pop()
            database.close()
            self._note_kept(self._clones.release(entry, keep=self.failed))
        used, may_commit = self._in_use, self.may_commit
        # Tests that use none of our fixtures manage the database themselves.
        self._pristine = self._in_use = self.may_commit = False
        if not used:
            return []
        self.database.close(only_idle=True)
        outcome = self._restore(keep=self.failed)
        self.database.close()
        complaints = [f"left {leak}, which testdb ended" for leak in outcome.leaks]
        if outcome.changed and not may_commit:
            complaints.append(
                "escaped its transaction with a raw COMMIT or a connection of its own, and the "
                "database was restored. Use the `testdb` fixture in tests that really commit, "
                "and the `after` setting for data that all tests share."
            )
        return complaints

    def _restore(self, keep: bool = False) -> Outcome:
        outcome = self._restorer.restore(keep)
        if outcome.copied or outcome.leaks:
            app_pools.renew_connections()
        self._note_kept(outcome.kept)
        self._pristine = True
        return outcome

    def clone(self) -> Database:
        entry = self._clones.clone_ahead()
        self._borrowed.append((entry, self._clones.handles.open(entry)))
        return self._borrowed[-1][1]

    def empty(self) -> EmptyDatabase:
        entry = self._clones.empty()
        database = self._clones.handles.open_empty(entry)
        self._borrowed.append((entry, database))
        return database

    @cached_property
    def rollback(self) -> "Rollback":
        from testdb.isolation.rollback import Rollback

        return self._resources.enter_context(closing(Rollback.to(self._own_handle())))

    @cached_property
    def async_rollback(self) -> "AsyncRollback":
        from testdb.isolation.rollback_async import AsyncRollback

        return self._resources.enter_context(closing(AsyncRollback(self._own_handle())))

    def _own_handle(self) -> Database:
        """One whose engines are not closed after each test."""
        return self._clones.handles.open(self._restorer.entry)

    def _note_kept(self, entry: DatabaseInfo | None) -> None:
        self._kept += [entry.name] if entry else []

    def take_kept(self) -> list[str]:
        kept, self._kept = self._kept, []
        return kept

    def kept_names(self) -> set[str]:
        return {entry.name for entry in self._clones.databases.all() if entry.kind == Kind.KEPT}

    def close(self) -> None:
        self._resources.close()
