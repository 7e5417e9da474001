"""Where a connection leads, with no user or password, and whether two spellings are one place."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

POSTGRESQL, SQLITE = "postgresql", "sqlite"
_THIS_MACHINE = "this machine"
_LONGEST_NAME = 63  # bytes
_TEST = r"test(?:s|ing)?"
_WORKER = r"(?:[_-](?:gw\d+|master))?"  # pytest-xdist's `worker_id`
_NAMED_FOR_TESTS = re.compile(rf"{_TEST}[_-](.+?){_WORKER}|(.+?)[_-]?{_TEST}{_WORKER}")


class Place(NamedTuple):
    """A database on a server, or for SQLite a file."""

    scheme: str
    host: str
    port: str
    database: str

    def __str__(self) -> str:
        if self.scheme == SQLITE:
            return f"sqlite:///{self.database}"
        host = f"[{self.host}]" if ":" in self.host else _quote(self.host)
        port = f":{self.port}" if self.port else ""
        return f"{self.scheme}://{host}{port}/{_quote(self.database)}"

    def is_same(self, other: Place) -> bool:
        return self.database == other.database and self.is_same_server(other)

    def is_same_server(self, other: Place) -> bool:
        if (self.scheme, self.port) != (other.scheme, other.port):
            return False
        return self.host == other.host or bool(_machines(self.host) & _machines(other.host))


def _quote(text: str) -> str:
    return quote(text, safe="", errors="surrogateescape")


def name_beside(main: str, further: str, is_taken: bool = False) -> str:
    """That of a further test database. One that is cut short ends in a digest of the whole."""
    name = f"{main}_{further}".encode()
    if not is_taken and len(name) <= _LONGEST_NAME:
        return name.decode()
    import hashlib

    start = name[: _LONGEST_NAME - 9].decode(errors="ignore")
    return f"{start}_{hashlib.sha256(name).hexdigest()[:8]}"


def without_test(name: str) -> str | None:
    """The name that this one was made from, as `shop_test` is from `shop`."""
    found = _NAMED_FOR_TESTS.fullmatch(name)
    return (found[1] or found[2]) if found else None


def parse(text: str) -> Place:
    """The inverse of `str`."""
    scheme, _, rest = text.partition("://")
    if scheme == SQLITE:
        return Place(SQLITE, "", "", rest[1:])
    parts = split_url(text)
    return Place(scheme, parts.get("host", ""), parts.get("port", ""), parts.get("dbname", ""))


def split_url(url: str) -> dict[str, str]:
    """A URL's host, port, dbname and options, under libpq's names. The login is left out."""
    rest = url.partition("://")[2]
    # A password may hold a raw `/` or `?`, and an option a raw `@`.
    head, _, query = rest.partition("?")
    is_server = re.fullmatch(r"(.*@)?(\[.*\]|[^:]*)(:\d*)?(,.*)?(/.*)?", head)
    if "@" in query and not (is_server and "=" in query.partition("@")[0]):
        head, _, query = rest.rpartition("@")[2].partition("?")
    servers, _, database = head.rpartition("@")[2].partition("/")
    hosts, ports = [], []
    for server in servers.split(","):
        host, colon, port = server.rpartition(":")
        if not colon or "]" in port:
            host, port = server, ""
        hosts.append(unquote(host.strip("[]")))
        ports.append(port)
    parts = {"host": ",".join(hosts), "port": ",".join(ports), "dbname": unquote(database)}
    for pair in query.split("&"):
        name, _, value = pair.partition("=")
        parts[unquote(name)] = unquote(value)
    return {name: value for name, value in parts.items() if value.strip(",")}


def of_libpq(parameters: Mapping[str, Any], variables: Mapping[str, str]) -> list[Place]:
    """Each place that libpq might try with these parameters and these PG* variables."""
    given = {name: _text(value) for name, value in parameters.items() if value}
    service = given.get("service") or variables.get("PGSERVICE")
    if service:
        given = {**_service(service), **given}

    def setting(name: str, variable: str) -> str:
        return given.get(name) or variables.get(variable, "")

    hosts = (setting("hostaddr", "PGHOSTADDR") or setting("host", "PGHOST")).split(",")
    ports = setting("port", "PGPORT").split(",")
    database = given.get("database") or setting("dbname", "PGDATABASE") or setting("user", "PGUSER")
    places = []
    for index, host in enumerate(hosts):
        port = ports[min(index, len(ports) - 1)]
        if host.count(":") == 1:  # SQLAlchemy's ?host=name:port
            host, _, port = host.partition(":")
        host = host if host.startswith("/") else host.lower()
        places.append(Place(POSTGRESQL, host or "localhost", port or "5432", database))
    return places


def of_sqlite(name: Any, folder: str) -> Place | None:
    """None for a database in memory."""
    path = os.fsdecode(name or "")
    if path.startswith("file:"):
        path, _, options = unquote(path.removeprefix("file:")).partition("?")
        if "mode=memory" in options:
            return None
    if path in ("", ":memory:"):
        return None
    return Place(SQLITE, "", "", os.path.realpath(os.path.join(folder, path)))


def _text(value: Any) -> str:
    if isinstance(value, (list, tuple)):
        return ",".join(map(_text, value))
    return os.fsdecode(value) if isinstance(value, bytes) else str(value)


def _service(name: str) -> dict[str, str]:
    import configparser

    parser = configparser.RawConfigParser(strict=False)
    system = os.path.join(
        os.environ.get("PGSYSCONFDIR", "/etc/postgresql-common"), "pg_service.conf"
    )
    own = os.environ.get("PGSERVICEFILE") or os.path.expanduser("~/.pg_service.conf")
    with suppress(configparser.Error, UnicodeError):
        parser.read([system, own])
    return dict(parser[name]) if parser.has_section(name) else {}


@functools.cache
def _machines(host: str) -> frozenset[str]:
    """What a host's name stands for. Only asked once port and database are known to match."""
    import socket

    if host.startswith(("/", "@")) or host in ("", "localhost", socket.gethostname().lower()):
        return frozenset([_THIS_MACHINE])
    found = set()
    with suppress(OSError, UnicodeError):
        for family, _, _, _, address in socket.getaddrinfo(host, 0, type=socket.SOCK_DGRAM):
            found.add(str(address[0]))
            with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.bind(address)  # works only for this machine's own addresses
                found.add(_THIS_MACHINE)
    return frozenset(found)
