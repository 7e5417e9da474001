"""Fresh server sessions, opened while a test runs for the tests after it.

Starting one is most of what a short test costs, and this saves such a test about a tenth of its
time. A used one is never handed out.
"""

import os
import selectors
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from testdb import threads
from testdb.databases.admin import AdminConnection
from testdb.errors import ServerError
from testdb.isolation.restore import scripts

_DEFAULTS = """
    SELECT pg_conf_load_time()::text, array(SELECT s::text FROM pg_db_role_setting s
                                            WHERE setdatabase IN (0, d.oid))
    FROM pg_database d WHERE datname = %s
"""


def libpq_variables() -> dict[str, str]:
    return {name: os.environ[name] for name in os.environ if name.startswith("PG")}


def defaults(admin: AdminConnection, database: str) -> object:
    """All that a session takes over as it starts. If that changes, an earlier one is not as new."""
    try:
        return libpq_variables(), admin.rows(_DEFAULTS, [database])
    except ServerError:
        return object()


class ReadySessions:
    """Starts with the second `take`, so that a run of one test opens no more than it uses."""

    def __init__(self, connect: Callable[[], Any], defaults: Callable[[], object]) -> None:
        """`connect` gives a connection of psycopg's or psycopg2's."""
        self._connect, self._defaults = connect, defaults
        self._executor = threads.Executor()
        self._next: threads.Task[Any] | None = None
        self._defaults_then: object = None  # from just before the next one was opened
        self._taker: object = None
        self._pid = os.getpid()

    def take(self) -> Any:
        # A fork would share its socket, and another thread or greenlet would race for it.
        taker = os.getpid(), threading.get_ident()
        if taker != self._taker:
            self._taker = self._taker or (self._pid, taker[1])
            return self._connect()
        then, self._defaults_then = self._defaults_then, self._defaults()
        connection = self._collect()
        self._next = self._executor.submit(self._connect)
        if connection and then == self._defaults_then and _is_silent(connection):
            return connection
        if connection:
            connection.close()
        return self._connect()

    def close(self) -> None:
        self._taker = "nobody"
        if connection := self._collect():
            connection.close()
        self._executor.close()

    def _collect(self) -> Any:
        opening, self._next = self._next, None
        with suppress(Exception):  # then the test connects by itself, and sees why
            return opening and opening.result()


def _is_silent(connection: Any) -> bool:
    """An idle session only speaks when it is being ended."""
    return not scripts.is_ready(connection.fileno(), selectors.EVENT_READ, 0)
