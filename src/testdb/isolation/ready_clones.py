"""Copies of the template, made before they are needed and dropped afterwards, in the background."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from testdb import threads
from testdb.databases.admin import AdminConnection
from testdb.databases.project import DatabaseInfo, ProjectDatabases
from testdb.errors import TestdbError

T = TypeVar("T")

_KEPT_READY = 2
_BACKLOG = 4  # used copies that may wait to be dropped


class ReadyClones:
    """Starts with the first `refill`. What fails in the background is done in the foreground."""

    def __init__(self, databases: ProjectDatabases, template: DatabaseInfo) -> None:
        self._databases, self._template = databases, template
        self._copier, self._dropper = _Background(databases), _Background(databases)
        self._ready: deque[threads.Task[DatabaseInfo | None]] = deque()
        self._used: list[DatabaseInfo] = []

    def take(self) -> DatabaseInfo:
        ready = self._ready.popleft().result() if self._ready else None
        return ready or self.copy_now(self._databases)

    def refill(self) -> None:
        while len(self._ready) < _KEPT_READY:
            self._ready.append(self._copier.submit(self.copy_now))

    def discard(self, entry: DatabaseInfo) -> None:
        """Take a scratch database off the caller's hands."""

        def drop(databases: ProjectDatabases) -> None:
            databases.drop(entry, quiet=True)
            self._used.remove(entry)

        self._used.append(entry)
        if self._ready and len(self._used) <= _BACKLOG:
            self._dropper.submit(drop)
        else:
            drop(self._databases)

    def close(self) -> None:
        self._copier.close()
        self._dropper.close()
        for entry in filter(None, [*(task.result() for task in self._ready), *self._used]):
            self._databases.drop(entry, quiet=True)

    def copy_now(self, databases: ProjectDatabases) -> DatabaseInfo:
        """`template --force` may have put a new build in the template's place."""
        entry = databases.copy(self._template)
        self._template = replace(self._template, oid=entry.origin)
        return entry


class _Background:
    """A thread with a connection of its own. Work that fails or is called off gives None."""

    def __init__(self, databases: ProjectDatabases) -> None:
        self._databases, self._executor = databases, threads.Executor()
        self._admin: AdminConnection | None = None
        self._closed = False

    def submit(self, work: Callable[[ProjectDatabases], T]) -> threads.Task[T | None]:
        return self._executor.submit(lambda: None if self._closed else self._try(work))

    def close(self) -> None:
        self._closed = True
        self._executor.submit(self._disconnect).result()
        self._executor.close()

    def _try(self, work: Callable[[ProjectDatabases], T]) -> T | None:
        with suppress(TestdbError):
            self._admin = self._admin or AdminConnection(self._databases.admin.endpoint, wait=0)
            self._admin.owner = self._databases.admin.owner  # its copies live as long as the run
            return work(replace(self._databases, admin=self._admin))
        self._disconnect()
        return None

    def _disconnect(self) -> None:
        if self._admin:
            self._admin.close()
        self._admin = None
