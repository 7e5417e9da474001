"""Runs several statements in one round trip, straight through libpq.

A restore is three short round trips, to which psycopg's cursors would add a tenth.
"""

import selectors
from collections.abc import Iterator
from dataclasses import dataclass

import psycopg
from psycopg.pq import DiagnosticField, ExecStatus
from psycopg.pq.abc import PGconn, PGresult

_SIGNALS_EVERY = 0.1  # seconds
# Unlike epoll's, these selectors need no file of their own.
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


@dataclass(slots=True)
class Answer:
    """What one statement gave."""

    _result: PGresult

    @property
    def count(self) -> int:
        return self._result.command_tuples or 0

    @property
    def row(self) -> list[str]:
        """The first, as text. A null is empty."""
        values = (self._result.get_value(0, column) for column in range(self._result.nfields))
        return [(value or b"").decode() for value in values]


def run(libpq: PGconn, script: str) -> list[Answer]:
    return list(answers(libpq, script))


def answers(libpq: PGconn, script: str) -> Iterator[Answer]:
    """Those of the statements that succeeded, and then the error of the one that did not."""
    libpq.send_query(script.encode())
    try:
        results = list(_results(libpq))
    except BaseException:  # Ctrl-C too, after which the answers would still be on their way
        libpq.finish()
        raise
    for result in results:
        if result.status == ExecStatus.FATAL_ERROR:
            raise _error(result)
        yield Answer(result)


def _results(libpq: PGconn) -> Iterator[PGresult]:
    """libpq's own loop for asynchronous commands, since its blocking one would ignore Ctrl-C."""
    while libpq.flush():
        is_ready(libpq.socket, selectors.EVENT_READ | selectors.EVENT_WRITE, _SIGNALS_EVERY)
        libpq.consume_input()
    while True:
        while libpq.is_busy():
            is_ready(libpq.socket, selectors.EVENT_READ, _SIGNALS_EVERY)
            libpq.consume_input()
        if (result := libpq.get_result()) is None:
            return
        yield result


def _error(result: PGresult) -> psycopg.Error:
    message = (result.error_field(DiagnosticField.MESSAGE_PRIMARY) or b"").decode(errors="replace")
    try:
        state = result.error_field(DiagnosticField.SQLSTATE) or b""
        return psycopg.errors.lookup(state.decode())(message)
    except KeyError:
        return psycopg.OperationalError(message)


def is_ready(socket: int, events: int, timeout: float) -> bool:
    with _Selector() as selector:
        selector.register(socket, events)
        return bool(selector.select(timeout))
