"""The maintenance connection, and the advisory locks that say who is alive and who may build."""

import hashlib
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import psycopg
from psycopg import sql

from testdb import clock, threads
from testdb.errors import ServerError, redact
from testdb.progress import log
from testdb.servers.base import Endpoint
from testdb.servers.connecting import Connection, connect_for_maintenance

Query = str | sql.SQL | sql.Composed

_SET_UP = """
    SET statement_timeout = 0; SET lock_timeout = 0; SET idle_session_timeout = 0;
    SET idle_in_transaction_session_timeout = 0; SET synchronous_commit = local;
    SET tcp_keepalives_idle = 60; SET search_path = pg_catalog;
    SET default_transaction_isolation = 'read committed'
"""
_FACTS = """
    SELECT rolsuper, rolcreatedb, current_setting('fsync') = 'on',
           pg_is_in_recovery(), current_setting('transaction_read_only') = 'on'
    FROM pg_roles WHERE rolname = current_user
"""
# pg_locks spans the whole server, so this sees holders in any database.
_HOLDERS = """
    SELECT classid::bigint << 32 | objid::bigint, coalesce(application_name, '')
    FROM pg_locks LEFT JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND objsubid = 1 AND granted
"""


class StatementError(ServerError):
    """The server refused one of testdb's own statements."""

    sqlstate = ""


def lock_key(*parts: str) -> int:
    return int.from_bytes(hashlib.sha256("\0".join(("testdb", *parts)).encode()).digest()[:8]) >> 1


def template_lock(name: str) -> int:
    """Pinned by whoever uses the template or checkpoint, so that clean-up leaves it."""
    return lock_key("template", name)


class AdminConnection:
    """While its connection is open it holds the lock `owner`, and what it owns is not stale."""

    def __init__(self, endpoint: Endpoint, wait: float = 5) -> None:
        self.endpoint = endpoint
        self.owner = f"{secrets.randbits(63):016x}"
        # psycopg's lock may date from before gevent's patches, and would then stop every greenlet.
        self._turn = threads.Lock()
        self._shared = {int(self.owner, 16)}
        self._connection = connect_for_maintenance(endpoint, wait)
        try:
            self.version = self._connection.info.server_version
            self._check_server()
        except BaseException:
            self.close()
            raise

    def _check_server(self) -> None:
        address, place = self.endpoint.address, self.endpoint.address.place
        if self.version < 140000:
            raise ServerError(
                f"the server at {place} is PostgreSQL {self.version // 10000}",
                "testdb needs 14 or later. Let it start its own: testdb --server local up",
            )
        if not self.endpoint.private and self._is_pooled():
            raise ServerError(
                f"{place} is a connection pooler in transaction mode",
                "testdb needs sessions of its own: advisory locks tell it which runs are alive.",
                "Give it the address of PostgreSQL itself.",
            )
        self.superuser, createdb, self.durable, standby, read_only = self.rows(_FACTS)[0]
        if standby or read_only:
            raise ServerError(
                f"the server at {place} is {'a read-only standby' if standby else 'read-only'}",
                "No database can be created there.",
                "Use a primary that is meant for tests, or: testdb --server local up",
            )
        if not self.superuser and not createdb:
            raise ServerError(
                f'cannot create databases on {place} as "{address.user}"',
                "The role lacks the CREATEDB privilege.",
                f"Ask an administrator to run: ALTER ROLE "
                f"{sql.Identifier(address.user).as_string()} CREATEDB;",
                "Or let testdb start its own server: testdb --server local up",
            )
        self._set_up()

    def _is_pooled(self) -> bool:
        """A pooler invents the pid that it announces; one in transaction mode also shares it."""
        mine = {self.value("SELECT pg_backend_pid()")}
        if mine == {self._connection.info.backend_pid}:
            return False
        with connect_for_maintenance(self.endpoint, 0) as other:
            for _ in range(4):
                theirs = other.execute("SELECT pg_backend_pid()").fetchall()[0][0]
                mine.add(self.value("SELECT pg_backend_pid()"))
                if theirs in mine or len(mine) > 1:
                    return True
        return False

    def _set_up(self) -> None:
        self._connection.prepare_threshold = 5  # no pooler is in the way, as is known by now
        locks = "".join(f"; SELECT pg_advisory_lock_shared({key})" for key in self._shared)
        self.rows(_SET_UP + locks)

    def revive(self) -> None:
        """Connect again if the connection was cut, by a test or a restart."""
        try:
            with self._turn:
                self._connection.execute("")
        except psycopg.Error:
            self._connection.close()
            self._connection = connect_for_maintenance(self.endpoint, 5)
            self._set_up()

    def close(self) -> None:
        self._connection.close()

    def rows(self, query: Query, parameters: Sequence[object] | None = None) -> list[Any]:
        try:
            with self._turn:
                cursor = self._connection.execute(query, parameters)
            return cursor.fetchall() if cursor.description else []
        except psycopg.Error as error:
            raise explain_statement(error, self.endpoint, self._connection) from error

    def value(self, query: Query, parameters: Sequence[object] | None = None) -> Any:
        return self.rows(query, parameters)[0][0]

    def together(self, statements: Sequence[sql.Composed]) -> None:
        """One round trip and one transaction."""
        if statements:
            self.rows(sql.SQL("; ").join(statements))

    def verifier(self, role: str, password: str) -> str:
        """A password as the server stores it, so that the plain one stays out of its log."""
        encrypt = self._connection.pgconn.encrypt_password
        return encrypt(password.encode(), role.encode(), b"scram-sha-256").decode()

    def now(self) -> float:
        return float(self.value("SELECT extract(epoch FROM clock_timestamp())"))

    def holders(self) -> dict[int, str]:
        """Each advisory lock that is held, and by whom."""
        return dict(self.rows(_HOLDERS))

    @contextmanager
    def lock(self, key: int, doing: str, timeout: float = 0) -> Iterator[None]:
        """Wait for whoever else is `doing` this, and say who that is."""
        started, report_at = clock.now(), 0.5
        while not self.value("SELECT pg_try_advisory_lock(%s)", [key]):
            waited = clock.now() - started
            if waited > report_at or 0 < timeout < waited:
                holder = self.holders().get(key) or "another process"
                if 0 < timeout < waited:
                    raise ServerError(
                        f"timed out after {timeout:g} s, waiting for {holder}",
                        f"It is {doing}. End it if it hangs, or raise the `timeout` setting.",
                    )
                log.info("waiting for %s, which is %s", holder, doing)
                report_at += 15
            clock.sleep(min(0.01 + waited / 20, 0.2))
        try:
            yield
        finally:
            self.unlock(key)

    def try_lock(self, key: int) -> bool:
        """Take a lock that nobody holds or pins, this process included."""
        return key not in self._shared and self.value("SELECT pg_try_advisory_lock(%s)", [key])

    def unlock(self, key: int) -> None:
        with suppress(ServerError):  # a lost connection has lost its locks too
            self.rows("SELECT pg_advisory_unlock(%s)", [key])

    @contextmanager
    def pinned(self, key: int) -> Iterator[None]:
        self.rows("SELECT pg_advisory_lock_shared(%s)", [key])
        try:
            yield
        finally:
            with suppress(ServerError):
                self.rows("SELECT pg_advisory_unlock_shared(%s)", [key])

    def pin(self, key: int) -> None:
        """Hold a shared lock from now on."""
        if key not in self._shared:
            self.rows("SELECT pg_advisory_lock_shared(%s)", [key])
            self._shared.add(key)


def explain_statement(
    error: psycopg.Error, endpoint: Endpoint, connection: Connection | None = None
) -> StatementError:
    address = endpoint.address
    cause = redact(error.diag.message_primary or str(error), address.password)
    lines = [cause, error.diag.message_detail or ""]
    if error.sqlstate == "53100" or "No space left" in cause:
        failure = StatementError(
            f"the server at {address.place} is out of room",
            *lines,
            'Free some with `testdb drop --all` or `testdb down`, or set storage = "disk".',
        )
    elif (connection and connection.broken) or (error.sqlstate or "57P").startswith("57P"):
        failure = StatementError(
            f"lost the connection to the server at {address.place}",
            *lines,
            "It stopped, crashed or ran out of room. Run the command again.",
        )
    else:
        advice = error.diag.message_hint or "`testdb doctor` checks the server and the role."
        failure = StatementError(f"the server at {address.place} refused", *lines, advice)
    failure.sqlstate = error.sqlstate or ""
    return failure
