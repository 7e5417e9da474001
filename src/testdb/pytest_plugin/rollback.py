"""The rollback tier: an engine whose one connection never really commits."""

from contextlib import suppress
from typing import Any

from sqlalchemy import Engine, StaticPool

from testdb.databases.handles import Database

POOL: dict[str, Any] = {"poolclass": StaticPool, "pool_reset_on_return": None}
_RELEASE_EVERY = 50  # each open savepoint takes a lock


class Rollback:
    """Between `begin` and `end`, commit sets a savepoint and rollback returns to the latest.

    This is done in the dialect, below Session and Connection, so it holds for both alike.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._active = False
        self._savepoints = 0
        dialect: Any = engine.dialect
        self._real_rollback = dialect.do_rollback
        dialect.do_commit, dialect.do_rollback = self._commit, self._rollback

    @classmethod
    def to(cls, database: Database) -> "Rollback":
        return cls(database.engine(**POOL))

    def begin(self) -> None:
        self._active, self._savepoints = True, 0

    def end(self) -> None:
        self._active = False
        try:
            with self.engine.connect() as connection:
                self._real_rollback(connection.connection)
        except Exception:  # the test broke the connection
            self.close()

    def close(self) -> None:
        with suppress(Exception):
            self.engine.dispose()

    def _commit(self, connection: Any) -> None:
        if not self._active:  # a session that outlived its test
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
        saved = self._active and self._savepoints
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
