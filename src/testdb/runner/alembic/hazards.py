"""Has the hazards' observer see each statement that a revision runs."""

from __future__ import annotations

from typing import Any

import sqlalchemy as sa

from ...guard import policy
from .. import context, protocol
from ..hazards import Observer, runs_alone
from . import migrations

_observer: Observer


@protocol.handles(protocol.WatchForHazards)
def watch(rows: dict[str, int]) -> None:
    global _observer
    _observer = Observer(rows)
    if not sa.event.contains(sa.engine.Engine, "before_cursor_execute", _before):
        sa.event.listen(sa.engine.Engine, "before_cursor_execute", _before)
        sa.event.listen(sa.engine.Engine, "after_cursor_execute", _after)


@protocol.handles(protocol.CollectHazards)
def collect() -> list[protocol.Hazard]:
    return _observer.results()


def _place(connection: Any) -> dict[str, Any] | None:
    """None for a statement that is not a revision's own, such as one on the version table."""
    file = migrations.environment.running
    lines = [frame.f_lineno for frame in context.callers() if frame.f_code.co_filename == file]
    if not lines or connection.dialect.name != "postgresql":
        return None
    return {"revision": policy.running, "file": file, "line": lines[0]}


def _before(connection: Any, cursor: Any, statement: str, *_: Any) -> None:
    if _place(connection):
        if _needs_a_transaction(connection, statement):
            _query(connection, "BEGIN")  # or its locks would be gone before they could be seen
        _observer.before(lambda text: _query(connection, text), statement)


def _after(connection: Any, cursor: Any, statement: str, *_: Any) -> None:
    if place := _place(connection):
        _observer.after(lambda text: _query(connection, text), statement, place)
        if _needs_a_transaction(connection, statement):
            _query(connection, "COMMIT")


def _needs_a_transaction(connection: Any, statement: str) -> bool:
    return getattr(connection.connection, "autocommit", False) and not runs_alone(statement)


def _query(connection: Any, text: str) -> list[Any]:
    cursor = connection.connection.cursor()
    cursor.execute(text)
    rows = cursor.fetchall() if cursor.description else []
    cursor.close()
    return list(rows)
