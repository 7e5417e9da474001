"""What a variable's name says of the value that it needs."""

import re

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
