"""Keeps SQL that names things outside its own database from reaching them."""

from __future__ import annotations

import re
from collections.abc import Collection

_NAME = r"""(?:"(?:[^"'%]|"")+"|[^\W\d][\w$]*)"""
# Where a statement can begin, also inside a DO block.
_START = r"(?:\A|;|\$\w*\$|\b(?:BEGIN|THEN|ELSE|LOOP)\b|\bEXECUTE\s+')(?:\s|--[^\n]*\n|/\*.*?\*/)*"
_FLAGS = re.IGNORECASE | re.DOTALL
_NAMES_A_DATABASE = re.compile(
    rf"({_START}(?:ALTER|COMMENT\s+ON|(?:GRANT|REVOKE)\s[\w\s,]+?\sON"
    rf"|ALTER\s+(?:ROLE|USER)\s+{_NAME}\s+IN)\s+DATABASE\s+){_NAME}(?:\s*,\s*{_NAME})*",
    _FLAGS,
)
_BEYOND = re.compile(
    rf"{_START}((?:CREATE|DROP)\s+DATABASE|ALTER\s+SYSTEM|ALTER\s+DATABASE\s+{_NAME}\s+RENAME)\b",
    _FLAGS,
)
_MAKES_A_ROLE = re.compile(
    rf"({_START})(?:CREATE|DROP)\s+(?:ROLE|USER|GROUP)\s+(?:IF\s+EXISTS\s+)?({_NAME})(?!\s*,|[\w$])"
    rf"(?:([^;']*(?:'[^']*'[^;']*)*?)\sIN\s+(?:ROLE|GROUP)\s+{_NAME}(?:\s*,\s*{_NAME})*)?",
    _FLAGS,
)
_LITERAL = re.compile(r"(EXECUTE\s+)?'(?:[^']|'')*'|--[^\n]*|\"[^\"]*\"", re.IGNORECASE)


class OutOfBoundsError(Exception):
    """A statement that acts on the server, not on the database being built."""


def confine(statement: str, database: str, roles: Collection[str]) -> str:
    """Point whatever names a database at `database`.

    `roles` were made by earlier builds and other databases depend on them, so creating or
    dropping one becomes altering it.
    """
    if not re.search(r"\b(DATABASE|SYSTEM|ROLE|USER|GROUP)\s", statement, re.IGNORECASE):
        return statement
    data = [found.span() for found in _LITERAL.finditer(statement) if not found[1]]

    def is_data(position: int) -> bool:
        return any(start < position < end for start, end in data)

    def aim(found: re.Match[str]) -> str:
        quoted = '"' + database.replace('"', '""') + '"'
        return found[0] if is_data(found.end(1) - 1) else found[1] + quoted

    def reuse(found: re.Match[str]) -> str:
        name = found[2][1:-1].replace('""', '"') if found[2][0] == '"' else found[2].lower()
        if name not in roles or is_data(found.end(1)):
            return found[0]
        return f"{found[1]}ALTER ROLE {found[2]}{found[3] or ''}"

    for found in _BEYOND.finditer(statement):
        if not is_data(found.start(1)):
            raise OutOfBoundsError(f"{' '.join(found[1].split())}, which acts on the whole server")
    aimed = _NAMES_A_DATABASE.sub(aim, statement)
    data = [found.span() for found in _LITERAL.finditer(aimed) if not found[1]]
    return _MAKES_A_ROLE.sub(reuse, aimed)
