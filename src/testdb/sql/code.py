"""Where statements end, and matching their tokens with a synopsis like those of the manual."""

from __future__ import annotations

import functools
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from itertools import accumulate

from . import tokens
from .tokens import COMMENT, PUNCTUATION, SPACE, WORD, Token, tokenize

# What stands in an outline for the tokens whose text is of no account to a synopsis.
_MARKS = {
    tokens.QUOTED_NAME: '"',
    tokens.PLACEHOLDER: '"',
    tokens.NUMBER: '"',
    tokens.STRING: "'",
    tokens.UNCLOSED: "/*",
}
_NAME = r"""[A-Z_"'][^ ]* """
_SYNTAX = {"[": "(?:", "]": ")?", "{": "(?:", "}": ")", "|": "|", "$": r"\Z", "...": "(?:[^ ]+ )*?"}
# PL/pgSQL's own lines, and the words after which a statement begins in them.
_CONTROL = (
    *("BEGIN", "DECLARE", "EXCEPTION", "WHEN", "IF", "ELSIF", "ELSEIF", "ELSE", "CASE"),
    *("LOOP", "FOR", "FOREACH", "WHILE", "<<", "#"),
)
_LEADS_IN = ("BEGIN", "THEN", "ELSE", "LOOP")
ROUTINE = "CREATE [OR REPLACE] {FUNCTION|PROCEDURE}"


class Code:
    """A run of tokens, without the spaces and comments between them.

    A synopsis such as `DROP {ROLE|USER} [IF EXISTS] roles,...` is made of:

        KEYWORD ( , =    that very token        [a]  {a|b}   an option, and a choice
        name             a name or a value      ...          any tokens, as few as will do
        names,...        a list of them         rest...      the same, kept under that name
        '                any string             name={a|b}   a choice, kept under that name
        $                the end                !KEYWORD     that word does not come next
    """

    def __init__(self, run: list[Token]) -> None:
        self.tokens = run
        self.within: tuple[str, ...] = ()  # such as DO or EXECUTE, if it is quoted inside those

    @classmethod
    def of(cls, text: str) -> Code:
        """For SQL as the server receives it, where `a%s` is a modulo and no placeholder."""
        run = tokenize(text, placeholders=False)
        return cls([token for token in run if token.kind not in (SPACE, COMMENT)])

    def __bool__(self) -> bool:
        return bool(self.tokens)

    @property
    def text(self) -> str:
        """As it was written, but with one space for each stretch of spaces and comments."""
        before = [*self.tokens[:1], *self.tokens]
        return "".join(" " * (a.end < b.start) + b.text for a, b in zip(before, self.tokens))

    @property
    def names(self) -> list[str]:
        return [token.value for token in self.tokens if token.kind in (WORD, tokens.QUOTED_NAME)]

    @property
    def value(self) -> str:
        """That of its last token, which leaves out the schema of a qualified name."""
        return self.tokens[-1].value if self.tokens else ""

    def match(self, synopsis: str) -> Match | None:
        """The parts that the synopsis names, if the tokens begin with it."""
        found = _compiled(synopsis).match(self._outline)
        return self._parts(found) if found else None

    def search(self, synopsis: str) -> Match | None:
        return next(self.find_all(synopsis), None)

    def find_all(self, synopsis: str) -> Iterator[Match]:
        return map(self._parts, _compiled(synopsis).finditer(self._outline))

    @functools.cached_property
    def _outline(self) -> str:
        """One word and one space for each token."""
        words = [
            _MARKS.get(kind) or (text.upper() if text.isascii() else '"')
            for kind, text, _, _ in self.tokens
        ]
        return " ".join([*words, ""])

    @functools.cached_property
    def _offsets(self) -> list[int]:
        return [0, *accumulate(len(word) + 1 for word in self._outline.split(" "))]

    def _parts(self, found: re.Match[str]) -> Match:
        def part(group: str | int) -> Code:
            first, last = (bisect_left(self._offsets, offset) for offset in found.span(group))
            return Code(self.tokens[first:last])

        return {"all": part(0), **{name: part(name) for name in found.re.groupindex}}


Match = dict[str, Code]  # what each name of a synopsis stands for, and "all" of it


@functools.cache
def _compiled(synopsis: str) -> re.Pattern[str]:
    def translate(part: str) -> str:
        if part in _SYNTAX:
            return _SYNTAX[part]
        if part.endswith("={"):
            return f"(?P<{part[:-2]}>"
        if part.endswith(",..."):
            return f"(?P<{part[:-4]}>{_NAME}(?:, {_NAME})*)"
        if part.endswith("..."):
            return f"(?P<{part[:-3]}>{_SYNTAX['...']})"
        if part.islower():
            return f"(?P<{part}>{_NAME})"
        return f"(?!{part[1:]} )" if part[0] == "!" else f"{re.escape(part)} "

    parts = re.findall(r"[a-z]+=\{|[][{}|]|[^][{}|\s]+", synopsis)
    return re.compile(f"(?<![^ ])(?:{''.join(map(translate, parts))})")


def statements(
    text: str, *, standard_strings: bool = True, is_body: bool = False
) -> Iterator[Code]:
    """In a body of PL/pgSQL, a line such as `IF found THEN` is a statement of its own."""
    stream = tokenize(text, standard_strings=standard_strings)
    while True:
        run, closer = next_statement(stream, is_body)
        if run:
            yield Code(run)
        if not closer:
            return


def next_statement(
    stream: Iterator[Token],
    is_body: bool = False,
    interrupts: Callable[[Token], bool] = lambda token: False,
) -> tuple[list[Token], Token | None]:
    """Its tokens, and the one that ended it. `interrupts` is asked of comments and backslashes."""
    run: list[Token] = []
    depth = 0  # of parentheses
    atomic_from = 0  # where the body of BEGIN ATOMIC starts, while it is open
    for token in stream:
        kind, text = token.kind, token.text
        if kind == SPACE:
            continue
        if (kind == COMMENT or text == "\\") and interrupts(token):
            return run, token
        if kind == PUNCTUATION:
            if text == ";" and not depth and not atomic_from:
                return run, token
            depth += (text == "(") - (text == ")" and depth > 0)
        elif kind == WORD and not depth:
            word = text.upper()
            if is_body and word in _LEADS_IN and (run[0].text.upper() if run else word) in _CONTROL:
                return run, token
            if word == "ATOMIC" and run and run[-1].text.upper() == "BEGIN":
                atomic_from = len(run) + 1 if Code(run[:4]).match(ROUTINE) else 0
            elif word == "END" and atomic_from and (len(run) == atomic_from or run[-1].text == ";"):
                atomic_from = 0
        if kind != COMMENT:
            run.append(token)
    return run, None
