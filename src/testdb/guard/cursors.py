"""Checks the statements that a project sends, through SQLAlchemy or on a driver's own cursor."""

from __future__ import annotations

import os
import sys
import weakref
from collections.abc import Callable, Mapping
from typing import Any

from . import patches, places, policy, protected, recreating, statements
from .patching import patch
from .places import Place
from .routing import Route

# The server of each connection that tests have opened, if it has protected databases.
_servers: weakref.WeakKeyDictionary[Any, list[Place]] = weakref.WeakKeyDictionary()
# For a connection to testdb's server in place of a development server: that one.
_meant: weakref.WeakKeyDictionary[Any, Place] = weakref.WeakKeyDictionary()
observers: list[Callable[[str], None]] = []  # each is told of every statement


def confined(statement: str, sent_to: str | None = None) -> str:
    """`sent_to` is the database of its connection, where that is known."""
    rules = policy.current
    if not rules:
        return statement
    for role in statements.roles_created(statement):
        policy.note("role", role)
    meant = [*statements.databases_changed(statement), sent_to] if rules.further else []
    own = [rules.database, *(each.database for each in rules.further)]
    database = next((name for name in meant if name and name in own), rules.database)
    try:
        return statements.confine(statement, database, rules.reused_roles, rules.protected_roles)
    except statements.OutOfBoundsError as error:
        raise policy.refuse(*error.args) from None


def watched(connection: Any, parameters: Mapping[str, Any], route: Route | None = None) -> Any:
    """Check what is sent on a new connection, if its server has a database that it could harm."""
    if route and route.stands_in_for:
        _meant[connection] = route.stands_in_for
    elif protected.are_on(server := places.of_libpq(parameters, os.environ)):
        _servers[connection] = server
    elif not _is_shared_build() and not observers:
        return connection
    for name in patches.STATEMENTS:
        patch(name, _checking)
    if any(kind.__module__ == "psycopg2.extensions" for kind in type(connection).__mro__):
        _subclass_cursor(connection)
    return connection


def _is_shared_build() -> bool:
    """On testdb's own server there is nobody else's database for a raw statement to reach."""
    rules = policy.current
    return rules is not None and rules.mode == policy.BUILD and not rules.is_on_private_server


def _checking(original: Any) -> Any:
    def execute(self: Any, query: Any, *arguments: Any, **keywords: Any) -> Any:
        for observe in observers:
            observe(_text(query, self))
        if _is_shared_build():
            text = _text(query, self)
            info = getattr(getattr(self, "connection", None), "info", None)
            checked = confined(text, getattr(info, "dbname", None))
            query = query if checked == text else checked
        elif meant := _meant.get(getattr(self, "connection", self)):
            text = _text(query, self)
            renamed = recreating.renamed(text, meant)
            query = query if renamed == text else renamed
        elif server := _servers.get(getattr(self, "connection", self)):
            protected.check_statement(server, _text(query, self))
        return original(self, query, *arguments, **keywords)

    return execute


def _text(query: Any, cursor: Any) -> str:
    if hasattr(query, "as_string"):
        return str(query.as_string(cursor))
    return query.decode(errors="replace") if isinstance(query, bytes) else str(query)


def _subclass_cursor(connection: Any) -> None:
    """psycopg2's cursor is written in C, so it cannot be changed in place."""
    usual = connection.cursor_factory or sys.modules["psycopg2.extensions"].cursor
    checked = {name: _checking(getattr(usual, name)) for name in ("execute", "executemany")}
    connection.cursor_factory = type(usual.__name__, (usual,), checked)
