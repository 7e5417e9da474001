"""Lets the app's SQLAlchemy pools get over connections that an earlier test made useless."""

import asyncio
import sys
from contextlib import suppress
from typing import Any

_DRIVERS = ("psycopg", "asyncpg", "pg8000", "testdb.")
STAMP = "testdb_generation"  # in a pooled connection's `info`
_generation = 0
_watching = False


def watch() -> None:
    """Watch every pool's checkouts, once the project has imported SQLAlchemy."""
    global _watching
    if not _watching and "sqlalchemy" in sys.modules:
        from sqlalchemy import Pool, event

        event.listen(Pool, "connect", _stamp)
        event.listen(Pool, "checkout", _check)
        _watching = True


def is_own_listener(listener: object) -> bool:
    return listener in (_stamp, _check)


def renew_connections() -> None:
    """Each pooled PostgreSQL connection is replaced at its next checkout."""
    global _generation
    watch()
    _generation += 1


def _stamp(connection: Any, record: Any) -> None:
    record.info[STAMP] = _generation


def _check(connection: Any, record: Any, proxy: Any) -> None:
    raw = record.driver_connection
    # Never another kind: an in-memory SQLite database would be lost with its connection.
    if not any(kind.__module__.startswith(_DRIVERS) for kind in type(raw).__mro__):
        return
    if _abandon_if_stranded(raw) or record.info.get(STAMP, 0) != _generation:
        from sqlalchemy.exc import DisconnectionError

        raise DisconnectionError("the connection did not outlive an earlier test")


def _abandon_if_stranded(connection: Any) -> bool:
    """An asyncpg connection only works in the event loop that opened it, and closes only there."""
    if not type(connection).__module__.startswith("asyncpg"):
        return False
    if connection._loop is asyncio.get_running_loop():
        return False
    with suppress(Exception):
        connection.terminate()
    if connection._loop.is_closed():  # so it will never get round to closing the socket
        with suppress(AttributeError):
            socket, connection._transport._sock = connection._transport._sock, None
            socket.close()
    return True
