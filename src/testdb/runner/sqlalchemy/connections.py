"""The runner's own connections to the database being built."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from ...guard import engines, policy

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

    if engines.is_before_1_4():
        raise policy.AdviceError(
            f"the project has SQLAlchemy {sqlalchemy.__version__}, and this needs 1.4 or later",
            "With an older one, testdb can only run an env.py that makes its own connection.",
            "Upgrade it to compare or build the models, or to give a hook a connection.",
        )
    return sqlalchemy.create_engine("unset://", poolclass=sqlalchemy.pool.NullPool, future=True)
