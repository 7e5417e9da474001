"""The functions in `before` and `after`."""

from __future__ import annotations

import asyncio
import importlib
import inspect
import os
import typing
from contextlib import closing, nullcontext, suppress
from typing import Any

from ..guard import policy
from . import loading
from .checkpoints import recording
from .messages import handles
from .protocol import CallHook
from .sqlalchemy import connections


@handles(CallHook)
def call(reference: str, setting: str) -> None:
    recorder = recording.current if setting == "before" else None
    with recorder.step() if recorder else nullcontext():
        _call(reference, setting)


def _call(reference: str, setting: str) -> None:
    """Call a function with what its one parameter asks for, by annotation or name."""
    function = loading.resolve(reference, setting)
    parameters = list(inspect.signature(function).parameters.values())
    wish, kind = "", None
    if parameters and parameters[0].default is inspect.Parameter.empty:
        wishes = (str(parameters[0].annotation), parameters[0].name)
        wish = next(filter(None, map(_wish, wishes)), "connection")
        kind = _annotated_class(function, parameters[0].annotation)
        wish = _wish_of_class(kind) or wish
    policy.running = reference
    if inspect.iscoroutinefunction(function):
        asyncio.run(_call_async(function, wish, kind))
    elif not wish:
        function()
    elif wish == "url":
        function(os.environ["DATABASE_URL"])
    elif wish == "engine":
        function(connections.engine())
    elif wish == "session":
        connections.with_connection(lambda connection: _in_session(function, connection, kind))
    elif wish == "driver":
        with importlib.import_module(_library_of(kind)).connect(os.environ["TESTDB_URL"]) as own:
            function(own)
    else:
        connections.with_connection(function)


def _wish(text: str) -> str | None:
    words = {"session": "session", "engine": "engine", "conn": "connection", "url": "url"}
    words |= {"dsn": "url", "str": "url"}
    return next((wish for word, wish in words.items() if word in text.lower()), None)


def _annotated_class(function: Any, annotation: Any) -> Any:
    """It may be text, or wrapped, as in FastAPI's `Annotated[Session, Depends(...)]`."""
    with suppress(Exception):
        if isinstance(annotation, str):
            annotation = eval(annotation, inspect.unwrap(function).__globals__)
        if hasattr(annotation, "__metadata__"):
            annotation = annotation.__origin__
        kind = typing.get_origin(annotation) or annotation
        return kind if isinstance(kind, type) else None
    return None


def _library_of(kind: Any) -> str:
    return str(kind.__module__).partition(".")[0]


def _wish_of_class(kind: Any) -> str | None:
    if kind and _library_of(kind) in ("psycopg", "psycopg2", "asyncpg"):
        return "driver"
    return "session" if _session_class(kind) else None


def _session_class(kind: Any) -> Any:
    bases = getattr(kind, "__mro__", ())
    ours = (b for b in bases if _library_of(b) == "sqlalchemy")
    return kind if any(base.__name__ in ("Session", "AsyncSession") for base in ours) else None


def _in_session(function: Any, connection: Any, kind: Any) -> None:
    from sqlalchemy.orm import Session

    with closing((_session_class(kind) or Session)(connection)) as session:
        function(session)
        session.commit()


async def _call_async(function: Any, wish: str, kind: Any) -> None:
    if wish in ("", "url"):
        await (function(os.environ["DATABASE_URL"]) if wish else function())
        return
    if wish == "driver":
        url = os.environ["TESTDB_URL"]
        if _library_of(kind) == "asyncpg":
            own = await importlib.import_module("asyncpg").connect(url)
        else:
            own = await kind.connect(url, autocommit=True)
        await function(own)
        await own.close()
        return
    from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine

    engine = create_async_engine("unset://")
    if wish == "engine":
        await function(engine)
    else:
        session = _session_class(kind) or AsyncSession
        async with session(engine) if wish == "session" else engine.connect() as scope:
            await function(scope)
            await scope.commit()
    await engine.dispose()
