"""Runs several statements in one round trip, straight through libpq.

A restore is three short round trips, to which psycopg's cursors would add a tenth.
"""

from dataclasses import dataclass

import psycopg
from psycopg import generators, waiting
from psycopg.pq import ExecStatus
from psycopg.pq.abc import PGconn, PGresult

_SIGNALS_EVERY = 0.1  # seconds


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
    libpq.send_query(script.encode())
    try:
        results = waiting.wait(generators.execute(libpq), libpq.socket, _SIGNALS_EVERY)
    except BaseException:  # Ctrl-C too, after which the answers would still be on their way
        libpq.finish()
        raise
    for result in results:
        if result.status == ExecStatus.FATAL_ERROR:
            raise psycopg.errors.error_from_result(result)
    return list(map(Answer, results))
