"""Gives env.py the surroundings that its own app would: a connection, or a worker thread."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from ..sqlalchemy import connections

_LENT = ("connection", "engine")


class AppContext:
    def __init__(self, config: Any) -> None:
        self._in_worker = False
        self._borrowed = ExitStack()
        config.attributes = self._attributes = _Attributes(config.attributes, self._lend)

    def run(self, run_env: Callable[[], None]) -> None:
        try:
            self._attempt(run_env)
        except Exception as error:
            if self._in_worker or "worker thread" not in str(error):
                raise
            self._in_worker = True
            self._attempt(run_env)

    def _attempt(self, run_env: Callable[[], None]) -> None:
        for name in _LENT:  # one from an earlier run would lead to another database
            self._attributes.pop(name, None)
        with self._borrowed:
            if not self._in_worker:
                run_env()
            else:
                import anyio.to_thread

                anyio.run(anyio.to_thread.run_sync, run_env)

    def _lend(self, name: str) -> Any:
        engine = connections.engine()
        if name == "engine":
            return engine
        connection = self._borrowed.enter_context(engine.connect())
        if hasattr(connection, "commit"):  # SQLAlchemy 1.3 commits by itself
            self._borrowed.push(lambda error, *_: None if error else connection.commit())
        return connection


class _Attributes(dict):  # type: ignore[type-arg]
    """`config.attributes`, for an env.py that takes it for granted that the app has filled it."""

    def __init__(self, given: dict[str, Any], lend: Callable[[str], Any]) -> None:
        super().__init__(given)
        self._lend = lend

    def __missing__(self, name: str) -> Any:
        if name not in _LENT:
            raise KeyError(name)
        self[name] = self._lend(name)
        return self[name]
