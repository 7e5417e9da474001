"""Where a database is, and how each driver spells that as a URL."""

import re
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import quote, unquote

from testdb.errors import SettingsError

DRIVERS = ("plain", "psycopg", "psycopg2", "asyncpg", "pg8000", "psycopg_async")
MAX_NAME_BYTES = 63

_SCHEME = re.compile(r"\s*postgres(?:ql)?(?:\+\w+)?://", re.IGNORECASE)
_HOST_AND_PORT = re.compile(r"(?:\[([^\]]*)\]|([^:,@\[\]]*))(?::([0-9]*))?")
_EXAMPLE = "Write it as postgresql://USER:PASSWORD@HOST:PORT, with special characters %-encoded."


@dataclass(frozen=True)
class Address:
    """A database and how to log in. A host that starts with a slash is a socket folder."""

    host: str = ""
    port: int = 0
    user: str = ""
    password: str = field(default="", repr=False)
    database: str = ""
    options: tuple[tuple[str, str], ...] = field(default=(), repr=False)

    @property
    def place(self) -> str:
        """The server, for messages."""
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def at(self, database: str) -> "Address":
        return replace(self, database=database)

    def parts(self) -> dict[str, Any]:
        """As the guard's policy names its target."""
        return {**vars(self), "options": dict(self.options)}

    def libpq(self) -> dict[str, Any]:
        """Keyword arguments for psycopg."""
        parts = {"host": self.host, "port": self.port, "user": self.user}
        parts |= {"password": self.password, "dbname": self.database}
        return dict(self.options) | {key: value for key, value in parts.items() if value}

    def query(self, driver: str) -> dict[str, str]:
        """The options that `driver` understands, under its names for them."""
        options = dict(self.options)
        socket = self.host.startswith("/")
        if driver == "pg8000":
            return {"unix_sock": f"{self.host}/.s.PGSQL.{self.port}"} if socket else {}
        if driver == "asyncpg":  # it reads certificate paths from the PGSSL* variables
            options = {"ssl": options["sslmode"]} if "sslmode" in options else {}
        return {"host": self.host, "port": str(self.port), **options} if socket else options

    def url(self, driver: str = "plain") -> str:
        scheme = "postgresql" if driver == "plain" else f"postgresql+{driver}"
        login = _quote(self.user) + (f":{_quote(self.password)}" if self.password else "")
        place = "" if self.host.startswith("/") or not self.host else self.place
        query = "&".join(f"{k}={_quote(v)}" for k, v in self.query(driver).items())
        return f"{scheme}://{login}@{place}/{_quote(self.database)}" + (query and f"?{query}")


def _quote(text: str) -> str:
    return quote(text, safe="", errors="surrogateescape")


def is_url(text: str) -> bool:
    return _SCHEME.match(text) is not None


def parse(url: str) -> Address:
    """Read a libpq or SQLAlchemy URL. Errors never repeat it, since it may hold a password."""
    scheme = _SCHEME.match(url)
    if not scheme:
        raise SettingsError("not a PostgreSQL URL", _EXAMPLE)
    login, rest = _split_login(url[scheme.end() :].strip())
    rest, _, query = rest.partition("?")
    place, _, database = rest.partition("/")
    user, _, password = login.partition(":")
    pairs = (pair.partition("=") for pair in query.split("&") if pair)
    options = {unquote(key): unquote(value) for key, _, value in pairs}
    if "ssl" in options:  # asyncpg's and JDBC's spelling
        mode = options.pop("ssl").lower()
        options.setdefault("sslmode", {"true": "require", "false": "disable"}.get(mode, mode))
    found = _HOST_AND_PORT.fullmatch(place)
    port = options.pop("port", found[3] if found else "") or "0"
    if not found or not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535:
        raise SettingsError("the PostgreSQL URL needs one valid host and port", _EXAMPLE)
    return Address(
        host=options.pop("host", unquote(found[1] or found[2] or "")),
        port=int(port),
        user=options.pop("user", unquote(user)),
        password=options.pop("password", unquote(password)),
        database=options.pop("dbname", unquote(database)),
        options=tuple(options.items()),
    )


def _split_login(text: str) -> tuple[str, str]:
    """Part at the `@` that ends the login, even if the password holds a raw `@`, `/` or `?`."""
    head = re.split(r"[/?]", text, maxsplit=1)[0]
    if "@" in head:
        at = head.rindex("@")
    elif _HOST_AND_PORT.fullmatch(head):
        return "", text
    else:
        at = text.rfind("@")
    return text[: max(at, 0)], text[at + 1 :]


def check_driver(driver: str) -> str:
    name = driver.strip().lower().removeprefix("postgresql+")
    name = {"psycopg3": "psycopg", "postgresql": "plain"}.get(name, name)
    if name not in DRIVERS:
        raise SettingsError(f'unknown driver "{driver}"', f"Choose one of: {', '.join(DRIVERS)}.")
    return name


def check_name(name: str, what: str = "database") -> str:
    """Refuse a name that PostgreSQL would reject or silently cut short."""
    if not name:
        raise SettingsError(f"the {what} name is empty", "Give a name of 1 to 63 bytes.")
    if re.search("[\0\ud800-\udfff]", name):
        raise SettingsError(f"the {what} name {name!r} is not valid text", "Choose another.")
    if (size := len(name.encode())) > MAX_NAME_BYTES:
        raise SettingsError(
            f'the {what} name "{name[:80]}" is too long',
            f"It has {size} bytes, and PostgreSQL keeps only {MAX_NAME_BYTES}.",
            "Choose a shorter one.",
        )
    return name


def with_suffix(name: str, suffix: str) -> str:
    """`name` + `suffix`, with `name` cut short if the two would not fit."""
    return name.encode()[: MAX_NAME_BYTES - len(suffix.encode())].decode(errors="ignore") + suffix
