"""Watches a build while it runs: says what it is doing, and ends one that is stuck."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psycopg

from testdb import clock
from testdb.progress import log
from testdb.servers.connecting import Connection
from testdb.sources.failures import BuildError
from testdb.sql.code import Code
from testdb.sql.commands import edited
from testdb.sql.tokens import STRING, UNCLOSED

_ACTIVITY = """
    SELECT pid, coalesce(wait_event, 'running'), pg_blocking_pids(pid)
    FROM pg_stat_activity
    WHERE datname = current_database() AND state = 'active' AND pid <> pg_backend_pid()
"""
# Every session in a build's database is the build's. One that is idle will never let go by itself.
_WAITS_ON_ITSELF = """
    SELECT waiting.pid, waiting.query_start, holder.pid, holder.state_change,
           waiting.query, holder.query
    FROM pg_stat_activity waiting
    JOIN pg_stat_activity holder ON holder.pid = ANY (pg_blocking_pids(waiting.pid))
    WHERE waiting.datname = current_database() AND waiting.wait_event_type = 'Lock'
      AND holder.datname = current_database() AND holder.state LIKE 'idle%'
    ORDER BY 1, 3
"""
_REPORT_EVERY = 10
_LOOK_EVERY = 2
_STUCK_AFTER = 6  # seconds; until then the holder may be another thread that is merely busy


class Watchdog:
    def __init__(self, connect: Callable[[], Connection], timeout: float) -> None:
        self._connect, self._timeout = connect, timeout
        self._started = self._reported = self._looked = clock.now()
        self._doing = ""
        self._waits: dict[tuple[Any, ...], float] = {}  # each with when it was first seen

    def check(self, doing: str = "") -> None:
        """Call it every so often. Raises to end the build."""
        now = clock.now()
        if self._timeout and now - self._started > self._timeout:
            raise BuildError(
                f"the build timed out after {self._timeout:g} s",
                f"At that moment, {self._activity()}.",
                "Find what it waits for, or raise the `timeout` setting.",
            )
        if now - self._looked > _LOOK_EVERY:
            self._looked = now
            self._check_waits(now)
        if doing != self._doing:
            self._doing = doing
            self.note_progress()
        if now - self._reported > _REPORT_EVERY:
            self._reported = now
            log.info("still building%s: %s", f" {doing}" if doing else "", self._activity())

    def note_progress(self) -> None:
        """The build is getting on, and says so itself."""
        self._reported = clock.now()

    @contextmanager
    def watching(self, connection: Connection) -> Iterator[None]:
        """Go on checking while this thread is busy in a statement."""
        done, failures = threading.Event(), list[BuildError]()

        def watch() -> None:
            try:
                while not done.wait(0.2):
                    self.check()
            except BuildError as error:
                failures.append(error)
                while not done.wait(0.05):
                    with suppress(psycopg.Error):
                        connection.cancel_safe()

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            done.set()
            if failures:
                raise failures[0] from None

    def _check_waits(self, now: float) -> None:
        with suppress(psycopg.Error), self._connect() as connection:
            waits = connection.execute(_WAITS_ON_ITSELF).fetchall()
            self._waits = {wait: self._waits.get(wait, now) for wait in waits}
        for (waiting, _, holder, _, query, held_by), since in self._waits.items():
            if now - since >= _STUCK_AFTER:
                raise BuildError(
                    "the build is waiting on its own session, and would never end",
                    f"Session {waiting} waits for a lock in: {_brief(query)}",
                    f"Session {holder} holds it, and is idle after: {_brief(held_by)}",
                    "Use one connection for both, or commit the first before the second begins.",
                    "A history for several databases does this when they are built into one.",
                )

    def _activity(self) -> str:
        with suppress(psycopg.Error), self._connect() as connection:
            for pid, event, blockers in connection.execute(_ACTIVITY):
                if blockers:
                    event += f", blocked by session {', '.join(map(str, blockers))}"
                return f"session {pid} is in a statement ({event})"
        return "the project's own code is running, not a statement"


def _brief(query: str) -> str:
    """Without its strings, which may hold a password."""
    code = Code.of(query)  # the server cuts a long one short, perhaps within a string
    strings = [(t.start, t.end, "'...'") for t in code.tokens if t.kind in (STRING, UNCLOSED)]
    return " ".join(edited(query, strings).split())[:120]
