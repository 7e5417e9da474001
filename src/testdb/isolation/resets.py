"""What the reset URLs of a run do: restore a database, hold a layer, or release one."""

import re
from typing import Any

from testdb import threads, urls
from testdb.databases.project import DatabaseInfo
from testdb.isolation.clones import Clones
from testdb.isolation.database import IsolatedDatabase, Outcome
from testdb.isolation.layers import Layer
from testdb.isolation.restore.leaks import Spare

Answer = dict[str, Any]
_MOST_SIBLINGS = 256


class UnknownActionError(Exception):
    """The path names nothing."""


class NothingHeldError(Exception):
    """`release` came with no `hold` before it."""


class Resettable:
    """One database. Its requests take turns, while those for other databases go on beside them."""

    def __init__(self, clones: Clones, entry: DatabaseInfo, always_copy: bool) -> None:
        self._clones, self._always_copy = clones, always_copy
        self._isolated = IsolatedDatabase(clones, entry, always_copy)
        self._layers: list[Layer] = []
        self._siblings: dict[str, Resettable] = {}
        self._turn = threads.Lock()
        self._closed = False

    @property
    def entry(self) -> DatabaseInfo:
        return self._isolated.entry

    def perform(self, path: str) -> Answer:
        """`path` is what follows the database's own URL."""
        if found := re.fullmatch(r"/workers/(\w{1,16})(/\w+)?", path, re.ASCII):
            return self._for_sibling(found[1], found[2] or "")
        with self._turn:
            if self._closed or path not in ("", "/hold", "/release"):
                raise UnknownActionError
            if path == "/hold":
                self._layers.append(self._isolated.hold(f"hold number {len(self._layers) + 1}"))
                return self._answer(Outcome(False, copied=self._layers[-1].copied))
            if path == "/release":
                if not self._layers:
                    raise NothingHeldError
                self._isolated.release(self._layers.pop())
            return self._answer(self._isolated.restore(Spare.ALIVE))

    def close(self) -> None:
        """Waits for a request that is under way."""
        with self._turn:
            self._closed = True
            for sibling in self._siblings.values():
                sibling.close()
            self._isolated.close()

    def _for_sibling(self, name: str, action: str) -> Answer:
        """Databases for workers that a runner only starts later, as Django's `--parallel` does."""
        with self._turn:
            is_new = name not in self._siblings
            if self._closed or (
                is_new and (action != "/create" or len(self._siblings) >= _MOST_SIBLINGS)
            ):
                raise UnknownActionError
            if is_new:
                entry = self._clones.clone_named(urls.with_suffix(self.entry.name, f"_{name}"))
                self._siblings[name] = Resettable(self._clones, entry, self._always_copy)
            sibling = self._siblings.pop(name) if action == "/drop" else self._siblings[name]
        if action == "/drop":
            sibling.close()
            self._clones.release(sibling.entry)
        if action in ("/create", "/drop"):
            return sibling._answer(Outcome(False))
        return sibling.perform(action)

    def _answer(self, outcome: Outcome) -> Answer:
        return {
            "database": self.entry.name,
            "layers": len(self._layers),
            "connections_cut": bool(outcome.copied),
            "reason": outcome.copied or None,
            "sessions_ended": outcome.leaks,
        }
