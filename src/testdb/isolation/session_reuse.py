"""Knows whether the rollback tier's server session is as good as new, and can serve another test.

A new session is half of what a short test costs. But a used one may only serve if SQLAlchemy
showed every statement that ran in it, and none of those can have left anything behind.
"""

import sys
import weakref
from collections.abc import Callable
from typing import Any, ClassVar

from sqlalchemy import Connection, Engine, event

from testdb.isolation import app_pools, session_state
from testdb.isolation.ready_sessions import libpq_variables

# Their listeners are handed the driver's own connection or cursor.
_OF_THE_POOL = ("connect", "checkout", "checkin", "reset")
_OF_THE_DIALECT = ("do_connect", "do_execute", "do_executemany", "do_execute_no_params")
_OF_A_CONNECTION = ("before_cursor_execute", "after_cursor_execute")
_DATABASE = "SELECT oid FROM pg_database WHERE datname = current_database()"


class SessionReuse:
    """Make it last, since it takes the engine's listeners so far for testdb's."""

    def __init__(self, engine: Engine, rows: Callable[[str], list[Any]]) -> None:
        """`rows` runs a statement in the session."""
        self._engine, self._rows = engine, rows
        self._defaults_then: object = None
        self._info: dict[object, object] = {}  # `Connection.info`, which lasts as the session does
        self._is_spoiled = True
        self._is_schema_known = False  # to this session
        self._harmless: dict[int, bool] = {}  # by database; DDL ends in a swap, and so another one
        self._connections: weakref.WeakSet[Connection] = weakref.WeakSet()
        self._unseen_checkouts = 0  # those of `raw_connection`
        self._watching = type("Connection", (_Watched,), {"on_raw_use": self.spoil})
        event.listen(engine, "connect", self._on_connect)
        event.listen(engine, "checkout", self._on_checkout)
        event.listen(engine, "engine_connect", self._on_connection)
        # Without `listeners`, those that a project has set on the classes would count as well.
        self._own_listeners = sum(len(each.listeners) for each in self._events(engine))

    def spoil(self) -> None:
        self._is_spoiled = True

    def note(self, connection: Connection, statement: str) -> None:
        if session_state.may_come_from(statement) or self._has_other_listeners(connection):
            self.spoil()

    def can_keep(self) -> bool:
        """As a test ends."""
        outlives_the_test = any(not each.closed for each in self._connections)
        has_info = self._info.keys() - {app_pools.STAMP}
        if self._is_spoiled or self._unseen_checkouts or outlives_the_test or has_info:
            return False
        if not self._is_schema_known:
            ((database,),) = self._rows(_DATABASE)
            if database not in self._harmless:
                self._harmless[database] = not session_state.may_come_from_the_schema(self._rows)
            self._is_schema_known = self._harmless[database]
        return self._is_schema_known

    def can_resume(self) -> bool:
        """As the next test connects."""
        self._rows("DISCARD SEQUENCES")  # forgets `currval`
        is_alike = self._defaults() == self._defaults_then
        return is_alike and not self._has_other_listeners(self._engine)

    def _defaults(self) -> object:
        """What a new session would take over as it starts."""
        return libpq_variables(), self._rows("SELECT s::text FROM pg_db_role_setting s")

    def _on_connect(self, raw: Any, record: Any) -> None:
        self._info, self._defaults_then = record.info, self._defaults()
        raw.rollback()
        self._is_spoiled, self._is_schema_known = self._has_other_listeners(self._engine), False
        self._unseen_checkouts = 0
        self._connections.clear()

    def _on_checkout(self, *_: Any) -> None:
        self._unseen_checkouts += 1

    def _on_connection(self, connection: Connection) -> None:
        self._unseen_checkouts -= 1
        self._connections.add(connection)
        connection.__class__ = self._watching

    def _has_other_listeners(self, through: Engine | Connection) -> bool:
        listeners = [listener for each in self._events(through) for listener in each]
        others = [each for each in listeners if not app_pools.is_own_listener(each)]
        return len(others) != self._own_listeners

    def _events(self, through: Engine | Connection) -> list[Any]:
        return [
            *(getattr(self._engine.pool.dispatch, name) for name in _OF_THE_POOL),
            *(getattr(self._engine.dialect.dispatch, name) for name in _OF_THE_DIALECT),
            *(getattr(through.dispatch, name) for name in _OF_A_CONNECTION),
        ]


class _Watched(Connection):
    on_raw_use: ClassVar[Callable[[], None]]

    @property
    def connection(self) -> Any:
        """The way to the driver's own connection, which SQLAlchemy and testdb take as well."""
        caller = sys._getframe().f_back
        module = caller.f_globals.get("__name__", "") if caller else ""
        if not module.startswith(("sqlalchemy.engine.", "sqlalchemy.orm.", "testdb.")):
            type(self).on_raw_use()
        return super().connection
