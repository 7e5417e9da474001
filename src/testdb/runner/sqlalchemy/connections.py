"""The runner's own connections to the database being built."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from ...guard import engines
from .. import context

T = TypeVar("T")


def with_connection(work: Callable[[Any], T]) -> T:
    """Call `work` with a synchronous connection to the test database, and commit."""
    import asyncio

    import sqlalchemy

    def run(connection: Any) -> T:
        result = work(connection)
        if connection.in_transaction():
            connection.commit()
        return result

    if engines.is_before_1_4():
        with engine().begin() as connection:
            connection.exec_driver_sql = connection.execute
            return work(connection)
    if engines.usable(engines.SYNC) or not engines.usable(engines.ASYNC):
        with engine().connect() as connection:
            return run(connection)

    async def run_async() -> T:
        from sqlalchemy.ext.asyncio import create_async_engine

        pool = sqlalchemy.pool.NullPool
        async with create_async_engine("unset://", poolclass=pool).connect() as connection:
            return await connection.run_sync(run)

    return asyncio.run(run_async())


def engine() -> Any:
    import sqlalchemy

    if engines.is_before_1_4():  # whose `create_engine` the guard leaves as it is
        build, driver = context.build(), engines.usable(engines.SYNC)[0]
        login = (build.user, build.password, build.host, build.port, build.database)
        url = sqlalchemy.engine.url.URL(f"postgresql+{driver}", *login)  # type: ignore[call-arg]
        return sqlalchemy.create_engine(url, poolclass=sqlalchemy.pool.NullPool)
    return sqlalchemy.create_engine("unset://", poolclass=sqlalchemy.pool.NullPool, future=True)
