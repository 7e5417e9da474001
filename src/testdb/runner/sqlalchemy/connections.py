"""The runner's own connections to the database being built."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from ...guard import engines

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

    return sqlalchemy.create_engine("unset://", poolclass=sqlalchemy.pool.NullPool, future=True)
