"""Copies of the template made ahead of need, and dropped after it, in the background."""

import threading
from collections import deque
from contextlib import closing, suppress
from dataclasses import replace

from testdb.databases.admin import Admin
from testdb.databases.store import Entry, Store
from testdb.errors import TestdbError

AHEAD = 2
BACKLOG = 4


class Pool:
    """Starts with the first request. If its thread fails, requests are simply served in turn."""

    def __init__(self, store: Store, template: Entry) -> None:
        self._store, self._template = store, template
        self._ready: deque[Entry] = deque()
        self._used: deque[Entry] = deque()
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None
        self._working = self._closing = False

    def take(self) -> Entry:
        with self._changed:
            self._changed.wait_for(lambda: self._ready or not self._working)
            entry = self._ready.popleft() if self._ready else None
            self._changed.notify_all()
        # If a test ended this run's sessions, another run may have swept its copies away.
        if not entry or not self._store.named(entry.name):
            entry = self.copy_now(self._store)
        if not self._working:
            self._working = True
            self._thread = threading.Thread(target=self._work, name="testdb pool", daemon=True)
            self._thread.start()
        return entry

    def discard(self, entry: Entry | None) -> None:
        """Take a scratch database off the caller's hands."""
        with self._changed:
            if entry and self._working and len(self._used) < BACKLOG:
                self._used.append(entry)
                self._changed.notify_all()
                return
        if entry:
            self._store.drop(entry, quiet=True)

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        if self._thread:
            self._thread.join()
        for entry in (*self._ready, *self._used):
            self._store.drop(entry, quiet=True)

    def copy_now(self, store: Store) -> Entry:
        """By name, since `template --force` may have put a new build in its place."""
        return store.copy(store.named(self._template.name) or self._template)

    def _work(self) -> None:
        try:
            with suppress(TestdbError), closing(Admin(self._store.admin.endpoint, wait=0)) as admin:
                admin.owner = self._store.admin.owner  # its copies live as long as the run
                self._serve(replace(self._store, admin=admin))
        finally:
            with self._changed:
                self._working = False
                self._changed.notify_all()

    def _serve(self, store: Store) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(
                    lambda: self._closing or self._used or len(self._ready) < AHEAD
                )
                if self._closing:
                    return
                fill = not self._ready or not self._used
            if fill:
                entry = self.copy_now(store)
                with self._changed:
                    self._ready.append(entry)
                    self._changed.notify_all()
            else:
                store.drop(self._used[0], quiet=True)
                self._used.popleft()
