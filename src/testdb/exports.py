"""The variables that point a program at a database, and their spelling in each format."""

import json
import os
import re
from collections.abc import Callable, Mapping
from urllib.parse import quote

from testdb.errors import SettingsError, is_an_ordinary_word
from testdb.urls import Address, check_driver

PLACEHOLDER = re.compile(r"\{(url|host|port|user|password|database)(?::(\w+))?\}")
LIBPQ_VARIABLES = {
    "sslmode": "PGSSLMODE",
    "sslrootcert": "PGSSLROOTCERT",
    "sslcert": "PGSSLCERT",
    "sslkey": "PGSSLKEY",
    "sslcrl": "PGSSLCRL",
    "hostaddr": "PGHOSTADDR",
    "options": "PGOPTIONS",
}
# libpq lets these outrank PGHOST, so a leftover one would lead to another server.
DETOURS = ("PGHOSTADDR", "PGSERVICE")
# Those, and an outer run's way to reset what is no longer the database in use.
MISLEADING = re.compile("|".join([*DETOURS, r"TESTDB_RESET_URL(_\d+)?"]))

_NOT_A_PLAIN_WORD = re.compile(rb"[^A-Za-z0-9_@%+=:,./-]")


def variables(
    address: Address, driver: str, table: Mapping[str, str], environ: Mapping[str, str]
) -> dict[str, str]:
    """What `env`, `run`, the pytest plugin and a build all set. `table` is the `env` setting."""
    values = {
        "DATABASE_URL": address.url(driver),
        "TEST_DATABASE_URL": address.url(driver),
        "TESTDB_URL": address.url(),
        "PGHOST": address.host,
        "PGPORT": str(address.port),
        "PGUSER": address.user,
        "PGPASSWORD": address.password,
        "PGDATABASE": address.database,
    }
    values |= {LIBPQ_VARIABLES[k]: v for k, v in address.options if k in LIBPQ_VARIABLES}
    return values | _filled(address, driver, table, environ)


def of_further(
    name: str, address: Address, driver: str, table: Mapping[str, str], environ: Mapping[str, str]
) -> dict[str, str]:
    """What a further database adds to the main one's variables."""
    return {url_variable(name): address.url(), **_filled(address, driver, table, environ)}


def url_variable(name: str) -> str:
    return "TESTDB_URL_" + re.sub(r"[^A-Z0-9]", "_", name.upper())


def _filled(
    address: Address, driver: str, table: Mapping[str, str], environ: Mapping[str, str]
) -> dict[str, str]:
    values = {}

    def fill(match: re.Match[str]) -> str:
        if match[1] == "url":
            return address.url(check_driver(match[2] or driver))
        return str(getattr(address, match[1]))

    for name, text in table.items():
        constant = not PLACEHOLDER.search(text)
        values[name] = environ.get(name, text) if constant else PLACEHOLDER.sub(fill, text)
    return values


def address_variables(table: Mapping[str, str]) -> list[str]:
    """The names of those that hold the address, or a part of it."""
    standard = variables(Address(), "plain", {}, {})
    filled = [name for name, text in table.items() if PLACEHOLDER.search(text)]
    return [*(name for name in standard if name not in table), *filled]


def _utf8(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def native(values: Mapping[str, str]) -> dict[str, str]:
    """As `os.environ` takes them, so that they arrive as UTF-8 even in an ASCII locale."""
    return {name: os.fsdecode(_utf8(value)) for name, value in values.items()}


def environment(values: Mapping[str, str]) -> dict[str, str]:
    """This process's environment with `values` in force, for a child process."""
    outdated = re.compile(rf"TESTDB_URL_(\w+_)?\d+|{MISLEADING.pattern}")
    return {k: v for k, v in os.environ.items() if not outdated.fullmatch(k)} | native(values)


def _sh(name: str, value: str) -> str:
    """A statement that survives unquoted `$(...)`, which splits at blanks and expands globs."""
    raw = _utf8(value)
    if not _NOT_A_PLAIN_WORD.search(raw):
        return f"export {name}='{value}';"
    quoted = b"'" + raw.replace(b"'", b"'\\''") + b"'"
    escaped = re.sub(rb"[^A-Za-z0-9_@+=:,./-]", lambda m: b"\\%03o" % m[0][0], quoted)
    return f"eval \"export {name}=$(printf '{escaped.decode()}')\";"


def _fish(name: str, value: str) -> str:
    escaped = _NOT_A_PLAIN_WORD.sub(lambda m: b"\\X%02x" % m[0][0], _utf8(value))
    return f"set -gx {name} ''{escaped.decode()};"


def _powershell(name: str, value: str) -> str:
    """One line of ASCII: PowerShell takes curly quotes for quotes, and pipes by the line."""

    def escape(match: re.Match[str]) -> str:
        units = match[0].encode("utf-16-be", "surrogatepass").hex(" ", 2).split()
        return "'" + "".join(f" + [char]0x{unit}" for unit in units) + " + '"

    return f"$env:{name} = '" + re.sub(r"[^ -~]+", escape, value.replace("'", "''")) + "';"


def _dotenv(name: str, value: str) -> str:
    if not _NOT_A_PLAIN_WORD.search(_utf8(value)):
        return f"{name}={value}"
    if not re.search(r"['\\\r\n]", value):
        return f"{name}='{value}'"
    if value.endswith("\\") and re.fullmatch(r"[^\s'\"#]+", value):
        return f"{name}={value}"  # readers take a quoted final backslash for an escape
    escapes = {"\\": "\\\\", '"': '\\"', "\n": "\\n", "\r": "\\r"}
    return f'{name}="{value.translate(str.maketrans(escapes))}"'


def _docker(name: str, value: str) -> str:
    """`docker run --env-file` takes the rest of the line as it stands, quotes included."""
    if re.search(r"[\r\n]", value):
        raise SettingsError(
            f"{name} holds a line break, which Docker's --env-file cannot carry",
            f"Use `eval $(testdb env)`, and pass it with: docker run --env {name}",
        )
    return f"{name}={value}"


def _github(name: str, value: str) -> str:
    if value.isprintable() and "<<" not in value:
        return f"{name}={value}"
    delimiter = f"testdb_{os.urandom(16).hex()}"
    return f"{name}<<{delimiter}\n{value}\n{delimiter}"


_STATEMENTS: dict[str, Callable[[str, str], str]] = {
    "sh": _sh,
    "fish": _fish,
    "powershell": _powershell,
    "dotenv": _dotenv,
    "docker": _docker,
    "github": _github,
}
FORMATS = (*_STATEMENTS, "json", "url")
# Printed in place of the variables, so that `eval $(testdb env) && pytest` stops.
FAILURES = {
    "sh": "false",
    "fish": "false",
    # In a pipe from a program, `throw` ends only that pipeline, and the script goes on.
    "powershell": "Write-Error 'testdb env failed' -ErrorAction Stop",
}


def render(values: Mapping[str, str], format: str) -> str:
    if format == "json":
        return json.dumps(values, indent=2)
    if format == "url":
        return values["DATABASE_URL"]
    return "\n".join(_STATEMENTS[format](name, value) for name, value in values.items())


def github_escape(text: str) -> str:
    """`text` as the data of a GitHub Actions workflow command."""
    return text.replace("%", "%25").replace("\r", "%0D").replace("\n", "%0A")


def github_masks(password: str) -> list[str]:
    """Commands that hide a password in the log, as it is and as it stands in URLs."""
    if is_an_ordinary_word(password):
        return []
    forms = dict.fromkeys([password, quote(password, safe="", errors="surrogateescape")])
    return [f"::add-mask::{github_escape(form)}" for form in forms if form]
