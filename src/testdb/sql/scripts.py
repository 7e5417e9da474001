"""Splits a script into statements as psql does, without holding all of it in memory."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from .code import Code, next_statement
from .tokens import COMMENT, SPACE, UNCLOSED, Token, tokenize

# A migration tool's marker also ends a statement that lacks its semicolon.
_MARKER = re.compile(
    r"(?i)--\s*(migrate:|\+goose\s|\+migrate\s|>\s*statement-breakpoint|//\s*@UNDO"
    r"|-- create above|down migration\s*$)"
)
# psql's commands are not SQL. One ends with its line, or at a backslash that is not quoted.
_PSQL_COMMAND = re.compile(r"""\\[\\;]|\\(?:'(?:[^'\\\n]|\\.)*'?|"[^"\n]*"?|[^\\\n])*""")
# Most of a dump is INSERTs with nothing in them that could hide their end, and these go unread.
_PLAIN = r"""[^;'"$\\/-]*"""
_PLAIN_INSERT = re.compile(
    rf"""(?i)INSERT\s{_PLAIN}(?:(?:'[^'\\]*'|"[^"]*"|-(?!-)|/(?!\*)){_PLAIN})*(?=;|\Z)"""
)
_END_OF_ROWS = re.compile(r"(?m)\\(?<=^\\)\.[ \t\r]*$\n?")
_LINES_AT_ONCE = 1000


class Statement(NamedTuple):
    """SQL, a psql command (it starts with a backslash) or a comment that stands between them."""

    text: str
    line: int
    code: Code  # of an INSERT, perhaps only that word
    rows: Iterator[str] | None = None  # the data of COPY ... FROM STDIN, read as it is used


class SplitError(ValueError):
    def __init__(self, token: Token, line: int) -> None:
        quote = re.match(r"""[^'"$]*['"]|\$[^$]*\$""", token.text)
        what = f"the quote {quote[0]}" if quote and token.text[0] != "/" else "a comment"
        super().__init__(f"{what} is never closed")
        self.line = line


def split(
    lines: Iterable[str], standard_strings: Callable[[], bool] = lambda: True
) -> Iterator[Statement]:
    """`standard_strings` is asked before each statement, since the one before may have set it."""
    script = _Script(lines)
    while script.has_more():
        run, end = _next_piece(script.text, script.position, standard_strings())
        if end == len(script.text) and script.read():
            continue  # it may go on in the lines that were not there yet
        if run and run[-1].kind == UNCLOSED:
            script.advance(run[-1].start)
            raise SplitError(run[-1], script.line)
        script.advance(run[0].start if run else end)
        line, text = script.line, script.advance(end)
        if run:
            code = Code.of(text[1:]) if text[0] == "\\" else Code(run)
            rows = script.rows() if code.match("COPY ... FROM STDIN") else None
            yield Statement(text, line, code, rows)
            for _ in rows or ():  # whatever the caller left unread
                pass


def _next_piece(text: str, start: int, standard_strings: bool) -> tuple[list[Token], int]:
    """The tokens of what comes next, if that is of any account, and where it ends."""
    stream = tokenize(text, start, standard_strings=standard_strings)
    first = next((token for token in stream if token.kind != SPACE and token.text != ";"), None)
    if not first:
        return [], len(text)
    if first.kind == COMMENT:
        return [first] if first.text.startswith("--") else [], first.end
    if whole := _PSQL_COMMAND.match(text, first.start) or _PLAIN_INSERT.match(text, first.start):
        return [first], whole.end()
    run, closer = next_statement(chain([first], stream), interrupts=_interrupts)
    return run, closer.start if closer else len(text)


def _interrupts(token: Token) -> bool:
    return token.text == "\\" or bool(_MARKER.match(token.text))


class _Script:
    """The whole lines that were read last, and a position in them."""

    def __init__(self, lines: Iterable[str]) -> None:
        self.text, self.position, self.line = "", 0, 1
        self._lines = iter(lines)
        self._rows_taken = 0  # from after the current line

    def has_more(self) -> bool:
        return self.position < len(self.text) or self.read()

    def read(self) -> bool:
        """Several times what is left, so that a long statement is not read over and over."""
        left, more = self.text[self.position :], ""
        while len(more) <= 4 * len(left) and (
            lines := "".join(islice(self._lines, _LINES_AT_ONCE))
        ):
            more += lines
        if more:
            self.text, self.position = left + more, 0
        return bool(more)

    def advance(self, position: int) -> str:
        passed, self.position = self.text[self.position : position], position
        if lines := passed.count("\n"):
            self.line, self._rows_taken = self.line + lines + self._rows_taken, 0
        return passed

    def rows(self) -> Iterator[str]:
        """They begin on the next line. What is left of this one is read after them."""
        next_line = self.text.find("\n", self.position) + 1 or len(self.text)
        left, self.position = self.text[self.position : next_line], next_line
        end = None
        while not end and self.has_more():
            end = _END_OF_ROWS.search(self.text, self.position)
            rows = self.text[self.position : end.start() if end else None]
            self.position = end.end() if end else len(self.text)
            self._rows_taken += rows.count("\n") + bool(end)
            yield rows
        self.text, self.position = left + self.text[self.position :], 0
