"""Has the hazards' observer see each statement that a revision runs."""

from __future__ import annotations

from typing import Any

import sqlalchemy as sa

from ...guard import policy
from .. import context, messages, protocol
from ..hazards import Observer, session
from . import migrations

_observer: Observer


@messages.handles(protocol.WatchForHazards)
def watch(rows: dict[str, int]) -> None:
    global _observer
    _observer = Observer(rows)
    for name, listener in _LISTENERS.items():
        sa.event.listen(sa.engine.Engine, name, listener)


@messages.handles(protocol.CollectHazards)
def collect() -> list[protocol.Hazard]:
    for name, listener in _LISTENERS.items():
        sa.event.remove(sa.engine.Engine, name, listener)
    return _observer.results()


def _before(
    connection: Any, cursor: Any, statement: str, parameters: Any, _: Any, many: bool
) -> None:
    """Leaves out what is not a revision's own, such as a statement on the version table."""
    file = migrations.environment.running
    lines = [frame.f_lineno for frame in context.callers() if frame.f_code.co_filename == file]
    if lines and connection.dialect.name == "postgresql":
        place = {"revision": policy.running, "file": file, "line": lines[0]}
        driver = connection.connection
        first = parameters[0] if many and isinstance(parameters, list) else parameters
        autocommit = getattr(driver, "autocommit", False)
        _observer.before(session.through(driver), statement, place, autocommit, first)


def _after(*_: Any) -> None:
    _observer.after()


def _failed(_: Any) -> None:
    _observer.failed()


_LISTENERS: dict[str, Any] = {
    "before_cursor_execute": _before,
    "after_cursor_execute": _after,
    "handle_error": _failed,
}
