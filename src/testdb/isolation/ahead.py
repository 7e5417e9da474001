"""Fresh server sessions, opened while a test runs for the tests after it.

Starting one is most of what a short test costs. A used one is never handed out.
"""

import os
import selectors
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from testdb.databases.admin import AdminConnection
from testdb.errors import ServerError

AHEAD = 1
_DEFAULTS = """
    SELECT pg_conf_load_time()::text, array(SELECT s::text FROM pg_db_role_setting s
                                            WHERE setdatabase IN (0, d.oid))
    FROM pg_database d WHERE datname = %s
"""


def defaults(admin: AdminConnection, database: str) -> object:
    """All that a session takes over as it starts. If that changes, an earlier one is not as new."""
    variables = {name: os.environ[name] for name in os.environ if name.startswith("PG")}
    try:
        return variables, admin.rows(_DEFAULTS, [database])
    except ServerError:
        return object()


class SessionsAhead:
    """Starts with the second `take`, so that a run of one test opens no more than it uses."""

    def __init__(self, connect: Callable[[], Any], defaults: Callable[[], object]) -> None:
        """`connect` gives a connection of psycopg's or psycopg2's."""
        self._connect, self._defaults = connect, defaults
        self._ready: deque[tuple[Any, object]] = deque()  # each with the defaults before it began
        self._changed = threading.Condition()
        self._taken = self._opening = 0
        self._closed = False
        self._owner = os.getpid(), threading.get_ident()

    def take(self) -> Any:
        # A fork shares those sockets, and another thread would share the admin connection.
        if (os.getpid(), threading.get_ident()) != self._owner:
            return self._connect()
        self._taken += 1
        if self._taken == 1 or self._closed:
            return self._connect()
        now = self._defaults()
        with self._changed:
            self._changed.wait_for(lambda: self._ready or not self._opening)
            connection, then = self._ready.popleft() if self._ready else (None, None)
            while len(self._ready) + self._opening < AHEAD:
                self._opening += 1
                threading.Thread(target=self._open, args=[now], name="testdb", daemon=True).start()
        if connection and then == now and _is_silent(connection):
            return connection
        if connection:
            connection.close()
        return self._connect()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.wait_for(lambda: not self._opening)
            while self._ready:
                self._ready.pop()[0].close()

    def _open(self, defaults: object) -> None:
        ready = []
        with suppress(Exception):  # then the test connects by itself, and sees why
            ready.append((self._connect(), defaults))
        with self._changed:
            self._opening -= 1
            self._ready.extend(ready)
            self._changed.notify_all()


def _is_silent(connection: Any) -> bool:
    """An idle session only speaks when it is being ended."""
    with selectors.DefaultSelector() as selector:
        selector.register(connection.fileno(), selectors.EVENT_READ)
        return not selector.select(0)
