"""Both tiers for asyncio, tied to no test's event loop.

A test, its fixtures and a test client may each run in a loop of their own. psycopg does not mind.
An asyncpg connection belongs to one loop, so it lives in ours and every call is handed over.
"""

import asyncio
import inspect
import re
from collections.abc import Awaitable, Callable
from types import SimpleNamespace
from typing import Any, TypeVar

import sqlalchemy
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession

from testdb import threads
from testdb.databases.handles import Database
from testdb.isolation.commit_tier import CommitTier
from testdb.isolation.rollback import POOL, RollbackTier

T = TypeVar("T")

_PATIENCE = 10


class AsyncTier:
    def __init__(self, database: Database, commit: bool) -> None:
        self._database = database
        self._thread = threads.Executor()
        # psycopg needs this kind on Windows. Under gevent, it only runs in the thread that made it.
        self._loop = self._thread.submit(asyncio.SelectorEventLoop).result()
        self._thread.submit(self._loop.run_forever)
        options: dict[str, Any] = {"pool_size": 5, "max_overflow": -1} if commit else dict(POOL)
        self.engine = self._make_engine(options)
        self.sync = (CommitTier if commit else RollbackTier)(
            self.engine.sync_engine, self._run_sync
        )

    def run(self, work: Awaitable[T]) -> T:
        """Await something from a synchronous fixture."""
        future = asyncio.run_coroutine_threadsafe(_await(work), self._loop)
        done = threads.Event()
        future.add_done_callback(lambda _: done.set())
        try:
            done.wait(_PATIENCE)
            return future.result(0)
        finally:
            future.cancel()

    def join(self, discard: Callable[[], Awaitable[object]]) -> None:
        self.sync.join(lambda: self.run(discard()))

    def leave(self, close: Callable[[], Awaitable[object]]) -> None:
        self.sync.leave(lambda: self.run(close()))

    def close(self) -> None:
        """After that of `sync`."""
        self.run(self._loop.shutdown_default_executor())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.submit(self._loop.close).result()
        self._thread.close()

    def _run_sync(self, work: Callable[[], object]) -> None:
        """`run_sync` is the public way to have synchronous code await, and needs no connection."""
        self.run(AsyncSession().run_sync(lambda _: work()))

    def _make_engine(self, options: dict[str, Any]) -> AsyncEngine:
        if self._database.async_driver != "asyncpg":
            return self._database.async_engine(None, **options)
        if not re.match(r"2\.0\.(1[0-5]|\d)\b", sqlalchemy.__version__):
            return self._database.async_engine(None, async_creator=self._connect, **options)
        # These releases lack that option, but each engine has its own reference to the driver.
        engine = self._database.async_engine(None, **options)
        dbapi: Any = engine.dialect.dbapi
        dbapi.asyncpg = SimpleNamespace(**vars(dbapi.asyncpg) | {"connect": self._connect})
        return engine

    async def _connect(self, **_: Any) -> Any:
        import asyncpg

        return await _handed_over(lambda: asyncpg.connect(self._database.url), self._loop)


async def _await(work: Awaitable[T]) -> T:
    return await work


async def _handed_over(call: Callable[[], Awaitable[Any]], loop: asyncio.AbstractEventLoop) -> Any:
    async def there() -> Any:
        return await call()

    return _wrap(await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(there(), loop)), loop)


def _wrap(value: Any, loop: asyncio.AbstractEventLoop) -> Any:
    stateful = (
        "asyncpg.connection",
        "asyncpg.prepared_stmt",
        "asyncpg.transaction",
        "asyncpg.cursor",
    )
    return _Remote(value, loop) if type(value).__module__ in stateful else value


class _Remote:
    """An asyncpg object that any loop can use."""

    def __init__(self, target: Any, loop: asyncio.AbstractEventLoop) -> None:
        self._target, self._loop = target, loop

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._target, name)
        if not inspect.ismethod(member):
            return member
        if name == "terminate":
            return lambda: self._loop.call_soon_threadsafe(member)

        def call(*arguments: Any, **keywords: Any) -> Any:
            result = member(*arguments, **keywords)
            if inspect.iscoroutine(result):
                return _handed_over(lambda: result, self._loop)
            return _wrap(result, self._loop)

        return call

    def __await__(self) -> Any:
        return _handed_over(lambda: self._target, self._loop).__await__()

    def __aenter__(self) -> Any:
        return self.__getattr__("__aenter__")()

    def __aexit__(self, *details: Any) -> Any:
        return self.__getattr__("__aexit__")(*details)

    def __aiter__(self) -> Any:
        return self.__getattr__("__aiter__")()

    def __anext__(self) -> Any:
        return self.__getattr__("__anext__")()
