"""The connection through which a database is inspected and restored."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import psycopg
from psycopg.pq import TransactionStatus

from testdb.isolation.restore import scripts
from testdb.servers.base import Endpoint
from testdb.servers.connecting import connect_to

# Whatever the template sets for its database, rows must survive the trip through text.
_SET_UP = """
    SET default_transaction_read_only = off; SET default_transaction_isolation = 'read committed';
    SET statement_timeout = 0; SET lock_timeout = '1s'; SET idle_session_timeout = 0;
    SET role = NONE; SET search_path = pg_catalog; SET row_security = off; SET jit = off;
    SET extra_float_digits = 3; SET datestyle = ISO; SET intervalstyle = postgres;
    SET timezone = UTC; SET xmloption = content; SET array_nulls = on;
    SET synchronous_commit = off; SET max_parallel_workers_per_gather = 0;
    SET plan_cache_mode = force_generic_plan; SET standard_conforming_strings = on;
    SET bytea_output = hex
"""


def array(numbers: Iterable[int]) -> str:
    """In PostgreSQL's syntax."""
    return "{" + ",".join(map(str, numbers)) + "}"


class RestoreConnection:
    def __init__(self, endpoint: Endpoint, database: str, superuser: bool) -> None:
        self._connection = connect_to(endpoint, database)
        self._connection.prepare_threshold = 1
        self._cursor = psycopg.RawCursor(self._connection)
        self.superuser = superuser
        self.version = self._connection.info.server_version // 10000
        self.run(_SET_UP)
        if superuser:  # as a replica, no trigger, rule or foreign key fires
            self.run("SET session_replication_role = replica; SET lc_messages = 'C'")

    def run(self, script: str) -> list[scripts.Answer]:
        return scripts.run(self._connection.pgconn, script)

    def answers(self, script: str) -> Iterator[scripts.Answer]:
        return scripts.answers(self._connection.pgconn, script)

    def notices(self, statement: str) -> bytes:
        """Run it, and return what the server said meanwhile."""
        said: list[bytes] = []
        libpq = self._connection.pgconn
        libpq.notice_handler = lambda notice: said.append(notice.error_message)
        try:
            self.run(statement)
        finally:
            libpq.notice_handler = None
        return b"".join(said)

    def rows(self, query: str, parameters: Sequence[object] = (), once: bool = False) -> list[Any]:
        """Names in `query` come quoted from the server's own `format`."""
        self._cursor.execute(query.encode(), parameters, prepare=not once, binary=True)
        return self._cursor.fetchall()

    def transaction(self) -> AbstractContextManager[object]:
        """Never a subtransaction, whose rows would bear another id."""
        return nullcontext() if self.in_transaction else self._connection.transaction()

    @property
    def in_transaction(self) -> bool:
        status = self._connection.pgconn.transaction_status
        return status in (TransactionStatus.INTRANS, TransactionStatus.INERROR)

    @property
    def alive(self) -> bool:
        return not self._connection.closed

    def close(self) -> None:
        self._connection.close()
