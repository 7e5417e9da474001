"""What a variable's name says of the value that it needs."""

import re
from contextlib import suppress
from pathlib import Path

from testdb.errors import SettingsError
from testdb.runner.dummy_values import CANDIDATES, TEXT
from testdb.settings import read_dotenv

_OTHER_STORES = re.compile("REDIS|MONGO|MYSQL|CLICKHOUSE|ELASTIC|INFLUX")
_DATABASE = r"(DATABASE|DB|POSTGRES\w*|PG)"
_ADDRESS_PARTS = (
    (r"(DATABASE|DB|POSTGRES\w*|SQLALCHEMY|PG)_?\w*(URL|URI|DSN)", "{url}"),
    (rf"{_DATABASE}_?(HOST|HOSTNAME|SERVER)", "{host}"),
    (rf"{_DATABASE}_?PORT", "{port}"),
    (rf"{_DATABASE}_?(USER|USERNAME)", "{user}"),
    (rf"{_DATABASE}_?(PASSWORD|PASS|PWD)", "{password}"),
    (rf"{_DATABASE}_?(NAME|DB|DBNAME|DATABASE)", "{database}"),
)
_HINTS = (
    (r"URL|URI|DSN|CONN(ECTION)?(_?STR(ING)?)?$", "{url}"),
    (r"HOST|HOSTNAME|SERVER", "{host}"),
    (r"PORT", "{port}"),
    (r"PASSWORD|PASS|PWD", "{password}"),
    (r"USER|USERNAME", "{user}"),
    (r"NAME|DBNAME|(DB|DATABASE)$", "{database}"),
)
_SAMPLES = (".env.example", ".env.sample", ".env.template", ".env.dist", "env.example")
_BY_NAME = (
    (r"REDIS\w*_(URL|URI|DSN)|(BROKER|CACHE)_URL", "redis://localhost"),
    (r"(URL|URI|ORIGIN|ENDPOINT)$", "http://localhost"),
    (r"EMAIL$", "tests@example.com"),
    (r"(PORT|COUNT|SIZE|SECONDS|MINUTES|HOURS|DAYS|TIMEOUT|TTL|WORKERS)$", "1"),
)


def placeholder_for(variable: str, prefixed: bool = True) -> str | None:
    """The part of an address that a variable of this name usually holds."""
    name, prefix = variable.upper(), r"(\w+_)?" if prefixed else ""
    if _OTHER_STORES.search(name):
        return None
    fitting = (part for pattern, part in _ADDRESS_PARTS if re.fullmatch(prefix + pattern, name))
    return next(fitting, None)


def conceivable_placeholder(variable: str) -> str | None:
    """The part that it might hold. This is only good enough to be tried."""
    name = variable.upper()
    if _OTHER_STORES.search(name) or re.search(r"_(TIMEOUT|SIZE|FILE|PATH|ENABLED)$", name):
        return None
    if not re.search(r"DATABASE|DB|POSTGRES|PG|SQL|RDS|DSN|CONN", name):
        return None
    hinted = (part for words, part in _HINTS if re.search(rf"(^|_)({words})(_|$)", name))
    return placeholder_for(name) or next(hinted, None)


def dummy_values(name: str, fitting: str, folders: list[Path]) -> list[str]:
    """For one that the project cannot start without, the best first. Its type accepts `fitting`."""
    if placeholder := placeholder_for(name):
        return [placeholder]
    by_name = [value for pattern, value in _BY_NAME if re.search(pattern, name.upper())]
    by_type = [fitting] if fitting not in ("", TEXT) else []
    return list(dict.fromkeys([*by_type, *_samples(name, folders), *by_name[:1], *CANDIDATES]))


def _samples(name: str, folders: list[Path]) -> list[str]:
    """From the file that the project tells its developers to copy. Never another machine's URL."""
    found = []
    for path in (folder / sample for folder in folders for sample in _SAMPLES):
        with suppress(SettingsError):
            found.append(read_dotenv(path).get(name, ""))
    elsewhere = re.compile(r"://(?!([^/]*@)?(localhost|127\.0\.0\.1)\b)|[<{]|^postgres\w*(\+\w+)?:")
    return [value for value in found if value and not elsewhere.search(value)]
