"""Sends every connection to the test database, by wrapping each driver's way to connect.

This is the lowest point that all routes share: engines, `creator=`, pools, listeners, raw calls.
"""

from __future__ import annotations

import functools
import inspect
import os
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from . import context
from .patching import after_import

_LIBPQ_ADDRESS = (
    *("host", "hostaddr", "port", "user", "password", "passfile", "dbname", "service", "ssl"),
    *("gss", "krb", "require", "channel_binding", "target_session_attrs", "load_balance_hosts"),
)
_OTHER_ADDRESS = ("database", "dsn", "unix_sock", "sock", "direct_tls", "source_address")


def install() -> None:
    after_import("psycopg", _psycopg)
    after_import("psycopg2", _psycopg2)
    after_import("asyncpg.connection", _asyncpg)
    after_import("pg8000.core", _pg8000)


def without_address(parameters: dict[str, Any]) -> dict[str, Any]:
    """Keep what shapes the session, such as `options=-csearch_path=...`."""
    dropped = _LIBPQ_ADDRESS + _OTHER_ADDRESS
    return {key: value for key, value in parameters.items() if not key.startswith(dropped)}


def _libpq(parameters: dict[str, Any]) -> dict[str, Any]:
    target = context.current
    for detour in ("PGHOSTADDR", "PGSERVICE"):  # a .env file may have brought them back
        os.environ.pop(detour, None)
    redirected = {"sslmode": "prefer", **target.options, **without_address(parameters)}
    redirected.update(host=target.host, port=target.port, user=target.user)
    redirected.update(password=target.password, dbname=target.database)
    return redirected


def _psycopg(module: Any) -> None:
    def wrap(connection_class: Any) -> None:
        original = connection_class.connect.__func__

        def redirect(conninfo: str, parameters: dict[str, Any]) -> dict[str, Any]:
            try:
                return _libpq({**module.conninfo.conninfo_to_dict(conninfo), **parameters})
            except module.ProgrammingError:  # a URL with a driver in it, or a placeholder
                return _libpq(parameters)

        def connect(cls: Any, conninfo: str = "", **parameters: Any) -> Any:
            return original(cls, "", **redirect(conninfo, parameters))

        async def connect_async(cls: Any, conninfo: str = "", **parameters: Any) -> Any:
            return await original(cls, "", **redirect(conninfo, parameters))

        wrapper: Any = connect_async if inspect.iscoroutinefunction(original) else connect
        connection_class.connect = classmethod(functools.wraps(original)(wrapper))

    wrap(module.Connection)
    wrap(module.AsyncConnection)
    module.connect = module.Connection.connect


def _psycopg2(module: Any) -> None:
    original = module.connect

    @functools.wraps(original)
    def connect(
        dsn: Any = None, connection_factory: Any = None, cursor_factory: Any = None, **keywords: Any
    ) -> Any:
        with suppress(module.ProgrammingError):
            keywords = {**module.extensions.parse_dsn(dsn or ""), **keywords}
        return original(None, connection_factory, cursor_factory, **_libpq(keywords))

    module.connect = connect


def _asyncpg(module: Any) -> None:
    original = module.connect

    @functools.wraps(original)
    async def connect(dsn: str | None = None, **parameters: Any) -> Any:
        target = context.current
        in_dsn = without_address(dict(parse_qsl(urlsplit(dsn or "").query)))
        kept = without_address(parameters)
        kept["server_settings"] = {**in_dsn, **(kept.get("server_settings") or {})}
        return await original(
            host=target.host,
            port=target.port,
            user=target.user,
            password=target.password,
            database=target.database,
            ssl=target.options.get("sslmode", "prefer"),
            **kept,
        )

    module.connect = connect


def _pg8000(module: Any) -> None:
    original = module.CoreConnection.__init__

    @functools.wraps(original)
    def initialise(*arguments: Any, **keywords: Any) -> None:
        target = context.current
        given = without_address(inspect.signature(original).bind(*arguments, **keywords).arguments)
        given.update(user=target.user, password=target.password, database=target.database)
        if target.host.startswith("/"):
            given.update(host=None, unix_sock=f"{target.host}/.s.PGSQL.{target.port}")
        else:
            given.update(host=target.host, port=target.port)
        original(**given)

    module.CoreConnection.__init__ = initialise
