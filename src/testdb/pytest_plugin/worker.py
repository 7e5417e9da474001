"""One pytest process's own database, and the others that its tests borrow."""

import os
from contextlib import ExitStack, closing
from functools import cached_property
from typing import TYPE_CHECKING

import pytest

from testdb.databases.handles import Database, EmptyDatabase
from testdb.databases.restore.restorer import Outcome, Restorer
from testdb.databases.store import Entry
from testdb.pytest_plugin import pools
from testdb.workspace import Workspace

if TYPE_CHECKING:
    from testdb.pytest_plugin.rollback import Rollback
    from testdb.pytest_plugin.rollback_async import AsyncRollback


class Worker:
    def __init__(self, workspace: Workspace, resources: ExitStack) -> None:
        self._workspace, self._resources = workspace, resources
        self._leases = workspace.leases()
        entry = self._leases.clone(os.environ.get("PYTEST_XDIST_WORKER", ""))
        self.database = workspace.database(entry)
        always_copy = workspace.settings.restore == "copy"
        self._restorer = resources.enter_context(
            closing(Restorer(self._leases, entry, always_copy))
        )
        resources.callback(self.database.close)
        self._restorer.watch()
        self._pristine = False  # importing the app may already write to it
        self._in_use = self.may_commit = self.failed = False
        self._borrowed: list[tuple[Entry, Database]] = []
        self._kept: list[str] = []

    def describe(self) -> str:
        admin, mark = self._leases.store.admin, self._restorer.entry.mark
        server = f"PostgreSQL {admin.version // 10000} ({admin.endpoint.kind})"
        return f"{server} at {self.database.address.place}, template {mark and mark.template}"

    def begin(self) -> None:
        """A test is about to use this worker's database."""
        pools.guard()
        if not self._in_use and not self._pristine:
            self._restore()
        self._in_use = True

    def end(self) -> list[str]:
        """A test is over, with all its fixtures. Returns what it should be told."""
        while self._borrowed:
            entry, database = self._borrowed.pop()
            database.close()
            self._note_kept(self._leases.release(entry, keep=self.failed))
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
            pools.renew_connections()
        self._note_kept(outcome.kept)
        self._pristine = True
        return outcome

    def clone(self) -> Database:
        entry = self._leases.clone_ahead()
        self._borrowed.append((entry, self._workspace.database(entry)))
        return self._borrowed[-1][1]

    def empty(self) -> EmptyDatabase:
        entry = self._leases.empty()
        database = self._workspace.empty_database(entry)
        self._borrowed.append((entry, database))
        return database

    @cached_property
    def rollback(self) -> "Rollback":
        from testdb.pytest_plugin.rollback import Rollback

        return self._resources.enter_context(closing(Rollback.to(self._own_handle())))

    @cached_property
    def async_rollback(self) -> "AsyncRollback":
        from testdb.pytest_plugin.rollback_async import AsyncRollback

        return self._resources.enter_context(closing(AsyncRollback(self._own_handle())))

    def _own_handle(self) -> Database:
        """One whose engines are not closed after each test."""
        return self._workspace.database(self._restorer.entry)

    def _note_kept(self, entry: Entry | None) -> None:
        self._kept += [entry.name] if entry else []

    def take_kept(self) -> list[str]:
        kept, self._kept = self._kept, []
        return kept

    def kept_names(self) -> set[str]:
        return {entry.name for entry in self._leases.store.entries() if entry.kind == "kept"}


WORKER = pytest.StashKey[Worker]()
