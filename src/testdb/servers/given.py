"""Servers that someone else runs: one given as a URL, or described by variables."""

import getpass
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from testdb import urls
from testdb.errors import SettingsError
from testdb.project import Project
from testdb.servers.base import Endpoint, Server
from testdb.servers.connecting import connect_for_maintenance
from testdb.settings import Settings, read_dotenv
from testdb.state import Checkout
from testdb.urls import Address

_VARIABLES = {
    "host": ("DB_HOST", "POSTGRES_HOST", "POSTGRES_SERVER", "PGHOST"),
    "port": ("DB_PORT", "POSTGRES_PORT", "PGPORT"),
    "user": ("DB_USER", "POSTGRES_USER", "PGUSER"),
    "password": ("DB_PASSWORD", "POSTGRES_PASSWORD", "PGPASSWORD"),
    "database": ("DB_NAME", "POSTGRES_DB", "PGDATABASE"),
}
_GIVEN = ("given", "env")
_SOCKET_FOLDERS = ("/var/run/postgresql", "/tmp")


@dataclass
class GivenServer(Server):
    """The server at `url`. With no URL, the one that DB_HOST and its like describe."""

    settings: Settings
    checkout: Checkout
    url: str | None = field(repr=False)
    main_name: str | None = None
    kind: str = "given"

    def find(self) -> Endpoint:
        if self.url:
            address = self._completed(urls.parse(self.url))
            password = (
                address.password
                or self._password_for(address)
                or self._password_in(os.environ.get("TESTDB_URL"), address)
            )
            return Endpoint(
                self.kind, replace(address, password=password), main_name=self.main_name
            )
        address = self._from_variables()
        main_name = urls.check_name(f"{address.database}_test")
        return Endpoint(self.kind, address.at("postgres"), main_name=main_name)

    def start(self) -> Endpoint:
        endpoint = self.find()
        connect_for_maintenance(endpoint, self.settings.wait).close()
        self._note(endpoint)  # only one that works
        return endpoint

    def _note(self, endpoint: Endpoint) -> None:
        """With a password only where a later command has no other way to it."""
        address = endpoint.address
        in_url = urls.parse(self.url).password if self.url else ""
        is_needed = in_url != self._password_for(address)
        url = replace(address, password=in_url if is_needed else "").url()
        self.checkout.note_server(self.kind, {"url": url, "main_name": endpoint.main_name})
        variables = self._environment()
        # With a `role`, `eval $(testdb env)` puts that role's password in place of the server's.
        holders = [n for n in _VARIABLES["password"] if variables.get(n) == address.password]
        is_lost = self.settings.role and not in_url and all(map(self._is_exported, holders))
        self.checkout.update(variables=_without_passwords(variables, holders if is_lost else []))

    def stop(self, discard: bool) -> bool:
        if self.checkout.server(self.kind):
            self.checkout.note_server(self.kind, None)
        return False

    def _environment(self) -> dict[str, str]:
        """The variables that describe a server, as they were before `eval $(testdb env)`."""
        exported = os.environ.get("TESTDB_URL", "")
        ours = urls.parse(exported) if urls.is_url(exported) else None
        before: Mapping[str, str | None] = self.checkout.read().get("variables", {})
        values = {}
        for part, names in _VARIABLES.items():
            for name in names:
                value = os.environ.get(name)
                if ours and self._is_exported(name) and value == str(getattr(ours, part)):
                    is_unchanged = name in before and before[name] is None
                    value = value if is_unchanged else before.get(name)
                if value is not None:
                    values[name] = value
        return values

    def _is_exported(self, name: str) -> bool:
        return name.startswith("PG") or name in self.settings.env

    def _completed(self, address: Address) -> Address:
        """Fill in what libpq would, so that every driver and language gets the same server."""
        environment = self._environment()
        port = address.port or _port(environment.get("PGPORT") or "5432", "PGPORT")
        sockets = [f for f in _SOCKET_FOLDERS if os.path.exists(f"{f}/.s.PGSQL.{port}")]
        return replace(
            address,
            host=address.host or environment.get("PGHOST") or [*sockets, "localhost"][0],
            port=port,
            user=address.user or environment.get("PGUSER") or getpass.getuser(),
        )

    def _password_for(self, address: Address) -> str:
        """From the shell or the project's files, where a later command finds it too."""
        layers = (os.environ, read_dotenv(self.checkout.root / ".env"))
        named = [layer.get("TESTDB_SERVER") for layer in layers]
        with suppress(SettingsError, AttributeError):  # `down --all` serves a broken config too
            named.append(Project(self.checkout.root).config().get("server"))
        if self.kind == "env":
            with suppress(SettingsError):
                named = [self._from_variables().url()]
        found = (self._password_in(url, address) for url in named)
        return next(filter(None, found), self._environment().get("PGPASSWORD", ""))

    def _password_in(self, url: object, address: Address) -> str:
        """Only if it is for that server and user."""
        with suppress(SettingsError):
            other = self._completed(urls.parse(str(url)))
            if (other.place, other.user) == (address.place, address.user):
                return other.password
        return ""

    def _from_variables(self) -> Address:
        values = read_dotenv(self.checkout.root / ".env") | self._environment()
        found = {"port": "5432"}
        for part, names in _VARIABLES.items():
            # An empty password is a real answer; any other empty value is not.
            given = [n for n in names if values.get(n) or (n in values and part == "password")]
            if given:
                found[part] = values[given[0]]
        missing = [names for part, names in _VARIABLES.items() if part not in found]
        if missing:
            raise SettingsError(
                f'server = "env" needs {", ".join(names[0] for names in missing)}',
                "Set each in the environment or in .env:",
                *(f"  {names[0]} (or {', '.join(names[1:])})" for names in missing),
            )
        port = _port(found["port"], "DB_PORT")
        return Address(found["host"], port, found["user"], found["password"], found["database"])


def forget_passwords(checkout: Checkout) -> None:
    """Remove those of given servers from the state folder, whichever release wrote them."""
    for kind in _GIVEN:
        if url := (noted := checkout.server(kind)).get("url"):
            address = replace(urls.parse(url), password="")
            checkout.note_server(kind, {**noted, "url": address.url()})
    checkout.update(variables=_without_passwords(checkout.read().get("variables", {}), []))
    # Earlier releases had passwords in these caches. A dot marks a file that is half written.
    checkout.discard("settings.cache", "compose.cache", "env.cache", ".*")


def _without_passwords(variables: Mapping[str, str], kept: list[str]) -> dict[str, str | None]:
    """None stands for a password that `eval $(testdb env)` exports unchanged."""
    return {
        name: None if name in _VARIABLES["password"] and name not in kept else value
        for name, value in variables.items()
    }


def _port(text: str, variable: str) -> int:
    if not text.strip().isdecimal() or not 0 < int(text) < 65536:
        raise SettingsError(f'"{text}" is not a port', f"Correct {variable} or its equivalent.")
    return int(text)
