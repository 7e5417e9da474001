"""The rollback tier: an engine whose connections share one transaction that never commits."""

import functools
import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

from sqlalchemy import Connection, Engine, StaticPool, event
from sqlalchemy.exc import DisconnectionError

from testdb.isolation.commit_tier import CommitTier, WithDriver
from testdb.isolation.savepoints import Savepoints
from testdb.isolation.session_reuse import SessionReuse
from testdb.sql.code import statements

POOL: dict[str, Any] = {"poolclass": StaticPool, "pool_reset_on_return": None}
_QUERY = "[(] [(] [(] {SELECT|SHOW|TABLE|VALUES|WITH}"
_WRITES = "INSERT | DELETE | MERGE | INTO | UPDATE [ONLY] [schema .] table [[AS] alias] SET"
_ENDS = "{COMMIT|END|ROLLBACK|ABORT} [WORK|TRANSACTION] $"
# A transaction that has begun cannot take these, and some drivers would end it to apply them.
_CHARACTERISTICS = (
    "set_isolation_level",
    "reset_isolation_level",
    "set_readonly",
    "set_deferrable",
)


class RollbackTier(CommitTier):
    """It works in the dialect, below Session and Connection, so it holds for both alike.

    Each checkout is a transaction of its own, as far as savepoints can make it one.
    """

    def __init__(self, engine: Engine, with_driver: WithDriver = operator.call) -> None:
        super().__init__(engine, with_driver)
        self.pid = 0  # of its server session, while it has one
        self._raw: Any = None
        self._is_kept = False  # the session is an earlier test's, and waits for the next
        self._savepoints = Savepoints(self._run, self._roll_back_all)
        self._autocommitting: set[object] = set()
        self._nested: dict[tuple[object, str], int] = {}
        dialect: Any = engine.dialect
        dialect.do_begin = self._savepoints.enter
        dialect.do_commit, dialect.do_rollback = self._commit, self._rollback
        dialect.do_savepoint, dialect.do_release_savepoint = self._begin_nested, self._end_nested
        dialect.do_rollback_to_savepoint = self._roll_back_nested
        for name in _CHARACTERISTICS:
            setattr(dialect, name, lambda *_: None)
        event.listen(engine, "connect", self._on_connect)
        event.listen(engine, "before_cursor_execute", self._before_statement)
        event.listen(engine, "checkout", self._on_checkout)
        self._reuse = SessionReuse(engine, self._rows)

    def leave(self, close: Callable[[], object]) -> None:
        lost = self._savepoints.lost_work
        super().leave(close)
        self._savepoints.lost_work = lost  # all is discarded now anyway

    def take_lost_work(self) -> bool:
        lost, self._savepoints.lost_work = self._savepoints.lost_work, False
        return lost

    def restore(self) -> None:
        if self._discarders:
            lost = self._savepoints.lost_work
            super().restore()
            self._with_driver(self._savepoints.restore)
            self._savepoints.lost_work = lost

    def hold(self) -> None:
        self._with_driver(self._savepoints.hold)

    def release(self) -> None:
        self._savepoints.release()

    def close(self) -> None:
        with suppress(Exception):
            self._with_driver(self._roll_back_all)  # and so it is over before the restore looks
        with suppress(Exception):
            self._with_driver(self.engine.pool.dispose)  # the engine's would make a new pool
        self.pid, self._raw, self._is_kept = 0, None, False
        self._forget()

    def _vacate(self) -> None:
        if self._is_kept or not self._raw:  # the test never connected
            return
        with suppress(Exception):
            self._with_driver(self._keep_if_as_new)
        if self._is_kept:
            self._forget()
        else:
            self.close()

    def _keep_if_as_new(self) -> None:
        self._roll_back_all()
        self._is_kept = self._ask(self._reuse.can_keep)

    def _ask(self, question: Callable[[], bool]) -> bool:
        """In a transaction of its own. False if the session has been ended."""
        try:
            answer = question()
            self._raw.rollback()
        except (self.engine.dialect.loaded_dbapi.Error, OSError):
            return False
        return answer

    def _on_checkout(self, *_: Any) -> None:
        was_kept, self._is_kept = self._is_kept, False
        if was_kept and not self._ask(self._reuse.can_resume):
            raise DisconnectionError  # to which the pool answers with a new one
        if not self._discarders:
            self._reuse.spoil()

    def _forget(self) -> None:
        self._savepoints.forget()
        self._autocommitting.clear()
        self._nested.clear()

    def _on_connect(self, raw: Any, record: Any) -> None:
        self.pid, self._raw, self._is_kept = _backend_pid(raw), raw, False
        raw.rollback()
        self._savepoints.forget()

    def _before_statement(
        self, connection: Connection, cursor: Any, statement: str, *_: Any
    ) -> None:
        self._reuse.note(connection, statement)
        owner = connection.connection
        effect = _effect(statement)
        if effect == "ends":
            self._savepoints.forget()
            return
        if connection.get_execution_options().get("isolation_level") == "AUTOCOMMIT":
            self._autocommitting.add(owner)
            self._savepoints.commit(owner)  # the statement before this one
        elif self._autocommitting:
            self._finish_autocommits()
        self._savepoints.enter(owner, writes=effect == "writes")

    def _finish_autocommits(self) -> None:
        while self._autocommitting:
            self._savepoints.commit(self._autocommitting.pop())

    def _commit(self, owner: Any) -> None:
        if self._discarders:
            self._savepoints.commit(owner)
        else:  # a session that outlived its test
            self._savepoints.roll_back(owner)

    def _rollback(self, owner: Any) -> None:
        if not self._raw:  # SQLAlchemy is getting to know the server
            owner.rollback()
            return
        self._finish_autocommits()
        self._savepoints.roll_back(owner)

    def _begin_nested(self, connection: Connection, name: str) -> None:
        owner = connection.connection
        self._nested[owner, name] = self._savepoints.begin_nested(owner)

    def _end_nested(self, connection: Connection, name: str) -> None:
        owner = connection.connection
        self._savepoints.end_nested(owner, self._nested.pop((owner, name)))

    def _roll_back_nested(self, connection: Connection, name: str) -> None:
        owner = connection.connection
        self._savepoints.roll_back(owner, self._nested.pop((owner, name)))

    def _roll_back_all(self) -> None:
        if self._raw:
            self._raw.rollback()

    def _run(self, statement: str) -> bool:
        if not self._raw or self._is_kept:
            return False
        try:
            self._rows(statement)
        except self.engine.dialect.loaded_dbapi.Error:
            return False
        return True

    def _rows(self, statement: str) -> list[Any]:
        cursor = self._raw.cursor()
        cursor.execute(statement)
        rows = list(cursor.fetchall()) if cursor.description else []
        cursor.close()
        return rows


@functools.lru_cache(maxsize=1024)  # SQLAlchemy sends the same texts again and again
def _effect(text: str) -> Literal["ends", "reads", "writes"]:
    found = list(statements(text))
    if len(found) == 1 and found[0].match(_ENDS):
        return "ends"
    reads = all(each.match(_QUERY) and not each.search(_WRITES) for each in found)
    return "reads" if reads else "writes"


def _backend_pid(raw: Any) -> int:
    if info := getattr(raw, "info", None):  # psycopg and psycopg2 know it already
        return int(info.backend_pid)
    cursor = raw.cursor()
    cursor.execute("SELECT pg_backend_pid()")
    (pid,) = cursor.fetchone()
    cursor.close()
    return int(pid)
