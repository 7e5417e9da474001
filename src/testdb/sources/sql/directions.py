"""The comments with which migration tools divide a file into an up and a down half."""

import re
from collections.abc import Iterable, Iterator

from testdb.sql.scripts import Statement

# dbmate, goose, sql-migrate and Play; tern and MyBatis.
_NAMED = re.compile(r"(?i)--[\s-]*(?:migrate:|\+goose\s+|\+migrate\s+|!)(up|down)s?\b")
_ONLY_DOWN = re.compile(r"---- create above / drop below ----|--\s*//\s*@UNDO\b")
# node-pg-migrate's. In other files such words are remarks, so they count alone or as a pair.
_WORDS = re.compile(r"(?i)--[\s-]*(up|down)(\s+migration\b|[\s-]*$)(.*)")


def upward(statements: Iterable[Statement]) -> Iterator[Statement]:
    up, paired = True, False
    for statement in statements:
        text = statement.text
        if named := _NAMED.match(text):
            up = named[1].lower() == "up"
        elif _ONLY_DOWN.match(text):
            up = False
        elif words := _WORDS.match(text):
            if words[1].lower() == "up":
                up = paired = True
            elif paired or (words[2].strip(" -") and not words[3].strip(" -")):
                up = False
        if up:
            yield statement
