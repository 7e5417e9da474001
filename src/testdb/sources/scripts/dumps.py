"""What a dump says about the server that it came from, which does not apply to a test database."""

import re

import psycopg

from testdb.guard.statements import OutOfBoundsError

_NAME = r"""("(?:[^"]|"")+"|[\w$-]+)"""
_WHOLE_DATABASE = re.compile(rf"(?i)(CREATE|DROP)\s+DATABASE\s+(?:IF\s+EXISTS\s+)?{_NAME}")
_GIVES_DATABASE_AWAY = re.compile(rf"(?i)ALTER\s+DATABASE\s+{_NAME}\s+OWNER\s+TO\b")
_PREAMBLE = re.compile(
    r"(?i)(SET|RESET|SELECT\s+pg_catalog\.set_config|(CREATE|ALTER|DROP)\s+(ROLE|USER|DATABASE)"
    r"|GRANT|REVOKE|COMMENT\s+ON\s+DATABASE|SELECT\s+pg_terminate_backend)\b"
)
_ENDS_SESSIONS = re.compile(r"(?i)SELECT\s+pg_terminate_backend\b")
_MAINTENANCE = ("postgres", "template1")
_ABOUT_ROLES = re.compile(
    r"(?is)(GRANT|REVOKE|ALTER\s+DEFAULT\s+PRIVILEGES|SET\s+SESSION\s+AUTHORIZATION"
    r"|COMMENT\s+ON\s+(EXTENSION|SCHEMA\s+public)|ALTER\s[^']*\sOWNER\s+TO)\b"
)
_CLEARS_THE_WAY = re.compile(r"(?is)DROP\s|ALTER\s[^']*\sDROP\s|CREATE\s+SCHEMA\s+\"?public\b")
_ABSENT_OR_THERE = ("42P01", "42704", "42883", "3F000", "42P06")
_ROLE_TROUBLE = re.compile(r'role "(.+?)" does not exist|(?:of role|SET ROLE) "(.+?)"')


class Header:
    """CREATE DATABASE and \\connect name the one database that the test database stands for."""

    def __init__(self) -> None:
        self._name = ""  # of that database
        self._outside = False  # the script is in a maintenance database
        self._begun = False  # something has been built

    def skips(self, text: str) -> bool:
        if _WHOLE_DATABASE.match(text):
            return not self._begun  # later on, the guard refuses it
        if _GIVES_DATABASE_AWAY.match(text) or (_ENDS_SESSIONS.match(text) and not self._begun):
            return True
        if not _PREAMBLE.match(text):
            if self._outside:
                raise OutOfBoundsError("a statement in another database, after \\connect")
            self._begun = True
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
        if self._begun and name != self._name:
            raise OutOfBoundsError(
                f'\\connect to "{name}", since the files have already built in another database',
                "testdb builds one database. Name only that one's files in `sql`.",
            )
        self._name = name


def may_fail(text: str, by_pg_dump: bool) -> bool:
    """Whether the statement is one that `passes_over` could excuse."""
    return bool(_ABOUT_ROLES.match(text) or (by_pg_dump and _CLEARS_THE_WAY.match(text)))


def passes_over(text: str, error: psycopg.Error, roles: set[str]) -> bool:
    """Owners and grants that cannot be had here, and `--clean` in a database that is empty."""
    if not _ABOUT_ROLES.match(text):
        return error.sqlstate in _ABSENT_OR_THERE
    if found := _ROLE_TROUBLE.search(str(error)):
        roles.add(found[1] or found[2])
    return bool(found) or error.sqlstate == "42501"
