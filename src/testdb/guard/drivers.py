"""Sends connections to the test database, by wrapping each driver's way to connect.

This is the lowest point that all routes share: engines, `creator=`, pools, listeners, raw calls.
"""

from __future__ import annotations

import functools
import os
from contextlib import suppress
from typing import Any

from . import cursors, places, policy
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
    after_import("sqlite3.dbapi2", _sqlite3)


def without_address(parameters: dict[str, Any]) -> dict[str, Any]:
    """Keep what shapes the session, such as `options=-csearch_path=...`."""
    dropped = _LIBPQ_ADDRESS + _OTHER_ADDRESS
    return {key: value for key, value in parameters.items() if not key.startswith(dropped)}


def _target() -> policy.Policy:
    assert policy.current
    return policy.current


def _libpq(parameters: dict[str, Any]) -> dict[str, Any]:
    target = _target()
    for detour in ("PGHOSTADDR", "PGSERVICE"):  # a .env file may have brought them back
        os.environ.pop(detour, None)
    redirected = {"sslmode": "prefer", **target.options, **without_address(parameters)}
    redirected.update(host=target.host, port=target.port, user=target.user)
    redirected.update(password=target.password, dbname=target.database)
    return redirected


def _merged(parsed: dict[str, Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """Each driver takes None for "not given"."""
    return {**parsed, **{key: value for key, value in keywords.items() if value is not None}}


def _psycopg(module: Any) -> None:
    def route(
        conninfo: str, keywords: dict[str, Any]
    ) -> tuple[str, dict[str, Any], dict[str, Any]]:
        """What to connect with, and then both as one set of parameters."""
        parameters = keywords
        with suppress(module.ProgrammingError):  # a URL with a driver in it, or a placeholder
            parameters = _merged(module.conninfo.conninfo_to_dict(conninfo or ""), keywords)
        if policy.diverts(parameters):
            parameters = _libpq(parameters)
            conninfo, keywords = "", parameters
        return conninfo, keywords, parameters

    sync, asynchronous = module.Connection.connect.__func__, module.AsyncConnection.connect.__func__

    @functools.wraps(sync)
    def connect(cls: Any, conninfo: str = "", **keywords: Any) -> Any:
        conninfo, keywords, parameters = route(conninfo, keywords)
        return cursors.watched(sync(cls, conninfo, **keywords), parameters)

    @functools.wraps(asynchronous)
    async def connect_async(cls: Any, conninfo: str = "", **keywords: Any) -> Any:
        conninfo, keywords, parameters = route(conninfo, keywords)
        return cursors.watched(await asynchronous(cls, conninfo, **keywords), parameters)

    wrappers: dict[Any, Any] = {module.Connection: connect, module.AsyncConnection: connect_async}
    for connection_class, wrapper in wrappers.items():
        connection_class.connect = classmethod(wrapper)
    module.connect = module.Connection.connect


def _psycopg2(module: Any) -> None:
    original = module.connect

    @functools.wraps(original)
    def connect(
        dsn: Any = None, connection_factory: Any = None, cursor_factory: Any = None, **keywords: Any
    ) -> Any:
        parameters = keywords
        with suppress(module.ProgrammingError):
            parameters = _merged(module.extensions.parse_dsn(dsn or ""), keywords)
        if policy.diverts(parameters):
            parameters = _libpq(parameters)
            dsn, keywords = None, parameters
        connection = original(dsn, connection_factory, cursor_factory, **keywords)
        return cursors.watched(connection, parameters)

    module.connect = connect


def _asyncpg(module: Any) -> None:
    original = module.connect

    @functools.wraps(original)
    async def connect(dsn: str | None = None, **keywords: Any) -> Any:
        in_dsn = places.split_url(dsn or "")
        parameters = _merged(in_dsn, keywords)
        if not policy.diverts(parameters):
            return cursors.watched(await original(dsn, **keywords), parameters)
        target, kept = _target(), without_address(keywords)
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
        return cursors.watched(connection, {"host": target.host, "port": target.port})

    module.connect = connect


def _pg8000(module: Any) -> None:
    import inspect

    original = module.CoreConnection.__init__

    @functools.wraps(original)
    def initialise(*arguments: Any, **keywords: Any) -> None:
        given = inspect.signature(original).bind(*arguments, **keywords).arguments
        # It reads no PG* variable.
        address = {"host": given.get("host") or "localhost", "port": given.get("port") or 5432}
        address["dbname"] = given.get("database") or given.get("user")
        if given.get("unix_sock"):
            address["host"], _, address["port"] = given["unix_sock"].rpartition("/.s.PGSQL.")
        if policy.diverts(address):
            target, given = _target(), without_address(given)
            address = {"host": target.host, "port": target.port}
            given.update(user=target.user, password=target.password, database=target.database)
            if target.host.startswith("/"):
                given.update(host=None, unix_sock=f"{target.host}/.s.PGSQL.{target.port}")
            else:
                given.update(host=target.host, port=target.port)
        original(**given)
        cursors.watched(given["self"], address)

    module.CoreConnection.__init__ = initialise


def _sqlite3(module: Any) -> None:
    """Nothing can make this driver speak to PostgreSQL, so the project's own file is refused."""
    original = module.connect

    @functools.wraps(original)
    def connect(database: Any, *arguments: Any, **keywords: Any) -> Any:
        if policy.current and (own := policy.current.owned(policy.sqlite_readings(database))):
            raise policy.refuse_own("to open", own)
        return original(database, *arguments, **keywords)

    module.connect = connect
