"""Checks the statements that a project sends, through SQLAlchemy or on a driver's own cursor."""

from __future__ import annotations

import functools
import os
import sys
import weakref
from collections.abc import Mapping
from typing import Any

from . import places, policy, statements
from .patching import after_import
from .places import Place

# The project's own databases on the server of each connection that tests have opened.
_neighbours: weakref.WeakKeyDictionary[Any, list[Place]] = weakref.WeakKeyDictionary()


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


def spare(neighbours: list[Place], statement: str) -> None:
    """A database is dropped from outside it, as a conftest does from `postgres`."""
    for name in statements.databases_changed(statement):
        for own in neighbours:
            if own.database == name:
                raise policy.refuse_own("to drop or alter", own)


def watched(connection: Any, parameters: Mapping[str, Any]) -> Any:
    """Check what is sent on a new connection, if its server has a database that it could harm."""
    if neighbours := policy.own_beside(places.of_libpq(parameters, os.environ)):
        _neighbours[connection] = neighbours
    elif not _is_shared_build():
        return connection
    _install()
    if any(kind.__module__ == "psycopg2.extensions" for kind in type(connection).__mro__):
        _subclass_cursor(connection)
    return connection


@functools.cache
def _install() -> None:
    after_import("psycopg", _psycopg)
    after_import("asyncpg.connection", lambda m: _wrap(m.Connection, "execute", "_execute"))
    after_import(
        "pg8000.core", lambda m: _wrap(m.CoreConnection, "execute_simple", "execute_unnamed")
    )


def _is_shared_build() -> bool:
    """On testdb's own server there is nobody else's database for a raw statement to reach."""
    rules = policy.current
    return rules is not None and rules.mode == policy.BUILD and rules.protected_roles is not None


def _wrap(owner: Any, *names: str) -> None:
    def wrapped(original: Any) -> Any:
        @functools.wraps(original)
        def execute(self: Any, query: Any, *arguments: Any, **keywords: Any) -> Any:
            if _is_shared_build():
                text = _text(query, self)
                checked = confined(text)
                query = query if checked == text else checked
            elif policy.current and (own := _neighbours.get(getattr(self, "connection", self))):
                spare(own, _text(query, self))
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


def _subclass_cursor(connection: Any) -> None:
    """psycopg2's cursor is written in C, so it cannot be changed in place."""
    usual = connection.cursor_factory or sys.modules["psycopg2.extensions"].cursor
    connection.cursor_factory = type(usual.__name__, (usual,), {})
    _wrap(connection.cursor_factory, "execute")
