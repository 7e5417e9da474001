"""Sends connections to the test database, by wrapping each driver's way to connect.

This is the lowest point that all routes share: engines, `creator=`, pools, listeners, raw calls.
"""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from typing import Any

from . import cursors, places, policy
from .patching import patch
from .policy import Policy
from .routing import Route

_LIBPQ_ADDRESS = (
    *("host", "hostaddr", "port", "user", "password", "passfile", "dbname", "service", "ssl"),
    *("gss", "krb", "require", "channel_binding", "target_session_attrs", "load_balance_hosts"),
)
_OTHER_ADDRESS = ("database", "dsn", "unix_sock", "sock", "direct_tls", "source_address")


def install() -> None:
    patch("psycopg:Connection.connect", _psycopg)
    patch("psycopg:AsyncConnection.connect", _psycopg_async)
    patch("psycopg:connect", lambda _: sys.modules["psycopg"].Connection.connect)
    patch("psycopg2:connect", _psycopg2)
    patch("asyncpg:connect", _asyncpg)
    patch("pg8000.core:CoreConnection.__init__", _pg8000)
    patch("sqlite3:connect", _sqlite3)


def without_address(parameters: dict[str, Any]) -> dict[str, Any]:
    """Keep what shapes the session, such as `options=-csearch_path=...`."""
    dropped = _LIBPQ_ADDRESS + _OTHER_ADDRESS
    return {key: value for key, value in parameters.items() if not key.startswith(dropped)}


def _libpq(target: Policy | None, parameters: dict[str, Any]) -> dict[str, Any]:
    assert target
    for detour in ("PGHOSTADDR", "PGSERVICE"):  # a .env file may have brought them back
        os.environ.pop(detour, None)
    redirected = {"sslmode": "prefer", **target.options, **without_address(parameters)}
    redirected.update(host=target.host, port=target.port, user=target.user)
    redirected.update(password=target.password, dbname=target.database)
    return redirected


def _merged(parsed: dict[str, Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """Each driver takes None for "not given"."""
    return {**parsed, **{key: value for key, value in keywords.items() if value is not None}}


def _of_psycopg(conninfo: str, keywords: dict[str, Any]) -> dict[str, Any]:
    psycopg = sys.modules["psycopg"]
    with suppress(psycopg.ProgrammingError):  # a URL with a driver in it, or a placeholder
        return _merged(psycopg.conninfo.conninfo_to_dict(conninfo or ""), keywords)
    return keywords


def _psycopg(original: Any) -> Any:
    def connect(cls: Any, conninfo: str = "", **keywords: Any) -> Any:
        parameters = _of_psycopg(conninfo, keywords)
        route = Route(parameters)
        if not route.target:
            with route:
                return cursors.watched(original(cls, conninfo, **keywords), parameters)
        parameters = _libpq(route.target, parameters)
        return cursors.watched(original(cls, "", **parameters), parameters, route)

    return connect


def _psycopg_async(original: Any) -> Any:
    async def connect(cls: Any, conninfo: str = "", **keywords: Any) -> Any:
        parameters = _of_psycopg(conninfo, keywords)
        route = Route(parameters)
        if not route.target:
            with route:
                return cursors.watched(await original(cls, conninfo, **keywords), parameters)
        parameters = _libpq(route.target, parameters)
        return cursors.watched(await original(cls, "", **parameters), parameters, route)

    return connect


def _psycopg2(original: Any) -> Any:
    psycopg2 = sys.modules["psycopg2"]

    def connect(
        dsn: Any = None, connection_factory: Any = None, cursor_factory: Any = None, **keywords: Any
    ) -> Any:
        parameters = keywords
        with suppress(psycopg2.ProgrammingError):
            parameters = _merged(psycopg2.extensions.parse_dsn(dsn or ""), keywords)
        factories, route = (connection_factory, cursor_factory), Route(parameters)
        if not route.target:
            with route:
                return cursors.watched(original(dsn, *factories, **keywords), parameters)
        parameters = _libpq(route.target, parameters)
        return cursors.watched(original(None, *factories, **parameters), parameters, route)

    return connect


def _asyncpg(original: Any) -> Any:
    async def connect(dsn: str | None = None, **keywords: Any) -> Any:
        in_dsn = places.split_url(dsn or "")
        parameters = _merged(in_dsn, keywords)
        route = Route(parameters)
        if not route.target:
            with route:
                return cursors.watched(await original(dsn, **keywords), parameters)
        target = route.target
        assert target
        kept = without_address(keywords)
        kept["server_settings"] = {**without_address(in_dsn), **(kept.get("server_settings") or {})}
        connection = await original(
            host=target.host,
            port=target.port,
            user=target.user,
            password=target.password,
            database=target.database,
            ssl=target.options.get("sslmode", "prefer"),
            **kept,
        )
        return cursors.watched(connection, {"host": target.host, "port": target.port}, route)

    return connect


def _pg8000(original: Any) -> Any:
    import inspect

    def initialise(*arguments: Any, **keywords: Any) -> None:
        given = inspect.signature(original).bind(*arguments, **keywords).arguments
        # It reads no PG* variable.
        address = {"host": given.get("host") or "localhost", "port": given.get("port") or 5432}
        address["dbname"] = given.get("database") or given.get("user")
        if given.get("unix_sock"):
            address["host"], _, address["port"] = given["unix_sock"].rpartition("/.s.PGSQL.")
        route = Route(address)
        if not route.target:
            with route:
                original(**given)
        if target := route.target:
            given = without_address(given)
            address = {"host": target.host, "port": target.port}
            given.update(user=target.user, password=target.password, database=target.database)
            if target.host.startswith("/"):
                given.update(host=None, unix_sock=f"{target.host}/.s.PGSQL.{target.port}")
            else:
                given.update(host=target.host, port=target.port)
            original(**given)
        cursors.watched(given["self"], address, route)

    return initialise


def _sqlite3(original: Any) -> Any:
    """Nothing can make this driver speak to PostgreSQL, so the development file is refused."""

    def connect(database: Any, *arguments: Any, **keywords: Any) -> Any:
        rules = policy.in_force()
        if rules and (file := rules.development_at(policy.sqlite_readings(database))):
            raise policy.refuse_development("to open", file)
        return original(database, *arguments, **keywords)

    return connect
