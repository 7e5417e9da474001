"""The rollback tier: an engine whose one connection never really commits."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sqlalchemy import Engine, StaticPool

from testdb.databases.handles import Database

POOL: dict[str, Any] = {"poolclass": StaticPool, "pool_reset_on_return": None}
_RELEASE_EVERY = 50  # each open savepoint takes a lock


class Rollback:
    """While it has users, commit sets a savepoint and rollback returns to the latest.

    This is done in the dialect, below Session and Connection, so it holds for both alike.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._users = self._savepoints = 0
        dialect: Any = engine.dialect
        self._real_rollback = dialect.do_rollback
        dialect.do_commit, dialect.do_rollback = self._commit, self._rollback

    @classmethod
    def to(cls, database: Database) -> "Rollback":
        return cls(database.engine(**POOL))

    def join(self) -> None:
        """A fixture is about to use the transaction."""
        self._users += 1

    def leave(self, close: Callable[[], object]) -> None:
        """The last fixture to leave takes the transaction with it."""
        self._users -= 1
        with suppress(Exception):  # a test may have broken it
            close()
        if self._users:
            return
        self._savepoints = 0
        try:
            pooled = self.engine.raw_connection()
            self._real_rollback(pooled)
            pooled.close()
        except Exception:
            self.close()

    def close(self) -> None:
        with suppress(Exception):
            self.engine.dispose()

    def _commit(self, connection: Any) -> None:
        if not self._users:  # a session that outlived its test
            self._real_rollback(connection)
            return
        if not self._run(connection, [f"SAVEPOINT testdb_{self._savepoints + 1}"]):
            self._rollback(connection)  # as COMMIT does in a transaction that has failed
            return
        self._savepoints += 1
        if self._savepoints > _RELEASE_EVERY:
            if self._run(connection, ["RELEASE testdb_1", "SAVEPOINT testdb_1"]):
                self._savepoints = 1
            else:
                self._rollback(connection)

    def _rollback(self, connection: Any) -> None:
        saved = self._users and self._savepoints
        if not saved or not self._run(connection, [f"ROLLBACK TO testdb_{self._savepoints}"]):
            self._savepoints = 0
            self._real_rollback(connection)

    def _run(self, connection: Any, statements: list[str]) -> bool:
        """False if the transaction has failed, or a raw COMMIT has taken the savepoints."""
        try:
            cursor = connection.cursor()
            for statement in statements:
                cursor.execute(statement)
            cursor.close()
        except self.engine.dialect.loaded_dbapi.Error:
            return False
        return True
