"""The functions in `before` and `after`."""

from __future__ import annotations

import asyncio
import inspect
import os
from typing import Any

from ..guard import policy
from . import connections, loading
from .protocol import CallHook, handles


@handles(CallHook)
def call(reference: str, setting: str) -> None:
    """Call a function with what its one parameter asks for, by annotation or name."""
    function = loading.resolve(reference, setting)
    parameters = list(inspect.signature(function).parameters.values())
    wish = ""
    if parameters and parameters[0].default is inspect.Parameter.empty:
        wishes = (str(parameters[0].annotation), parameters[0].name)
        wish = next(filter(None, map(_wish, wishes)), "connection")
    policy.running = reference
    if inspect.iscoroutinefunction(function):
        asyncio.run(_call_async(function, wish))
    elif not wish:
        function()
    elif wish == "url":
        function(os.environ["DATABASE_URL"])
    elif wish == "engine":
        function(connections.engine())
    elif wish == "session":
        connections.with_connection(lambda connection: _in_session(function, connection))
    else:
        connections.with_connection(function)


def _wish(text: str) -> str | None:
    words = {"session": "session", "engine": "engine", "conn": "connection", "url": "url"}
    words |= {"dsn": "url", "str": "url"}
    return next((wish for word, wish in words.items() if word in text.lower()), None)


def _in_session(function: Any, connection: Any) -> None:
    from sqlalchemy.orm import Session

    with Session(connection) as session:
        function(session)
        session.commit()


async def _call_async(function: Any, wish: str) -> None:
    if wish in ("", "url"):
        await (function(os.environ["DATABASE_URL"]) if wish else function())
        return
    from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine

    engine = create_async_engine("unset://")
    if wish == "engine":
        await function(engine)
    else:
        async with AsyncSession(engine) if wish == "session" else engine.connect() as scope:
            await function(scope)
            await scope.commit()
    await engine.dispose()
