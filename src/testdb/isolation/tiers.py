"""A worker's tiers. Each is made when first used, so that other suites never import SQLAlchemy."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from testdb.databases.handles import Database
from testdb.isolation.ready_sessions import ReadySessions

if TYPE_CHECKING:
    from sqlalchemy import Engine

    from testdb.isolation.async_tier import AsyncTier
    from testdb.isolation.commit_tier import CommitTier
    from testdb.isolation.rollback import RollbackTier


class Tiers:
    def __init__(self, database: Database, defaults: Callable[[], object]) -> None:
        self._database, self._defaults = database, defaults
        self._sync: dict[bool, CommitTier] = {}
        self._async: dict[bool, AsyncTier] = {}
        self._ready_sessions: list[ReadySessions] = []
        self.rolling_back: list[RollbackTier] = []

    def sync(self, commit: bool) -> "CommitTier":
        from testdb.isolation.commit_tier import CommitTier
        from testdb.isolation.rollback import POOL, RollbackTier

        if commit not in self._sync:
            if commit:
                self._sync[commit] = CommitTier(self._engine(max_overflow=-1))
            else:
                # It mostly keeps its session, so none is opened ahead for it.
                self._sync[commit] = tier = RollbackTier(self._database.engine(**POOL))
                self.rolling_back.append(tier)
        return self._sync[commit]

    def _engine(self, **options: Any) -> "Engine":
        from sqlalchemy import event

        engine = self._database.engine(**options)
        sessions: list[ReadySessions] = []

        def connect(dialect: Any, record: Any, arguments: Any, keywords: Any) -> Any:
            if not sessions:
                fresh = partial(dialect.loaded_dbapi.connect, *arguments, **keywords)
                sessions.append(ReadySessions(fresh, self._defaults))
                self._ready_sessions += sessions
            return sessions[0].take()

        if engine.driver != "pg8000":
            event.listen(engine, "do_connect", connect)
        return engine

    def asynchronous(self, commit: bool) -> "AsyncTier":
        from testdb.isolation.async_tier import AsyncTier
        from testdb.isolation.rollback import RollbackTier

        if commit not in self._async:
            self._async[commit] = tier = AsyncTier(self._database, commit)
            if isinstance(tier.sync, RollbackTier):
                self.rolling_back.append(tier.sync)
        return self._async[commit]

    def all(self) -> list["CommitTier"]:
        return [*self._sync.values(), *(tier.sync for tier in self._async.values())]

    def sessions(self) -> list[int]:
        """Those of the server whose transaction will not end before the test does."""
        return [tier.pid for tier in self.rolling_back if tier.pid]

    def close(self) -> None:
        for sessions in self._ready_sessions:
            sessions.close()
        for tier in self.all():
            tier.close()
        for asynchronous in self._async.values():
            asynchronous.close()
