"""Fresh server sessions, opened while a test runs for the tests after it.

Starting one is most of what a short test costs. A used one is never handed out.
"""

import os
import selectors
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from testdb.databases.admin import AdminConnection
from testdb.errors import ServerError

# Unlike epoll's, these selectors need no file of their own.
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)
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
        self._orders: SimpleQueue[bool] = SimpleQueue()  # false ends the thread
        self._opened: SimpleQueue[Any] = SimpleQueue()  # None for one that failed
        self._thread = threading.Thread(target=self._open_on_order, name="testdb", daemon=True)
        self._ordered = False
        self._defaults_then: object = None  # from just before the order
        self._taken = 0
        self._closed = False
        self._owner = os.getpid(), threading.get_ident()

    def take(self) -> Any:
        # A fork shares those sockets, and another thread would share the admin connection.
        if (os.getpid(), threading.get_ident()) != self._owner:
            return self._connect()
        self._taken += 1
        if self._taken == 1 or self._closed:
            return self._connect()
        then, self._defaults_then = self._defaults_then, self._defaults()
        connection = self._collect()
        self._order()
        if connection and then == self._defaults_then and _is_silent(connection):
            return connection
        if connection:
            connection.close()
        return self._connect()

    def close(self) -> None:
        self._closed = True
        if connection := self._collect():
            connection.close()
        self._orders.put(False)

    def _order(self) -> None:
        if not self._thread.ident:
            self._thread.start()
        self._orders.put(True)
        self._ordered = True

    def _collect(self) -> Any:
        connection = self._opened.get() if self._ordered else None
        self._ordered = False
        return connection

    def _open_on_order(self) -> None:
        while self._orders.get():
            try:
                self._opened.put(self._connect())
            except BaseException:  # then the test connects by itself, and sees why
                self._opened.put(None)


def _is_silent(connection: Any) -> bool:
    """An idle session only speaks when it is being ended."""
    with _Selector() as selector:
        selector.register(connection.fileno(), selectors.EVENT_READ)
        return not selector.select(0)
