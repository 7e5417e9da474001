"""Gives every SQLAlchemy engine the test database's URL, and a driver that is installed."""

from __future__ import annotations

import functools
import importlib.util
import sys
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from . import context, statements
from .drivers import without_address
from .patching import after_import

T = TypeVar("T")

_SYNC = ("psycopg2", "psycopg", "pg8000")
_ASYNC = ("asyncpg", "psycopg")
_engines: weakref.WeakSet[Any] = weakref.WeakSet()


def install() -> None:
    after_import("sqlalchemy.engine.create", _wrap_create_engine)


def _usable(drivers: tuple[str, ...]) -> list[str]:
    import sqlalchemy

    old = sqlalchemy.__version__.startswith("1.")
    return [d for d in drivers if importlib.util.find_spec(d) and not (old and d == "psycopg")]


def _driver(wanted: str, is_async: bool) -> str:
    usable = _usable(_ASYNC if is_async else _SYNC)
    if not usable:
        raise context.AdviceError(
            f"the project's Python has no PostgreSQL driver{' for asyncio' if is_async else ''}",
            f"Install one there: pip install {'asyncpg' if is_async else 'psycopg2-binary'}",
            "Or name the project's interpreter with the `python` setting.",
        )
    return wanted if wanted in usable else usable[0]


def _wrap_create_engine(module: Any) -> None:
    original = module.create_engine

    @functools.wraps(original)
    def create_engine(url: Any, **options: Any) -> Any:
        from sqlalchemy import event
        from sqlalchemy.engine import URL, make_url
        from sqlalchemy.exc import ArgumentError

        try:
            given = make_url(url)
        except (ArgumentError, ValueError):  # None, "" or "${DATABASE_URL}"
            given = make_url("unset://")
        backend, _, wanted = given.drivername.partition("+")
        if backend == "sqlite" and context.running:  # a migration that reads a data file
            return original(url, **options)

        target = context.current
        caller = sys._getframe(1).f_globals.get("__name__", "")
        is_async = bool(options.get("_is_async")) or caller.startswith("sqlalchemy.ext.asyncio")
        query = without_address(dict(given.query))
        if backend not in ("postgresql", "postgres"):
            query, wanted = {}, ""
            for option in ("connect_args", "creator", "async_creator", "module"):
                options.pop(option, None)
        if given.database not in (None, "", ":memory:", target.database):
            context.note("elsewhere", given.set(query={}).render_as_string())
        host = None if target.host.startswith("/") else target.host
        swapped = URL.create(
            f"postgresql+{_driver(wanted or _default(given), is_async)}",
            *(target.user, target.password, host, target.port, target.database, query),
        )
        engine = original(swapped, **options)
        event.listen(engine, "before_cursor_execute", _check_statement, retval=True)
        _engines.add(engine)
        return engine

    module.create_engine = create_engine


def _default(url: Any) -> str:
    """What a bare postgresql:// means to this SQLAlchemy."""
    return str(url.set(drivername="postgresql").get_driver_name())


def _check_statement(
    connection: Any, cursor: Any, statement: str, parameters: Any, *_: Any
) -> tuple[str, Any]:
    target = context.current
    try:
        return statements.confine(statement, target.database, target.roles), parameters
    except statements.OutOfBoundsError as error:
        raise context.refuse(str(error)) from None


def forget_connections() -> None:
    """Start each request with empty pools: their event loop or their database may be gone."""
    for engine in list(_engines):
        engine.pool = engine.pool.recreate()


def with_connection(work: Callable[[Any], T]) -> T:
    """Call `work` with a synchronous connection to the test database, and commit."""
    import asyncio

    import sqlalchemy

    def run(connection: Any) -> T:
        result = work(connection)
        if connection.in_transaction():
            connection.commit()
        return result

    if _usable(_SYNC) or not _usable(_ASYNC):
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
