"""Gives SQLAlchemy engines the test database's URL, and a driver that is installed."""

from __future__ import annotations

import functools
import gc
import importlib.util
import sys
import weakref
from typing import Any

from . import cursors, places, policy, protected, recreating
from .drivers import without_address
from .patching import patch
from .places import Place
from .policy import BUILD, REFUSE, Policy

SYNC = ("psycopg2", "psycopg", "pg8000")
ASYNC = ("asyncpg", "psycopg")
_POSTGRESQL = ("postgresql", "postgres")
_PLACEHOLDERS = ("driver", "unset")  # the first is in every new alembic.ini
_used: weakref.WeakSet[Any] = weakref.WeakSet()  # engines, since their pools were last emptied
_meant: weakref.WeakKeyDictionary[Any, list[Place]] = weakref.WeakKeyDictionary()  # by dialect
_MOST_ABANDONED = 10  # env.py may run hundreds of times, and leave a session open each time
_abandoned = 0


def install() -> None:
    patch("sqlalchemy:create_engine", _redirecting)


def is_before_1_4() -> bool:
    return bool(sys.modules["sqlalchemy"].__version__.startswith(("1.2.", "1.3.")))


def usable(drivers: tuple[str, ...]) -> list[str]:
    import sqlalchemy

    old = sqlalchemy.__version__.startswith("1.")
    return [d for d in drivers if importlib.util.find_spec(d) and not (old and d == "psycopg")]


def meant_by(engine: Any) -> list[Place]:
    """Where an engine of a build would have led, if that is known."""
    return _meant.get(engine.dialect, [])


def forget_connections() -> None:
    """Empty a build's pools: their event loop or their database may be gone."""
    global _abandoned
    for engine in list(_used):
        _used.discard(engine)
        pool = engine.pool
        # Outside its loop an async pool cannot be emptied, or on Python 3.9 even be asked.
        if not engine.dialect.is_async and hasattr(pool, "checkedin") and pool.checkedin():
            pool.dispose()
        engine.pool = pool.recreate()
    if _abandoned >= _MOST_ABANDONED:
        _abandoned = 0
        gc.collect()


def _count_async_session(*_: Any) -> None:
    global _abandoned
    _abandoned += 1


def _redirecting(original: Any) -> Any:
    if is_before_1_4():
        return original  # its URLs are of another kind, so the drivers' patches have to do

    def create_engine(url: Any, **options: Any) -> Any:
        from sqlalchemy import event

        rules = policy.in_force()
        if not rules or (rules.mode != BUILD and not rules.development):
            return original(url, **options)
        given = _parsed(url)
        readings = _readings(given, options.get("connect_args") or {})
        development = rules.development_at(readings)
        is_async = bool(options.get("_is_async")) or _is_for_asyncio(given, sys._getframe(1))
        if rules.mode == BUILD and not _is_data_file(rules, given, readings):
            if readings:
                policy.learn(readings[0])
            if given.drivername not in _PLACEHOLDERS:
                policy.note_probes(given.drivername, *given, options.get("connect_args"))
            meant = readings or _as_written(given)
            engine = original(_redirected(rules.toward(meant), given, options, is_async), **options)
            _meant[engine.dialect] = meant
            event.listen(engine, "before_cursor_execute", _confine, retval=True)
            if engine.dialect.is_async:
                event.listen(engine, "connect", _count_async_session)
            event.listen(engine, "checkout", lambda *_: _used.add(engine))
        elif development and rules.mode != REFUSE:
            target = rules.toward(readings)
            engine = original(_redirected(target, given, options, is_async), **options)
        else:
            engine = original(url, **options)
            if development:
                event.listen(engine, "do_connect", functools.partial(_refuse, development))
        if protected.are_on(server := _readings(engine.url, {})):
            event.listen(engine, "before_cursor_execute", functools.partial(_spare, server))
        return engine

    return create_engine


def _is_for_asyncio(url: Any, caller: Any) -> bool:
    """It may also be wrapped by hand, as in `AsyncEngine(engine_from_config(...))`."""
    if caller.f_globals.get("__name__", "").startswith("sqlalchemy.ext.asyncio"):
        return True
    callers = [frame for frame in (caller, caller.f_back) if frame]
    is_wrapped = any("AsyncEngine" in frame.f_code.co_names for frame in callers)
    return is_wrapped and url.drivername.endswith(("asyncpg", "async", "aiosqlite"))


def _parsed(url: Any) -> Any:
    from sqlalchemy.engine.url import make_url
    from sqlalchemy.exc import ArgumentError

    try:
        return make_url(url) or make_url("unset://")
    except (ArgumentError, ValueError):  # None, "" or "${DATABASE_URL}"
        return make_url("unset://")


def _readings(url: Any, connect_args: dict[str, Any]) -> list[Place]:
    backend = url.drivername.partition("+")[0]
    if backend == places.SQLITE:
        return [] if url.query.get("mode") == "memory" else policy.sqlite_readings(url.database)
    if backend in _PLACEHOLDERS or not (url.database or (url.host and backend in _POSTGRESQL)):
        return []
    if backend not in _POSTGRESQL:
        return [Place(backend, url.host or "localhost", str(url.port or ""), url.database)]
    parts = {"host": url.host, "port": url.port, "dbname": url.database, "user": url.username}
    return policy.readings({**parts, **url.query, **connect_args})


def _as_written(url: Any) -> list[Place]:
    """A placeholder, or SQLite in memory, leads nowhere. Yet it tells one engine from another."""
    backend = url.drivername.partition("+")[0]
    if backend in ("unset", *_POSTGRESQL):
        return []
    return [Place(f"{backend}-placeholder", url.host or "", "", url.database or "")]


def _is_data_file(rules: Policy, url: Any, readings: list[Place]) -> bool:
    """A SQLite database that a migration reads, as opposed to one that settings fall back to."""
    if not url.drivername.startswith(places.SQLITE):
        return False
    is_read_by_a_step = policy.running and not rules.development_at(readings)
    return rules.leaves_alone(readings) or bool(is_read_by_a_step)


def _redirected(target: Policy, given: Any, options: dict[str, Any], is_async: bool) -> Any:
    """The target's URL. What only made sense for the other database is taken out of `options`."""
    from sqlalchemy.engine import URL

    backend, _, wanted = given.drivername.partition("+")
    query = without_address(dict(given.query))
    if backend not in _POSTGRESQL:
        query, wanted = {}, ""
        for option in ("connect_args", "creator", "async_creator", "module"):
            options.pop(option, None)
    elif target.mode != BUILD:  # in a build the driver sees to these
        options["connect_args"] = without_address(options.get("connect_args") or {})
    driver = _driver(wanted or given.set(drivername="postgresql").get_driver_name(), is_async)
    host = None if target.host.startswith("/") else target.host
    login = (target.user, target.password, host, target.port, target.database)
    return URL.create(f"postgresql+{driver}", *login, query)


def _driver(wanted: str, is_async: bool) -> str:
    suitable = ASYNC if is_async else SYNC
    installed = (wanted in suitable and usable((wanted,))) or usable(suitable)
    if not installed:
        purpose, package = (" for asyncio", "asyncpg") if is_async else ("", "psycopg2-binary")
        raise policy.AdviceError(
            f"the project's Python has no PostgreSQL driver{purpose}",
            f"Install one there: pip install {package}",
            "Or name the project's interpreter with the `python` setting.",
        )
    return installed[0]


def _confine(
    connection: Any, cursor: Any, statement: str, parameters: Any, *_: Any
) -> tuple[str, Any]:
    return cursors.confined(statement, connection.engine.url.database), parameters


def _refuse(development: Place, *_: Any) -> None:
    if policy.in_force():
        raise policy.refuse_development("a connection to", development)


def _spare(server: list[Place], connection: Any, cursor: Any, statement: str, *_: Any) -> None:
    if not recreating.has_stand_in(server[0]):
        protected.check_statement(server, statement)
