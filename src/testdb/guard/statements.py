"""Keeps SQL that acts beyond its own database from doing so.

These are all of PostgreSQL's commands that can: those on databases, roles, tablespaces, parameters
and subscriptions, the two on all that a role owns, and COPY with a file or program on the server.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator

_NAME = r"""(?:"(?:[^"'%]|"")+"|[^\W\d][\w$]*)"""
_NAMES = rf"{_NAME}(?:\s*,\s*{_NAME})*"
_ROLE = r"(?:ROLE|USER|GROUP)\s+(?!MAPPING\b)"
_RUNS_TEXT = r"EXECUTE\s+(?:format\s*\(\s*)?"
# Where a statement can begin, also inside a DO block.
_START = (
    rf"(?:\A|;|\$\w*\$|\b(?:BEGIN|THEN|ELSE|LOOP)\b|\b{_RUNS_TEXT}')(?:\s|--[^\n]*\n|/\*.*?\*/)*"
)
_WORTH_A_LOOK = r"DATABASE|SYSTEM|ROLE|USER|GROUP|OWNED|GRANT|REVOKE|TABLESPACE|SUBSCRIPTION|COPY"
_LITERAL = rf"""({_RUNS_TEXT})?'(?:[^']|'')*'|--[^\n]*|"[^"]*\""""
_LABEL = rf"(?:COMMENT|SECURITY\s+LABEL(?:\s+FOR\s+{_NAME})?)\s+ON"

_NAMES_A_DATABASE = (
    rf"((?:ALTER|{_LABEL}|(?:GRANT|REVOKE)\s[\w\s,]+?\sON|ALTER\s+{_ROLE}{_NAME}\s+IN)"
    rf"\s+DATABASE\s+){_NAMES}"
)
_NEVER = (
    rf"((?:CREATE|DROP)\s+DATABASE|ALTER\s+SYSTEM|ALTER\s+DATABASE\s+{_NAME}\s+RENAME"
    r"|CREATE\s+SUBSCRIPTION(?![^;]*\bconnect\s*=\s*'?(?:false|off))"
    rf"|ALTER\s+SUBSCRIPTION\s+{_NAME}\s+(?:ENABLE|REFRESH))\b"
)
_NOT_ON_A_SHARED_SERVER = (
    rf"((?:CREATE|ALTER|DROP|{_LABEL})\s+TABLESPACE\b"
    r"|(?:GRANT|REVOKE)\s[\w\s,]+?\sON\s+(?:TABLESPACE|PARAMETER)(?=\s+(?!TO\b|FROM\b))"
    r"|COPY(?=\s[^;]*?\b(?:TO\s+E?'|(?:TO|FROM)\s+PROGRAM\s)))"
)
_SETS_FOR_A_ROLE = rf"(ALTER\s+{_ROLE}({_NAME})\s+)(?=(?:RE)?SET\b)"
_CHANGES_ROLES = (
    rf"(ALTER\s+{_ROLE}(?!{_NAME}\s+IN\s+DATABASE)|DROP\s+{_ROLE}(?:IF\s+EXISTS\s+)?"
    rf"|{_LABEL}\s+ROLE\s+|(?:REASSIGN|DROP)\s+OWNED\s+BY\s+)({_NAMES})"
)
_OWNED_BY_ANYONE = rf"((?:REASSIGN|DROP)\s+OWNED)\s+BY\s+(?!\s|{_NAME})"
_MEMBERSHIP = (
    rf"(GRANT|REVOKE)\s+(?:\w+\s+OPTION\s+FOR\s+)?({_NAMES})"
    rf"\s+(?:TO|FROM)\s+(?:GROUP\s+)?({_NAMES})"
)
_CREATES_A_ROLE = rf"CREATE\s+{_ROLE}({_NAME})"
_MAKES_A_ROLE = (
    rf"(?:CREATE|DROP)\s+(?:ROLE|USER|GROUP)\s+(?:IF\s+EXISTS\s+)?({_NAME})(?!\s*,|[\w$])"
    rf"(?:([^;']*(?:'[^']*'[^;']*)*?)\sIN\s+(?:ROLE|GROUP)\s+{_NAMES})?"
)
_DROPS_A_DATABASE = rf"(?:DROP|ALTER)\s+DATABASE\s+(?:IF\s+EXISTS\s+)?({_NAME})"
_ANYONE = ("all", "current_user", "current_role", "session_user")
_FLAGS = re.IGNORECASE | re.DOTALL

ROLE_MARK = "made by a testdb build"
_OWN_SERVER = 'Let testdb start a server of its own, with server = "local".'


class OutOfBoundsError(Exception):
    """A statement that acts beyond the database being built. Then come lines of advice."""

    def __str__(self) -> str:
        return str(self.args[0])


def confine(
    statement: str,
    database: str,
    reused: Collection[str] = (),
    protected: Collection[str] | None = None,
) -> str:
    """Point whatever names a database at `database`, and refuse what cannot be pointed.

    `reused` roles were made by earlier builds and other databases depend on them, so creating or
    dropping one becomes altering it. `protected` roles are someone else's. It is None on a server
    that belongs to testdb.
    """
    if not re.search(rf"\b({_WORTH_A_LOOK})\s", statement, _FLAGS):
        return statement
    quoted = '"' + database.replace('"', '""') + '"'
    for found in _find(_NEVER, statement):
        raise OutOfBoundsError(f"{_words(found[2])}, which acts on the whole server")
    if protected is not None:
        theirs = {*protected, *_ANYONE}

        def here_only(found: re.Match[str]) -> str:
            return f"{found[2]}IN DATABASE {quoted} " if _unquote(found[3]) in theirs else ""

        statement = _replace(_SETS_FOR_A_ROLE, statement, here_only)
        _check_on_shared_server(statement, theirs)

    def reuse(found: re.Match[str]) -> str:
        return f"ALTER ROLE {found[2]}{found[3] or ''}" if _unquote(found[2]) in reused else ""

    statement = _replace(_NAMES_A_DATABASE, statement, lambda found: found[2] + quoted)
    return _replace(_MAKES_A_ROLE, statement, reuse)


def _check_on_shared_server(statement: str, theirs: set[str]) -> None:
    for found in _find(_NOT_ON_A_SHARED_SERVER, statement):
        raise OutOfBoundsError(f"{_words(found[2])}, which acts on the whole server", _OWN_SERVER)
    if not re.match(r"\s*CREATE\s+(OR\s+REPLACE\s+)?(FUNCTION|PROCEDURE)\b", statement, _FLAGS):
        for found in _find(_OWNED_BY_ANYONE, statement):
            raise OutOfBoundsError(
                f"{_words(found[2])}, which acts on other databases", _OWN_SERVER
            )
    for found in _find(_CHANGES_ROLES, statement):
        for role in theirs.intersection(_names(found[3])):
            raise _not_ours(found[2], role)
    for found in _find(_MEMBERSHIP, statement):
        if theirs.intersection(_names(found[4])):
            for role in theirs.intersection(_names(found[3])):
                raise _not_ours(found[2], role)


def _not_ours(command: str, role: str) -> OutOfBoundsError:
    return OutOfBoundsError(
        f'{_words(command)} "{role}", which acts on the whole server',
        "testdb did not create that role, or other databases depend on it.",
        _OWN_SERVER,
        f"If only tests use the role, say so: COMMENT ON ROLE ... IS '{ROLE_MARK}'",
    )


def roles_created(statement: str) -> list[str]:
    if not re.search(_CREATES_A_ROLE, statement, _FLAGS):
        return []
    return [_unquote(found[2]) for found in _find(_CREATES_A_ROLE, statement)]


def databases_changed(statement: str) -> list[str]:
    if "database" not in statement.lower():
        return []
    return [_unquote(found[2]) for found in _find(_DROPS_A_DATABASE, statement)]


def _find(pattern: str, statement: str) -> Iterator[re.Match[str]]:
    """Where a command begins, other than in a string or comment. Its own groups start at 2."""
    data = None
    for found in re.finditer(f"({_START}){pattern}", statement, _FLAGS):
        if data is None:
            data = [each.span() for each in re.finditer(_LITERAL, statement, _FLAGS) if not each[1]]
        if not any(start < found.end(1) < end for start, end in data):
            yield found


def _replace(pattern: str, statement: str, change: Callable[[re.Match[str]], str]) -> str:
    """`change` returns the command's new text, or nothing to keep it."""
    for found in reversed(list(_find(pattern, statement))):
        if text := change(found):
            statement = statement[: found.end(1)] + text + statement[found.end() :]
    return statement


def _names(listed: str) -> list[str]:
    return [_unquote(name) for name in re.findall(_NAME, listed)]


def _unquote(name: str) -> str:
    return name[1:-1].replace('""', '"') if name[0] == '"' else name.lower()


def _words(text: str) -> str:
    return " ".join(text.split())
