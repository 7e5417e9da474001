"""Checks the statements that a build sends, through SQLAlchemy or on a driver's own cursor."""

from __future__ import annotations

import functools
from typing import Any

from . import policy, statements
from .patching import after_import


def confined(statement: str) -> str:
    rules = policy.current
    if not rules:
        return statement
    for role in statements.roles_created(statement):
        policy.note("role", role)
    try:
        return statements.confine(
            statement, rules.database, rules.reused_roles, rules.protected_roles
        )
    except statements.OutOfBoundsError as error:
        raise policy.refuse(*error.args) from None


def install() -> None:
    after_import("psycopg", _psycopg)
    after_import("psycopg2", _psycopg2)
    after_import("asyncpg.connection", lambda m: _wrap(m.Connection, "execute", "_execute"))
    after_import(
        "pg8000.core", lambda m: _wrap(m.CoreConnection, "execute_simple", "execute_unnamed")
    )


def _is_shared() -> bool:
    """On testdb's own server there is nobody else's database for a raw statement to reach."""
    return policy.current is not None and policy.current.protected_roles is not None


def _wrap(owner: Any, *names: str) -> None:
    def wrapped(original: Any) -> Any:
        @functools.wraps(original)
        def execute(self: Any, query: Any, *arguments: Any, **keywords: Any) -> Any:
            if _is_shared():
                text = _text(query, self)
                checked = confined(text)
                query = query if checked == text else checked
            return original(self, query, *arguments, **keywords)

        return execute

    for name in names:
        if hasattr(owner, name):
            setattr(owner, name, wrapped(getattr(owner, name)))


def _text(query: Any, cursor: Any) -> str:
    if hasattr(query, "as_string"):
        return str(query.as_string(cursor))
    return query.decode(errors="replace") if isinstance(query, bytes) else str(query)


def _psycopg(module: Any) -> None:
    for cursor in (module.Cursor, module.AsyncCursor):
        _wrap(cursor, "execute")


def _psycopg2(module: Any) -> None:
    """Its cursor is written in C, so connections get a subclass of it."""
    original = module.connect

    @functools.wraps(original)
    def connect(*arguments: Any, **keywords: Any) -> Any:
        connection = original(*arguments, **keywords)
        if _is_shared():
            usual = connection.cursor_factory or module.extensions.cursor
            connection.cursor_factory = type(usual.__name__, (usual,), {})
            _wrap(connection.cursor_factory, "execute")
        return connection

    module.connect = connect
