"""Copies of the template made ahead of need, and dropped after it, in the background."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace

from testdb.databases.admin import AdminConnection
from testdb.databases.project import DatabaseInfo, ProjectDatabases
from testdb.errors import TestdbError

AHEAD = 2
BACKLOG = 4


class SpareClones:
    """Starts with the first `refill`. If a thread fails, requests are simply served in turn."""

    def __init__(self, databases: ProjectDatabases, template: DatabaseInfo) -> None:
        self._databases, self._template = databases, template
        self._ready: deque[DatabaseInfo] = deque()
        self._used: deque[DatabaseInfo] = deque()
        self._changed = threading.Condition()
        self._running: set[str] = set()  # the tasks that have a thread
        self._closing = False

    def take(self) -> DatabaseInfo:
        with self._changed:
            if not self._ready and "fill" in self._running:
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._ready or "fill" not in self._running)
            entry = self._ready.popleft() if self._ready else None
        return entry or self.copy_now(self._databases)

    def refill(self) -> None:
        with self._changed:
            for task in {"fill", "drop"} - self._running:
                threading.Thread(target=self._work, args=[task], daemon=True).start()
                self._running.add(task)
            self._changed.notify_all()

    def discard(self, entry: DatabaseInfo | None) -> None:
        """Take a scratch database off the caller's hands."""
        with self._changed:
            if entry and "drop" in self._running and len(self._used) < BACKLOG:
                self._used.append(entry)
                self._changed.notify_all()
                return
        if entry:
            self._databases.drop(entry, quiet=True)

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._running)
        for entry in (*self._ready, *self._used):
            self._databases.drop(entry, quiet=True)

    def copy_now(self, databases: ProjectDatabases) -> DatabaseInfo:
        """`template --force` may have put a new build in the template's place."""
        entry = databases.copy(self._template)
        self._template = replace(self._template, oid=entry.origin)
        return entry

    def _work(self, task: str) -> None:
        try:
            with (
                suppress(TestdbError),
                closing(AdminConnection(self._databases.admin.endpoint, wait=0)) as admin,
            ):
                admin.owner = self._databases.admin.owner  # its copies live as long as the run
                (self._fill if task == "fill" else self._drop)(
                    replace(self._databases, admin=admin)
                )
        finally:
            with self._changed:
                self._running.remove(task)
                self._changed.notify_all()

    def _fill(self, databases: ProjectDatabases) -> None:
        while self._wait_for(lambda: len(self._ready) < AHEAD):
            entry = self.copy_now(databases)
            with self._changed:
                self._ready.append(entry)
                self._changed.notify_all()

    def _drop(self, databases: ProjectDatabases) -> None:
        while self._wait_for(lambda: bool(self._used)):
            databases.drop(self._used[0], quiet=True)
            self._used.popleft()

    def _wait_for(self, has_work: Callable[[], bool]) -> bool:
        """False once they are closing."""
        with self._changed:
            self._changed.wait_for(lambda: self._closing or has_work())
            return not self._closing
