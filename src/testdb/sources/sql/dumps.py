"""What a dump says about the server that it came from, which does not apply to a test database."""

import re

import psycopg

from testdb.guard.statements import OutOfBoundsError
from testdb.sql.code import Code

_ENDS_SESSIONS = "SELECT [PG_CATALOG .] PG_TERMINATE_BACKEND"
_PREAMBLE = (
    "SET | RESET | SELECT PG_CATALOG . SET_CONFIG | {CREATE|ALTER|DROP} {ROLE|USER|DATABASE}"
    f"| GRANT | REVOKE | COMMENT ON DATABASE | {_ENDS_SESSIONS}"
)
_MAINTENANCE = ("postgres", "template1")
_ABOUT_ROLES = (
    "GRANT | REVOKE | ALTER DEFAULT PRIVILEGES | SET SESSION AUTHORIZATION"
    "| COMMENT ON {EXTENSION|SCHEMA PUBLIC} | ALTER ... OWNER TO"
)
_ABSENT_OR_THERE = ("42P01", "42704", "42883", "3F000", "42P06")
_ROLE_TROUBLE = re.compile(r'role "(.+?)" does not exist|(?:of role|SET ROLE) "(.+?)"')


class Header:
    """Follows the CREATE DATABASE and \\connect with which a dump begins.

    The scripts may name one database, and the test database takes its place.
    """

    def __init__(self) -> None:
        self._name = ""  # of that database
        self._outside = False  # the script is in a maintenance database
        self.has_built = False  # a statement has run that is more than preamble

    @property
    def is_plain(self) -> bool:
        """Whether later files can run without knowing what the earlier ones said."""
        return self.has_built and not self._name and not self._outside

    def skips(self, code: Code) -> bool:
        if code.match("{CREATE|DROP} DATABASE"):
            return not self.has_built  # later on, the guard refuses it
        if code.match("ALTER DATABASE ... OWNER TO"):
            return True
        if code.match(_ENDS_SESSIONS) and not self.has_built:
            return True
        if not code.match(_PREAMBLE):
            if self._outside:
                raise OutOfBoundsError("a statement in another database, after \\connect")
            self.has_built = True
        return False

    def connect(self, arguments: str) -> None:
        named = re.search(r"dbname='((?:[^'\\]|\\.)*)'", arguments)
        words = [w for w in re.findall(r'"[^"]*"|[^\s;]+', arguments) if not w.startswith("-re")]
        name = named[1] if named else "".join(words[:1]).strip("\"'")
        if name in ("", "-"):
            return
        if words[2:] and not named:
            raise OutOfBoundsError("\\connect to another server")
        self._outside = name in _MAINTENANCE
        if self._outside:
            return
        if self.has_built and name != self._name:
            raise OutOfBoundsError(
                f'\\connect to "{name}", since the files have already built in another database',
                "testdb builds one database. Name only that one's files in `sql`.",
            )
        self._name = name


def may_fail(code: Code, by_pg_dump: bool) -> bool:
    """Whether the statement is one that `passes_over` could excuse."""
    return bool(code.match(_ABOUT_ROLES)) or (by_pg_dump and _is_from_clean(code))


def _is_from_clean(code: Code) -> bool:
    """What `pg_dump --clean` writes to remove the old objects."""
    found = code.match("DROP | ALTER ... DROP | CREATE SCHEMA schema")
    return bool(found and found["schema"].value in ("", "public"))


def passes_over(code: Code, error: psycopg.Error, roles: set[str]) -> bool:
    """Owners and grants that cannot be had here, and `--clean` in a database that is empty."""
    if not code.match(_ABOUT_ROLES):
        return error.sqlstate in _ABSENT_OR_THERE
    if found := _ROLE_TROUBLE.search(str(error)):
        roles.add(found[1] or found[2])
    return bool(found) or error.sqlstate == "42501"
