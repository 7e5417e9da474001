"""Lets the app's SQLAlchemy pools get over connections that testdb had to cut."""

import sys
from typing import Any

_DRIVERS = ("psycopg", "asyncpg", "pg8000", "sqlalchemy.dialects.postgresql")
_generation = 0


def renew_connections() -> None:
    """From now on, each pooled PostgreSQL connection is replaced at its next checkout."""
    global _generation
    if "sqlalchemy" not in sys.modules:
        return
    if not _generation:
        from sqlalchemy import Pool, event

        event.listen(Pool, "connect", _stamp)
        event.listen(Pool, "checkout", _check)
    _generation += 1


def _stamp(connection: Any, record: Any) -> None:
    record.info["testdb_generation"] = _generation


def _check(connection: Any, record: Any, proxy: Any) -> None:
    from sqlalchemy.exc import DisconnectionError

    # Never another kind: an in-memory SQLite database would be lost with its connection.
    is_postgres = any(kind.__module__.startswith(_DRIVERS) for kind in type(connection).__mro__)
    if is_postgres and record.info.get("testdb_generation") != _generation:
        raise DisconnectionError("testdb has replaced the database")
