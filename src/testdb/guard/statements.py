"""Keeps SQL that acts beyond its own database from doing so.

These are all of PostgreSQL's commands that can: those on databases, roles, tablespaces, parameters
and subscriptions, the two on all that a role owns, and COPY with a file or program on the server.
The body of a routine is checked where it is defined, since a call does not show what it runs.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator

from ..sql.code import Code
from ..sql.commands import Edit, UnreadableError, commands, rewrite
from ..sql.tokens import QUOTED_NAME, WORD, Token, quote_name

# Most texts pass unread: no statement in them begins like those below, or they lack the words.
_MAY_BEGIN = re.compile(
    r"(?i);\s*(--|/\*|ALTER|CREATE|DROP|GRANT|REVOKE|REASSIGN|COMMENT|SECURITY|COPY|DO)"
)
_WORTH_A_LOOK = "DATABASE|SYSTEM|ROLE|USER|GROUP|OWNED|GRANT|REVOKE|TABLESPACE|SUBSCRIPTION|COPY"

_ROLE = "{ROLE|GROUP|USER !MAPPING}"
_LABEL = "{COMMENT|SECURITY LABEL [FOR provider]} ON"
_NEVER = (
    "{CREATE|DROP} DATABASE | ALTER SYSTEM | ALTER DATABASE database RENAME"
    "| ALTER SUBSCRIPTION subscription {ENABLE|REFRESH}"
)
_NOT_ON_A_SHARED_SERVER = (
    f"{{CREATE|ALTER|DROP|{_LABEL}}} TABLESPACE"
    "| {GRANT|REVOKE} ... ON {TABLESPACE|PARAMETER} !TO !FROM"
)
_COPIES_ON_THE_SERVER = "COPY ... {TO ' | {TO|FROM} PROGRAM '}"
_NAMES_DATABASES = (
    f"{{ALTER|{_LABEL}|ALTER {_ROLE} role IN}} DATABASE databases,...",
    "{GRANT|REVOKE} ... ON DATABASE !TO !FROM databases,...",
)
_OWNED = "{REASSIGN|DROP} OWNED BY"
_CHANGES_ROLES = (
    f"{{ALTER {_ROLE} | DROP {_ROLE} [IF EXISTS] | {_LABEL} ROLE | {_OWNED}}} roles,..."
)
_MEMBERSHIP = "{GRANT|REVOKE} [option OPTION FOR] roles,... {TO|FROM} [GROUP] members,..."
_ANYONE = ("all", "current_user", "current_role", "session_user")

ROLE_MARK = "made by a testdb build"
OWN_SERVER = 'Let testdb start a server of its own, with server = "local".'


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
    if not _may_have(_WORTH_A_LOOK, statement):
        return statement
    theirs = {*(protected or ()), *_ANYONE}

    def confined(command: Code) -> Iterator[Edit]:
        _check_on_any_server(command)
        if protected is not None:
            setting = command.match(f"ALTER {_ROLE} role {{SET|RESET}}")
            if setting and setting["role"].value in theirs:
                end = setting["role"].tokens[0].end
                yield end, end, f" IN DATABASE {quote_name(database)}"
            elif not command.match(f"ALTER {_ROLE} role IN DATABASE"):
                _check_on_shared_server(command, theirs)
        yield from _aimed(command, database)
        yield from _reusing(command, reused)

    try:
        return rewrite(statement, confined)
    except UnreadableError as error:
        raise OutOfBoundsError(*error.args) from None


def roles_created(statement: str) -> list[str]:
    creates = f"CREATE {_ROLE} name"
    return _named(statement, creates) if _may_have("ROLE|USER|GROUP", statement) else []


def databases_changed(statement: str) -> list[str]:
    changes = "{DROP|ALTER} DATABASE [IF EXISTS] name"
    return _named(statement, changes) if _may_have("DATABASE", statement) else []


def databases_created(statement: str) -> list[str]:
    return _named(statement, "CREATE DATABASE name") if _may_have("DATABASE", statement) else []


def _named(statement: str, synopsis: str) -> list[str]:
    matches = (command.match(synopsis) for command in commands(statement, routines=True))
    names = (found["name"].tokens[0] for found in matches if found)
    return list(dict.fromkeys(name.value for name in names if _is_spelled_out(name)))


def _may_have(words: str, text: str) -> bool:
    """In a body, escapes could hide the words."""
    pattern = rf"(?i)\b({words}|DO|FUNCTION|PROCEDURE)\b"
    return bool(_MAY_BEGIN.search(f";{text}") and re.search(pattern, text))


def _is_spelled_out(name: Token) -> bool:
    """As opposed to one that a driver or format() is still to fill in."""
    return name.kind in (WORD, QUOTED_NAME) and not re.search(r"%(\d+\$|\(\w+\))?s", name.text)


def _check_on_any_server(command: Code) -> None:
    found = command.match(_NEVER)
    connects = command.search("CONNECT = value")
    if not connects or connects["value"].value.lower() not in ("false", "off", "0"):
        found = found or command.match("CREATE SUBSCRIPTION")
    if found:
        raise OutOfBoundsError(f"{found['all'].text}, which acts on the whole server")


def _check_on_shared_server(command: Code, theirs: set[str]) -> None:
    if found := command.match(_NOT_ON_A_SHARED_SERVER):
        raise OutOfBoundsError(f"{found['all'].text}, which acts on the whole server", OWN_SERVER)
    if command.match(_COPIES_ON_THE_SERVER):
        raise OutOfBoundsError("COPY, which acts on the whole server", OWN_SERVER)
    # A routine that is given the role's name is only a tool, which the build may never use.
    if "CREATE" not in command.within and (found := command.match(f"{_OWNED} [roles,...]")):
        roles = found["roles"].tokens[::2]
        if not roles or not all(map(_is_spelled_out, roles)):
            words = Code(command.tokens[:2]).text
            raise OutOfBoundsError(f"{words}, which acts on other databases", OWN_SERVER)
    found = command.match(_MEMBERSHIP)
    if not found or not theirs.intersection(found["members"].names):
        found = command.match(_CHANGES_ROLES)
    if found and (changed := theirs.intersection(found["roles"].names)):
        words = Code(command.tokens[: command.tokens.index(found["roles"].tokens[0])]).text
        raise OutOfBoundsError(
            f'{words} "{min(changed)}", which acts on the whole server',
            "testdb did not create that role, or other databases depend on it.",
            OWN_SERVER,
            f"If only tests use the role, say so: COMMENT ON ROLE ... IS '{ROLE_MARK}'",
        )


def _aimed(command: Code, database: str) -> Iterator[Edit]:
    for found in filter(None, map(command.match, _NAMES_DATABASES)):
        names = found["databases"].tokens[::2]
        others = [name for name in names if _is_spelled_out(name) and name.value != database]
        if others == names:
            yield names[0].start, names[-1].end, quote_name(database)
        else:
            yield from ((name.start, name.end, quote_name(database)) for name in others)


def _reusing(command: Code, reused: Collection[str]) -> Iterator[Edit]:
    found = command.match(f"{{CREATE|DROP}} {_ROLE} [IF EXISTS] role !,")
    if found and found["role"].value in reused:
        yield command.tokens[0].start, found["role"].tokens[0].start, "ALTER ROLE "
        if joins := command.search("IN {ROLE|GROUP} roles,..."):  # which ALTER ROLE does not take
            yield joins["all"].tokens[0].start, joins["all"].tokens[-1].end, ""
