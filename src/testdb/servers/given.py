"""Servers that someone else runs: one given as a URL, or described by variables."""

import getpass
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from testdb import urls
from testdb.errors import SettingsError
from testdb.servers.base import Endpoint, SomeoneElses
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
_SOCKET_FOLDERS = ("/var/run/postgresql", "/tmp")


@dataclass
class GivenServer(SomeoneElses):
    """The server at `url`. With no URL, the one that DB_HOST and its like describe."""

    settings: Settings
    checkout: Checkout
    url: str | None = field(repr=False)
    main_name: str | None = None
    kind: str = "given"

    def find(self) -> Endpoint:
        if self.url:
            address = self._completed(urls.parse(self.url))
            return Endpoint(self.kind, address, main_name=self.main_name)
        address = self._from_variables()
        main_name = urls.check_name(f"{address.database}_test")
        return Endpoint(self.kind, address.at("postgres"), main_name=main_name)

    def start(self) -> Endpoint:
        endpoint = self.find()
        connect_for_maintenance(
            endpoint, self.settings.wait
        ).close()  # only one that works is noted
        record = {"url": endpoint.address.url(), "main_name": endpoint.main_name}
        self.checkout.note_server(self.kind, record)
        self.checkout.update(variables=self._environment())
        return endpoint

    def stop(self, discard: bool) -> bool:
        if self.checkout.server(self.kind):
            self.checkout.note_server(self.kind, None)
        return False

    def _environment(self) -> dict[str, str]:
        """The variables that describe a server, as they were before `eval $(testdb env)`."""
        exported = os.environ.get("TESTDB_URL", "")
        ours = urls.parse(exported) if urls.is_url(exported) else None
        before: Mapping[str, str] = self.checkout.read().get("variables", {})
        values = {}
        for part, names in _VARIABLES.items():
            for name in names:
                value = os.environ.get(name)
                is_exported = name.startswith("PG") or name in self.settings.env
                if ours and is_exported and value == str(getattr(ours, part)):
                    value = before.get(name)
                if value is not None:
                    values[name] = value
        return values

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
            password=address.password or environment.get("PGPASSWORD", ""),
        )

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


def _port(text: str, variable: str) -> int:
    if not text.strip().isdecimal() or not 0 < int(text) < 65536:
        raise SettingsError(f'"{text}" is not a port', f"Correct {variable} or its equivalent.")
    return int(text)
