"""What the reset URLs of a run do: restore a database, hold a layer, or release one."""

import json
import re
from collections.abc import Callable
from typing import Any

from testdb import threads, urls
from testdb.databases.handles import Database
from testdb.databases.project import DatabaseInfo
from testdb.databases.sets import MAIN, Entries
from testdb.isolation.clones import Clones
from testdb.isolation.database import Outcome
from testdb.isolation.layers import Layer
from testdb.isolation.restore.leaks import Spare
from testdb.isolation.sets import IsolatedSet

Answer = dict[str, Any]
# Answers what Django's tests ask of the templates, in the end with the copies of one.
Choose = Callable[[Answer], tuple[Answer, Clones | None]]
_MOST_SIBLINGS = 256


class UnknownActionError(Exception):
    """The path names nothing."""


class NothingHeldError(Exception):
    """`release` came with no `hold` before it."""


class Resettable:
    """One database with its further ones. Its requests take turns, while others go on beside."""

    def __init__(
        self,
        clones: Clones,
        entry: DatabaseInfo,
        always_copy: bool,
        choose: Choose | None = None,
        bases: Entries | None = None,
    ) -> None:
        self._clones, self._always_copy, self._choose = clones, always_copy, choose
        self._isolated = IsolatedSet(clones, entry, always_copy, bases=bases)
        self._layers: list[Layer] = []
        self._siblings: dict[str, Resettable] = {}
        self._turn = threads.Lock()
        self._closed = False

    @property
    def entry(self) -> DatabaseInfo:
        return self._isolated.entry

    def open(self) -> Database:
        return self._isolated.open()

    def drop(self, keep: bool = False, room: int = 0) -> DatabaseInfo | None:
        self.close()
        return self._isolated.drop(keep, room)

    def perform(self, path: str, body: bytes = b"") -> Answer:
        """`path` is what follows the database's own URL."""
        if found := re.fullmatch(r"/workers/(\w{1,16})(/\w+)?", path, re.ASCII):
            return self._for_sibling(found[1], found[2] or "", body)
        with self._turn:
            if path == "/template" and self._choose and not self._closed:
                return self._choose_template(self._choose, json.loads(body))
            if self._closed or path not in ("", "/hold", "/hold_schema", "/release"):
                raise UnknownActionError
            if path == "/hold_schema" and not self._isolated.is_altered():
                return self._answer(Outcome(False))
            if path in ("/hold", "/hold_schema"):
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

    def _choose_template(self, choose: Choose, question: Answer) -> Answer:
        """Once one is accepted the database is as new, unless the tests want to `keep` it."""
        answer, clones = choose(question)
        outcome = Outcome(False)
        if clones and self._isolated.move_to(clones):
            self._clones, outcome = clones, Outcome(True, copied="the tests need another template")
        elif clones and not question.get("keep"):
            outcome = self._isolated.restore(Spare.ALIVE)
        return self._answer(outcome) | answer

    def _for_sibling(self, name: str, action: str, body: bytes) -> Answer:
        """Databases for workers that a runner only starts later, as Django's `--parallel` does.

        One is made from the template, or with `/clone` from this database as it is now.
        """
        with self._turn:
            is_new, makes = name not in self._siblings, action in ("/create", "/clone")
            if self._closed or (is_new and (not makes or len(self._siblings) >= _MOST_SIBLINGS)):
                raise UnknownActionError
            if action in ("/drop", "/clone") and not is_new:
                sibling = self._siblings.pop(name)
                sibling.drop()
                if action == "/drop":
                    return sibling._answer(Outcome(False))
            bases, cut = Entries(), ""
            if action == "/clone":
                self._layers.append(self._isolated.hold_for_copying("what the runner loaded"))
                bases, cut = self._isolated.bases_for_copies, self._layers[-1].copied
            if name not in self._siblings:
                entry = self._clones.clone_named(
                    urls.with_suffix(self.entry.name, f"_{name}"), bases.get(MAIN)
                )
                self._siblings[name] = Resettable(
                    self._clones, entry, self._always_copy, self._choose, bases
                )
            sibling = self._siblings[name]
        return (
            sibling._answer(Outcome(False, copied=cut)) if makes else sibling.perform(action, body)
        )

    def _answer(self, outcome: Outcome) -> Answer:
        further = {name: entry.name for name, entry in self._isolated.further.items()}
        return {
            "database": self.entry.name,
            **({"further": further} if further else {}),
            "layers": len(self._layers),
            "connections_cut": bool(outcome.copied),
            "reason": outcome.copied or None,
            "sessions_ended": outcome.leaks,
        }
