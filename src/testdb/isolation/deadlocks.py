"""Ends waits that only exist because of how testdb isolates tests, and would never end."""

from collections.abc import Callable, Collection
from contextlib import suppress

import psycopg

from testdb import threads
from testdb.errors import ServerError
from testdb.isolation.restore.leaks import BusySession
from testdb.servers.base import Endpoint
from testdb.servers.connecting import Connection, connect_for_maintenance

_WAITS = """
    SELECT waiting.pid, waiting.query_start, waiting.query, holder.pid,
           coalesce(holder.xact_start::text, ''), holder.backend_xid IS NOT NULL
    FROM pg_stat_activity waiting
    JOIN pg_stat_activity holder ON holder.pid = ANY (pg_blocking_pids(waiting.pid))
    WHERE waiting.datname::text = ANY (%s) AND waiting.wait_event_type = 'Lock'
      AND holder.state LIKE 'idle%%'
"""
_LOOK_EVERY = 1.5  # seconds; a wait that is seen twice is ended
_ON_THE_TIER = (
    "another connection was waiting for a lock of the session or connection fixture, whose "
    "transaction never really commits, so testdb cancelled: {}\n"
    'Make those fixtures really commit: mark the test with @pytest.mark.testdb(sessions="commit"), '
    'or set sessions = "commit".'
)
_ON_A_FIXTURE = (
    "a connection was waiting for a lock of a transaction that a class, module or session fixture "
    "has left open, so testdb cancelled: {}\nHave that fixture commit its work."
)


class DeadlockWatch:
    """A thread that sleeps, and only connects while there is something to look for."""

    def __init__(
        self,
        endpoint: Endpoint,
        databases: Callable[[], list[str]],
        tier_sessions: Callable[[], Collection[int]],
        spared: Callable[[], Collection[BusySession]],
    ) -> None:
        self._endpoint, self._databases = endpoint, databases
        self._tier_sessions, self._spared = tier_sessions, spared
        self._failures: list[str] = []
        self._seen: set[tuple[object, ...]] = set()
        self._closing = threads.Event()
        self._watching: threads.Task[None] | None = None

    def start(self) -> None:
        self._watching = self._watching or threads.start(self._watch)

    def take_failure(self) -> str:
        failures, self._failures = self._failures, []
        return failures[0] if failures else ""

    def close(self) -> None:
        self._closing.set()

    def _watch(self) -> None:
        while not self._closing.wait(_LOOK_EVERY):
            if self._tier_sessions() or self._spared():
                with (
                    suppress(psycopg.Error, ServerError),
                    connect_for_maintenance(self._endpoint, 0) as connection,
                ):
                    self._look(connection)

    def _look(self, connection: Connection) -> None:
        connection.execute("SET timezone = UTC; SET datestyle = ISO")  # as `BusySession` has it
        waits = connection.execute(_WAITS, [self._databases()]).fetchall()
        stuck, self._seen = self._seen.intersection(waits), set(waits)
        spared = {(session.pid, session.since) for session in self._spared() if session.since}
        for waiting, _, query, holder, since, has_written in stuck:
            on_the_tier = holder in self._tier_sessions()
            if on_the_tier or ((holder, since) in spared and has_written):
                message = _ON_THE_TIER if on_the_tier else _ON_A_FIXTURE
                self._failures.append(message.format(" ".join(str(query).split())[:120]))
                connection.execute("SELECT pg_cancel_backend(%s)", [waiting])
            elif (holder, since) in spared:  # an earlier test's reader, which has nothing to lose
                connection.execute("SELECT pg_terminate_backend(%s)", [holder])
