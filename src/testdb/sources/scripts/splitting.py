"""Splits a SQL script into statements, as psql would."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

_TOKEN = re.compile(
    r"""(?P<comment>--)
      | (?P<open>/\*|[Ee]'|'|"|\$(?:[^\W\d]\w*)?\$)
      | (?P<word>[^\W\d][\w$]*)
      | (?P<other>\d+|\S)""",
    re.VERBOSE,
)
_CLOSERS = {
    "'": re.compile(r"[^']*+(?:''[^']*+)*+'"),
    '"': re.compile(r'[^"]*+(?:""[^"]*+)*+"'),
    "e'": re.compile(r"[^'\\]*+(?:(?:''|\\.)[^'\\]*+)*+'", re.DOTALL),
}
_COMMENT_EDGE = re.compile(r"/\*|\*/")
# A migration tool's marker also ends a statement that lacks its semicolon.
_MARKER = re.compile(
    r"(?i)--\s*(migrate:|\+goose\s|\+migrate\s|>\s*statement-breakpoint|//\s*@UNDO"
    r"|-- create above|down migration\s*$)"
)
_COPY_IN = re.compile(r"COPY\b.*\bFROM\s+STDIN\b", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class Statement:
    """SQL, a psql command (it starts with a backslash) or a comment that stands between them."""

    text: str
    line: int
    rows: Iterator[str] | None = None  # the data of COPY ... FROM STDIN, read as it is used


class SplitError(ValueError):
    def __init__(self, what: str, line: int) -> None:
        super().__init__(f"{what} is never closed")
        self.line = line


def split(lines: Iterable[str]) -> Iterator[Statement]:
    numbered = enumerate(lines, 1)
    scanner = _Scanner()
    for number, line in numbered:
        for text, start in scanner.feed(line, number):
            if _COPY_IN.match(text):
                rows = _rows(numbered)
                yield Statement(text, start, rows)
                for _ in rows:  # whatever the caller left unread
                    pass
            else:
                yield Statement(text, start)
    yield from (Statement(text, start) for text, start in scanner.finish())


def _rows(numbered: Iterator[tuple[int, str]]) -> Iterator[str]:
    for _, line in numbered:
        if line.rstrip() == "\\.":
            return
        yield line


class _Scanner:
    def __init__(self) -> None:
        self._opener = ""  # of the string or comment that is open
        self._opened_at = 0
        self._comments = 0
        self._reset()

    def _reset(self) -> None:
        self._parts: list[str] = []
        self._start = 0  # the line of the statement's first token
        self._depth = 0  # of parentheses
        self._blocks = 0  # of BEGIN ATOMIC and CASE
        self._previous = ""

    def feed(self, line: str, number: int) -> Iterator[tuple[str, int]]:
        position = taken = 0
        while position < len(line):
            if self._opener:
                position = self._skip_to_closer(line, position)
                continue
            token = _TOKEN.search(line, position)
            if not token:
                break
            text, position = (
                token[0].lower() if token.lastgroup != "open" else token[0],
                token.end(),
            )
            if token.lastgroup == "comment" or (text == "\\" and not self._start):
                if self._start and _MARKER.match(line, token.start()):
                    yield "".join([*self._parts, line[taken : token.start()]]), self._start
                    self._reset()
                if not self._start:
                    yield line[token.start() :].strip(), number
                break
            if text == ";" and not self._depth and not self._blocks:
                if self._start:
                    yield "".join([*self._parts, line[taken : token.start()]]), self._start
                self._reset()
                continue
            if not self._start and text != "/*":
                self._start, taken = number, token.start()
            if token.lastgroup == "open":
                self._opener, self._opened_at = text.replace("E'", "e'"), number
                self._comments = 1
            else:
                self._nest(text)
        if self._start:
            self._parts.append(line[taken:])

    def _nest(self, token: str) -> None:
        if token in "()":
            self._depth = max(self._depth + (1 if token == "(" else -1), 0)
        elif (self._previous, token) == ("begin", "atomic") and not self._depth:
            self._blocks += 1
        elif self._blocks and token in ("case", "end") and self._previous not in (".", "as"):
            self._blocks += 1 if token == "case" else -1
        self._previous = token

    def _skip_to_closer(self, line: str, position: int) -> int:
        end = None
        if self._opener == "/*":
            for edge in _COMMENT_EDGE.finditer(line, position):
                self._comments += 1 if edge[0] == "/*" else -1
                if not self._comments:
                    end = edge.end()
                    break
        elif self._opener in _CLOSERS:
            found = _CLOSERS[self._opener].match(line, position)
            end = found.end() if found else None
        elif (index := line.find(self._opener, position)) >= 0:
            end = index + len(self._opener)
        if end is None:
            return len(line)
        self._opener = ""
        return end

    def finish(self) -> Iterator[tuple[str, int]]:
        if self._opener:
            what = "a comment" if self._opener == "/*" else f"the quote {self._opener}"
            raise SplitError(what, self._opened_at)
        if self._start:
            yield "".join(self._parts), self._start
