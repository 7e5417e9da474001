"""Watches a build while it runs: says what it is doing, and ends one that takes too long."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psycopg

from testdb.progress import log
from testdb.servers.connecting import Connection
from testdb.sources.failures import BuildError

_ACTIVITY = """
    SELECT pid, coalesce(wait_event, 'running'), pg_blocking_pids(pid)
    FROM pg_stat_activity
    WHERE datname = current_database() AND state = 'active' AND pid <> pg_backend_pid()
"""
_REPORT_EVERY = 10


class Watchdog:
    def __init__(self, connect: Callable[[], Connection], timeout: float) -> None:
        self._connect, self._timeout = connect, timeout
        self._started = self._reported = time.monotonic()

    def check(self, doing: str = "") -> None:
        """Call it every so often. Raises to end the build."""
        now = time.monotonic()
        if self._timeout and now - self._started > self._timeout:
            raise BuildError(
                f"the build timed out after {self._timeout:g} s",
                f"At that moment, {self._activity()}.",
                "Find what it waits for, or raise the `timeout` setting.",
            )
        if now - self._reported > _REPORT_EVERY:
            self._reported = now
            log.info("still building%s: %s", f" {doing}" if doing else "", self._activity())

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

    def _activity(self) -> str:
        with suppress(psycopg.Error), self._connect() as connection:
            for pid, event, blockers in connection.execute(_ACTIVITY):
                if blockers:
                    event += f", blocked by session {', '.join(map(str, blockers))}"
                return f"session {pid} is in a statement ({event})"
        return "the project's own code is running, not a statement"
