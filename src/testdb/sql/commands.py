"""All that a text runs: its statements, and those in the strings that are code.

These strings are the body of a DO block or of a routine, and what EXECUTE is given in such a body.
All other quoted text is data.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from .code import ROUTINE, Code, Match, statements
from .tokens import UNCLOSED, Token, quote_string

Edit = tuple[int, int, str]  # from where to where, and the new text

_DEEPEST = 8  # each level is read anew, so the time is linear only if there is a limit
_TEXT = "[(] [[PG_CATALOG .] FORMAT (] text"
_ASSIGNS = f"[DECLARE] variable ... {{:=|=|DEFAULT}} {_TEXT}"
_DO = "DO [LANGUAGE language] text"
_OUTSIDE_TRANSACTIONS = (
    "{BEGIN|START|VACUUM|CLUSTER|CALL|DISCARD} | {CREATE [UNIQUE]|DROP} INDEX CONCURRENTLY"
    "| REINDEX [( ... )] {SCHEMA|DATABASE|SYSTEM} | REINDEX ... CONCURRENTLY"
    "| ALTER TABLE ... CONCURRENTLY $"
)


class UnreadableError(ValueError):
    """What the text would run cannot be told. The arguments say why, and what to do."""


def commands(text: str, *, routines: bool = False) -> list[Code]:
    """The body of a routine counts only on request, since defining one runs nothing."""
    found: dict[object, Code] = {}  # once each, though a text may be read in two ways

    def collect(command: Code) -> list[Edit]:
        if routines or "CREATE" not in command.within:
            found.setdefault((command.within, command.tokens[0].start, command.text), command)
        return []

    with suppress(UnreadableError):
        rewrite(text, collect)
    return list(found.values())


def rewrite(text: str, change: Callable[[Code], Iterable[Edit]]) -> str:
    """The text with the edits that `change` asks for in each command, however deep it is."""

    @functools.cache
    def rewritten(text: str, within: tuple[str, ...]) -> str:
        if len(within) > _DEEPEST:
            raise UnreadableError(f"code that is quoted more than {_DEEPEST} deep")
        results = {edited(text, list(edits(each, within))) for each in _readings(text, within)}
        if len(results) > 1:
            raise UnreadableError(
                "a text whose commands depend on standard_conforming_strings",
                "Write the strings that have a backslash as E'...'.",
            )
        return results.pop()

    def edits(reading: list[Code], within: tuple[str, ...]) -> Iterator[Edit]:
        for command in reading:
            command.within = within
            yield from change(command)
        for holder, string in _code_strings(reading, bool(within)):
            if (new := rewritten(string.value, (*within, holder))) != string.value:
                yield string.start, string.end, _quoted_like(string, new)

    return rewritten(text, ())


def edited(text: str, edits: list[Edit]) -> str:
    parts, position = [], 0
    for start, end, new in sorted(set(edits)):
        parts += [text[position:start], new]
        position = end
    return "".join([*parts, text[position:]])


def _readings(text: str, within: tuple[str, ...]) -> list[list[Code]]:
    """The session's standard_conforming_strings is not known, so each reading counts that works."""
    readings = [
        list(statements(text, standard_strings=standard, is_body=bool(within)))
        for standard in ((True, False) if "\\" in text else (True,))
    ]
    closed = [each for each in readings if each and each[-1].tokens[-1].kind != UNCLOSED]
    return closed or readings[:1]


def _code_strings(reading: list[Code], is_body: bool) -> Iterator[tuple[str, Token]]:
    """Each string that is code, and the command that takes it for that."""
    found: list[tuple[str, Match]] = []
    for command in reading:
        if block := command.match(_DO):
            found.append(("DO", block))
        elif command.match(ROUTINE):
            found += [("CREATE", each) for each in command.find_all("AS text")]
        elif is_body:
            found += [("EXECUTE", each) for each in command.find_all(f"EXECUTE {_TEXT}")]
    variables = {
        name for holder, each in found if holder == "EXECUTE" for name in each["text"].names
    }
    for command in reading if variables else []:
        if (assignment := command.match(_ASSIGNS)) and assignment["variable"].value in variables:
            found.append(("EXECUTE", assignment))
    return ((holder, each["text"].tokens[0]) for holder, each in found if each["text"].match("'"))


def _quoted_like(old: Token, value: str) -> str:
    tag = old.text[: old.text.find("$", 1) + 1]
    fits = tag.startswith("$") and tag not in value + tag[:-1]
    return tag + value + tag if fits else quote_string(value)


def needs_autocommit(statement: Code) -> bool:
    """Whether it cannot be run in a transaction, or begins or ends transactions itself."""
    if found := statement.match(_DO):
        body = statements(found["text"].value, is_body=True)
        return any(inner.match("{COMMIT|ROLLBACK}") for inner in body)
    return bool(statement.match(_OUTSIDE_TRANSACTIONS))
