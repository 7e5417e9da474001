"""Running a dump, so that what it makes prints as the original did."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import IO

from testdb.servers.connecting import Connection
from testdb.sql.commands import Edit, edited
from testdb.sql.scripts import Statement, split
from testdb.sql.tokens import SPACE, Token, quote_name, quote_string, tokenize

_LEFT_OUT = "BEGIN | COMMIT | SET TRANSACTION_TIMEOUT"  # servers before 17 do not know the last
_CAST_ARRAY = ["varying", "]", ")", "::", "text", "["]


def load(
    connection: Connection,
    dump: IO[bytes],
    extensions: Mapping[str, list[str]],
    confine: Callable[[str], str],
) -> None:
    """Call it in a transaction: COPY only keeps the order of rows in a table that is new in it."""
    lines = (line.decode().replace(os.linesep, "\n") for line in dump)
    for statement in split(lines):
        if statement.text.startswith(("--", "\\")) or statement.code.match(_LEFT_OUT):
            continue
        text = confine(_as_it_was(statement, extensions)).encode()
        if statement.rows is None:
            connection.execute(text)
        else:
            with connection.cursor().copy(text) as copy:
                for rows in statement.rows:
                    copy.write(rows)


def _as_it_was(statement: Statement, extensions: Mapping[str, list[str]]) -> str:
    text = statement.text
    if found := statement.code.match("CREATE EXTENSION IF NOT EXISTS name"):
        version, owner = extensions[found["name"].value]  # a dump has neither
        text = f"{text} VERSION {quote_string(version)}"
        return f"SET ROLE {quote_name(owner)}; {text}; SET ROLE NONE"
    if not any(sign in text for sign in ("])::text[]", ") AND ", ") OR ")):
        return text
    tokens = [token for token in tokenize(text) if token.kind != SPACE]
    return edited(text, list(_idle_casts(tokens)))


def _idle_casts(tokens: list[Token]) -> Iterator[Edit]:
    """Casts that leave no trace, but keep the parser from simplifying what it reads.

    It would move the cast of an array, which IN makes for a varchar, onto the elements. And it
    would merge the AND that BETWEEN makes into the AND around it.
    """
    texts = [token.text for token in tokens]
    groups: list[set[str]] = [set()]  # the words directly within each open parenthesis
    for index, token in enumerate(tokens[:-1]):
        following = tokens[index + 1]
        if texts[index : index + len(_CAST_ARRAY)] == _CAST_ARRAY:
            yield following.end, following.end, "::character varying[]"
        if token.text == "(":
            groups.append(set())
        elif token.text != ")":
            groups[-1].add(token.text)
        elif len(groups) > 1 and following.text in groups.pop() & {"AND", "OR"}:
            yield token.end, token.end, "::boolean"
