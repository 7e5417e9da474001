"""The tokenizer, with PostgreSQL itself as the judge."""

import random

import psycopg
import pytest

from testdb.sql.code import Code, statements
from testdb.sql.commands import commands
from testdb.sql.scripts import split
from testdb.sql.tokens import SPACE, UNCLOSED, quote_string, tokenize

NOISE = [*";'\"\\\n\r (),$%:&!Eeuxé\xa0😀", "''", "$$", "$a$", "--", "/*", "*/", "\\'", "end", "%s"]
ESCAPES = [
    r"\n",
    r"\t",
    r"\b",
    r"\101",
    r"\x41",
    r"\xg",
    r"\303\251",
    r"\u00e9",
    r"\U0001F600",
    r"\ud83d\ude00",
    r"\q",
    r"\\",
    r"\'",
    r"''",
]


class Texts:
    """Statements that select values, spelled in each way that PostgreSQL knows."""

    def __init__(self, seed, standard):
        self.random, self.standard = random.Random(seed), standard
        self.one = lambda *choices: self.random.choice(choices)

    def some(self, pieces, without=""):
        chosen = self.random.choices(pieces, k=self.random.randrange(6))
        return "".join(piece for piece in chosen if not set(piece) & set(without))

    def gap(self):
        line, block = self.some(NOISE, "\n\r"), self.some(NOISE, "*/")
        return self.one(" ", "\n", "\f", f"--{line}\r", f"/*{block}*/", f"/*/*{block}*/'**/")

    def parts(self, pieces):
        joint = self.one("'\n'", "' -- it's\n\t-- ;\n '", "'\r'")
        return "'" + joint.join(self.some(pieces) for _ in range(self.one(1, 1, 2, 3))) + "'"

    def unicode(self, quote):
        escape = self.one("\\", "!", "*")
        pieces = [escape + rest for rest in ("0041", "+01F600", f"d83d{escape}de00", escape)]
        body = "x" + self.some([*pieces, ";", "--", quote * 2])
        clause = f"{self.gap()}uEscape{self.gap()}'{escape}'" if escape != "\\" else ""
        return f"{self.one('U', 'u')}&{quote}{body}{quote}{clause}"

    def string(self):
        plain = [piece.replace("'", "''") for piece in NOISE]
        escaped = [*(piece for piece in plain if "\\" not in piece), *ESCAPES]
        usual, tag = plain if self.standard else escaped, self.one("$b$", "$é_1$")
        return self.one(
            self.one("", "N", "n") + self.parts(usual),
            self.one("E", "e") + self.parts(escaped),
            self.unicode("'") if self.standard else "''",
            "B" + self.parts("01"),
            f"$${self.some(NOISE, '$')}$$",
            f"{tag}{self.some([*NOISE, '$B$'])}{tag}",
        )

    def name(self):
        bare = self.one("A", "_", "É", "e", "U") + self.some(
            ["$", "$$", "B", "1", "É", "\xa0", "é" * 20]
        )
        return self.one(bare, '"x' + self.some(NOISE).replace('"', '""') + '"', self.unicode('"'))

    def select(self):
        test = self.one(
            "", f"WHERE 1<>-{self.gap()}1".replace("---", "- --"), f"WHERE 2*{self.gap()}1.>.5e0"
        )
        return self.gap().join(["", "SELECT", self.string(), "AS", self.name(), test])


@pytest.mark.core
@pytest.mark.parametrize("standard", [True, False])
def test_statements_strings_and_names_are_what_postgresql_takes_them_for(other_server, standard):
    texts = Texts(1, standard)
    with psycopg.connect(other_server.url(), autocommit=True, client_encoding="utf8") as connection:
        connection.execute(f"SET standard_conforming_strings = {standard}")
        for _ in range(300):
            script = texts.one(";", ";;\n").join(texts.select() for _ in range(3))
            cursor, theirs = connection.execute(script.encode()), []
            while not theirs or cursor.nextset():
                theirs.append((cursor.fetchone()[0], cursor.description[0].name))
            whole = list(statements(script, standard_strings=standard))
            pieces = split([script], lambda: standard)
            for found in (whole, [each.code for each in pieces if not each.text.startswith("--")]):
                ours = [(code.tokens[1].value, code.tokens[3].value) for code in found]
                assert ours == theirs, script
            requoted = f"SELECT {quote_string(theirs[0][0])}"
            assert connection.execute(requoted.encode()).fetchone()[0] == theirs[0][0]


def test_the_tokens_of_any_text_add_up_to_it():
    texts = Texts(2, True)
    for _ in range(1000):
        text = "".join(
            texts.some([*NOISE, "U&", " UESCAPE ", "DO ", "+-", "\ud800"]) for _ in "abc"
        )
        assert "".join(token.text for token in tokenize(text)) == text
        assert all(isinstance(t.value, str) for command in commands(text) for t in command.tokens)


@pytest.mark.parametrize(
    "spaced",
    [
        "a = %s + %(b)s || :c :: int",
        "$1 %% s",
        "a <= - + 1 @- 2",
        "1 .. 2 , 1.5e-3 , 0x1F , 1_000",
        "a$b$ * /*c*/ %1$I",
    ],
)
def test_operators_numbers_and_placeholders_part_without_spaces(spaced):
    assert [token.text for token in tokenize(spaced.replace(" ", ""))] == spaced.split()


@pytest.mark.parametrize("rest", ["'a''", r"E'a\'", '"a""', "U&'a", "$a$ $A$", "/* /* */", "/*/"])
def test_what_is_never_closed_runs_to_the_end(rest):
    _, space, last = tokenize(f"SELECT {rest}; x")
    assert (space.kind, last.kind, last.text) == (SPACE, UNCLOSED, f"{rest}; x")


def test_a_synopsis_matches_tokens_and_not_text():
    synopsis = "DROP {ROLE|USER} [IF EXISTS] roles,... $"
    assert Code.of('drop/* , */user A,"B c"').match(synopsis)["roles"].names == ["a", "B c"]
    for text in ('DROP "ROLE" a', "DROP ROLEs a", "DROP ROLE a b", "DROP uſer a", "'DROP ROLE a'"):
        assert not Code.of(text).search(synopsis)
