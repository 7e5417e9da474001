"""Lets one server session serve many runs of env.py, as it would serve one `alembic upgrade`.

Starting a session and filling its caches is half of what a small revision costs. The session is
wiped between runs, and replaced after a statement whose effect no wiping undoes.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import event
from sqlalchemy.engine import Engine
from sqlalchemy.engine.default import DefaultDialect

from ...guard import policy
from ...sql.commands import commands

# They may define a setting, load a library, or change what new sessions start with.
_LASTING = (
    "SET_CONFIG | EXTENSION | LOAD | DO | CALL | ALTER {DATABASE|ROLE|USER|SYSTEM}"
    "| SET [SESSION|LOCAL] prefix ."
)


class SharedSession:
    """Only env.py's first connection is shared, since that is always made in the same way."""

    def __init__(self) -> None:
        self._wanted = False  # by the next connection
        self._lent: Any = None
        self._idle: Any = None
        self._made_with: object = None

    @contextmanager
    def offered(self) -> Iterator[None]:
        self._wanted, self._lent = True, None
        try:
            yield
        except BaseException:
            self._lent = None
            raise
        finally:
            self._wanted = False

    def connect(self, original: Any, dialect: Any, *arguments: Any, **keywords: Any) -> Any:
        wanted, self._wanted = self._wanted, False
        if not wanted or dialect.is_async or dialect.driver not in ("psycopg", "psycopg2"):
            return original(dialect, *arguments, **keywords)
        options = {k: v for k, v in keywords.items() if k != "context"}  # new for each engine
        made_with = dialect.driver, arguments, options, policy.current and policy.current.database
        connection, self._idle = self._idle, None
        if connection and made_with != self._made_with:
            connection.close()
        if not connection or connection.closed:
            connection = original(dialect, *arguments, **keywords)
        if dialect.driver == "psycopg":
            connection.prepare_threshold = None  # it would not notice that they are wiped
        self._lent, self._made_with = connection, made_with
        return connection

    def notice(self, connection: Any, cursor: Any, statement: str, *_: Any) -> None:
        if self._lent and any(each.search(_LASTING) for each in commands(statement, routines=True)):
            self._lent = None

    def close(self, original: Any, dialect: Any, connection: Any) -> None:
        if connection is self._lent and _wipe(connection):
            self._idle, self._lent = connection, None
        else:
            original(dialect, connection)


@functools.cache
def shared() -> SharedSession:
    session = SharedSession()
    dialect: Any = DefaultDialect
    connect, close = dialect.connect, dialect.do_close
    dialect.connect = lambda *given, **named: session.connect(connect, *given, **named)
    dialect.do_close = lambda *given: session.close(close, *given)
    event.listen(Engine, "before_cursor_execute", session.notice)
    return session


def _wipe(connection: Any) -> bool:
    try:
        if hasattr(connection, "reset"):  # psycopg2
            connection.reset()
        else:
            connection.rollback()
            before, connection.autocommit = connection.autocommit, True
            connection.execute("DISCARD ALL")
            connection.autocommit = before
    except Exception:
        return False
    return True
