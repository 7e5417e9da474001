"""Watches the steps of a history, and pauses where testdb wants to copy the database."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ...guard import cursors, programs
from ...sql.code import Code, statements
from .. import channel, context, messages, protocol
from ..messages import A, handles
from ..tracing import libraries, reads, usage
from ..tracing.usage import Usage
from . import references
from .snapshot import Lookups, Snapshot

_OF_THE_SESSION = "{SET|RESET|SHOW|BEGIN|START|COMMIT|ROLLBACK|SAVEPOINT|RELEASE|LOCK|SELECT}"
_LASTS_UNSEEN = "SET [SESSION|LOCAL] prefix . | ... SET_CONFIG | PREPARE | LOAD"
_ON_FILES = ("file", "folder", "exists", "wrote")
_NOT_KEYS = ("function", "environ if mentioned", *_ON_FILES)
# What a new session would lack, or have differently. Limits and logging shape no schema.
_SESSION = """
    SELECT name || '=' || value FROM (
        SELECT name, setting FROM pg_catalog.pg_settings WHERE source = 'session'
        UNION ALL SELECT 'role', current_user
        UNION ALL SELECT 'temporary', relname FROM pg_catalog.pg_class
        WHERE relnamespace = pg_catalog.pg_my_temp_schema()
        UNION ALL SELECT split_part(entry, '=', 1), entry
        FROM pg_catalog.pg_db_role_setting, unnest(setconfig) entry
        WHERE setrole IN (0, quote_ident(session_user)::regrole) AND setdatabase IN (
                0, (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()))
          AND lower(current_setting(split_part(entry, '=', 1), true))
              IS DISTINCT FROM lower(substr(entry, strpos(entry, '=') + 1))
    ) found (name, value)
    WHERE name !~ 'timeout|work_mem|^log_|_messages|^jit|^application_name|^transaction_'
    ORDER BY 1
"""

Query = Callable[[str], list[Any]]


class Recorder:
    def __init__(self) -> None:
        self.is_on = True  # until the history has run
        self.has_begun = False
        self.obstacle = ""  # why the history cannot be stopped and resumed
        self.recreated: set[str] = set()  # tables that are made anew when it is resumed
        self._used: Usage = set()  # since the last checkpoint
        self._step_files: dict[str, str] = {}  # with the entry of each
        self._done: list[str] = []
        self._is_in_step = self._is_looking = self._has_lasting_state = False
        self._outside: set[str] = set()  # statements that are no step's

    def begin(
        self, starting: protocol.Starting, ledger: str, query: Query, lookups: Lookups
    ) -> None:
        """Just before the first step. `ledger` is the table of the steps that have run."""
        self.has_begun, self._ledger = True, ledger
        self._outside = {text for text in self._outside if ledger not in text}
        for text in self._outside:
            if not all(map(_is_repeatable, statements(text))):
                self.obstacle = f"the project writes before its migrations: {_brief(text)}"
        self._session = self._look(query)
        around = sorted(self._outside), self._session
        with reads.paused():
            self._snapshot = Snapshot({**lookups, "statements": lambda _: around})
        self._framework_keys = {f"{kind}:" for kind in ("statements", "listeners", "options")}
        starting.obstacle = self.obstacle
        self._stops = set(self._ask(starting))

    @contextmanager
    def step(self, name: str = "", file: str = "", entry: str = "") -> Iterator[None]:
        """`entry` is what the framework takes from the file. A `before` hook has none of these."""
        self._is_in_step = True
        libraries.watch()
        libraries.count_file(file)
        with usage.collecting(self._used):
            yield
        self._is_in_step = False
        if name:
            self._done.append(name)
            if context.is_projects(file):
                self._step_files[os.path.abspath(file)] = entry

    def stops_after(self, name: str, query: Query) -> bool:
        """Not if a later step might rely on what the session holds by now."""
        if name not in self._stops or self.obstacle:
            return False
        held = sorted({*self._look(query)} ^ {*self._session})
        if held or self._has_lasting_state:
            what = held[0].partition("=")[0] if held else "a prepared statement or custom setting"
            print(f"no checkpoint after {name}, since its session holds {what}")
        return not held and not self._has_lasting_state

    def checkpoint(self) -> None:
        """Once the steps are committed. testdb ends every session, and copies the database."""
        with reads.paused():
            self._ask(self._report(is_committed=True))

    def end(self) -> None:
        """What the last steps used matters too, since an earlier one may have changed it."""
        self.is_on = False
        if self._done or self.obstacle:
            with reads.paused():
                self._ask(self._report(is_committed=False))

    def _report(self, is_committed: bool) -> protocol.Reached:
        used = self._used.union(*(usage.of_modules.get(file, ()) for file in self._step_files))
        keys = references.keys(used, self._step_files) | self._framework_keys
        keys |= {f"{kind}:{name}" for kind, name in used if kind not in _NOT_KEYS}
        files = [[kind, name] for kind, name in used if kind in _ON_FILES]
        report = protocol.Reached(
            self._done, sorted(keys), files, self.obstacle, is_committed, sorted(self.recreated)
        )
        self._used, self._step_files, self._done = set(), {}, []
        return report

    def _ask(self, question: messages.Request[A]) -> A:
        channel.tell(question)
        while isinstance(message := channel.requests.get(), protocol.Evaluate):
            usage.everything.update(key.partition(":")[::2] for key in message.keys)
            evaluate = self._snapshot.digests_now if message.now else self._snapshot.digests
            channel.tell(protocol.Answer(evaluate(message.keys)))
        assert isinstance(message, protocol.Answer)
        return message.value  # type: ignore[no-any-return]

    def _look(self, query: Query) -> list[str]:
        with self.unwatched():
            return [row[0] for row in query(_SESSION)]

    @contextmanager
    def unwatched(self) -> Iterator[None]:
        before, self._is_looking = self._is_looking, True
        try:
            yield
        finally:
            self._is_looking = before

    def notice(self, text: str) -> None:
        if self._is_looking or not self.is_on:
            return
        if self._is_in_step:
            self._notice_in_step(text)
        elif not self.has_begun:
            self._outside.add(text)
        elif self._ledger in text or text in self._outside:
            return
        elif not all(map(_is_harmless, statements(text))):
            self.obstacle = f"the project writes after its migrations: {_brief(text)}"

    def _notice_in_step(self, text: str) -> None:
        lower = text.lower()
        if lower.lstrip().startswith(("set", "prepare", "load")) or "set_config" in lower:
            self._has_lasting_state |= any(each.match(_LASTS_UNSEEN) for each in statements(text))
        for table in self.recreated:
            if table in text and table in Code.of(text).names:
                self.obstacle = f"a migration uses {table}, whose app has no migrations"

    def notice_program(self, *_: Any) -> None:
        if self._is_in_step:
            self._used.add(("opaque", ""))


current: Recorder | None = None


@handles(protocol.KeepCheckpoints)
def keep() -> None:
    global current
    current = Recorder()
    cursors.observers.append(current.notice)
    programs.observers.append(current.notice_program)


def _is_harmless(statement: Code) -> bool:
    """It changes the session at most. A SELECT of one of the project's functions may do more."""
    call = statement.match("SELECT [CAST (] [PG_CATALOG .] !CAST function (")
    if call and not statement.search("FROM"):
        return call["function"].value.startswith(("pg_", "current_", "set_config", "version"))
    return bool(statement.match(_OF_THE_SESSION))


def _is_repeatable(statement: Code) -> bool:
    """It runs again when the history is resumed, as it does on each deployment."""
    return _is_harmless(statement) or bool(
        statement.match("CREATE {SCHEMA|EXTENSION} IF NOT EXISTS")
    )


def _brief(text: str) -> str:
    return " ".join(text.split()[:3])
