from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testdb.guard.statements import OutOfBoundsError, confine
from testdb.sql.scripts import SplitError, split
from tests.support.servers import value

PIECES = [
    ";",
    "'",
    '"',
    "$$",
    "$a$",
    "--",
    "/*",
    "*/",
    "\\",
    "\n",
    " ",
    "E",
    "(",
    ")",
    "é",
    "x",
    "end",
]
noise = st.lists(st.sampled_from(PIECES), max_size=8).map("".join)


def statements(script):
    return [s for s in split(script.splitlines(keepends=True)) if not s.text.startswith("--")]


@st.composite
def selects(draw):
    """A statement that returns a known text, quoted and commented in any of PostgreSQL's ways."""
    text, remark = draw(noise), draw(noise)
    literal = draw(
        st.sampled_from(
            [
                "'" + text.replace("'", "''") + "'",
                "E'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'",
                f"$tag${text}$tag$",
            ]
        )
    )
    block = "/* ; /* ' */ " + remark.replace("*", "") + " */"
    comment = draw(st.sampled_from(["", block, "-- " + remark.replace("\n", "") + "\n"]))
    alias = draw(st.sampled_from(["a$b$", '"x;""\'"', "e"]))
    return f"{comment}SELECT {comment}{literal} AS {alias}", text


@pytest.mark.slow
@settings(max_examples=150)
@given(st.lists(selects(), max_size=4), st.sampled_from([";", ";\n", " ;; "]))
def test_postgresql_agrees_with_where_statements_end(other_server, pairs, separator):
    found = statements(separator.join(statement for statement, _ in pairs))
    assert [value(other_server.url(), s.text) for s in found] == [text for _, text in pairs]


@settings(max_examples=1000)
@given(
    st.lists(
        st.sampled_from([*PIECES, "COPY t FROM stdin;", "\\.\n", "BEGIN ATOMIC ", "CASE "])
    ).map("".join)
)
def test_any_text_splits_into_its_own_pieces_or_is_refused(script):
    with suppress(SplitError):
        for statement in statements(script):
            assert statement.text in script or "COPY" in script  # whose rows can interrupt one
            assert statement.text[0] in script.split("\n")[statement.line - 1]


@given(noise, noise)
def test_an_insert_ends_where_any_other_statement_would(one, other):
    def ends(word):
        with suppress(SplitError):
            return [len(s.text) for s in statements(f"{word} {one}{other};END".replace("(", ""))]

    assert ends("INSERT") == ends("SELECT")


def test_statements_and_rows_may_be_longer_than_what_is_read_at_once():
    body, rows = "a;\n" * 2500, "it's\n" * 2500
    script = f"SELECT $${body}$$;\nCOPY t FROM stdin; SELECT 2;\n{rows}\\.\nSELECT 3"
    found = [(s.text, s.line, "".join(s.rows or ())) for s in split(script.splitlines(True))]
    assert found == [
        (f"SELECT $${body}$$", 1, ""),
        ("COPY t FROM stdin", 2502, rows),
        ("SELECT 2", 2502, ""),
        ("SELECT 3", 5004, ""),
    ]


def test_a_psql_command_is_seen_anywhere_but_in_quotes():
    script = (
        "SELECT '\n\\c a' \\gset\n\\echo '\\\\' \\c b\nCOPY (SELECT 'FROM stdin') TO STDOUT;\nEND"
    )
    assert [s.text.strip() for s in statements(script)] == [
        "SELECT '\n\\c a'",
        "\\gset",
        "\\echo '\\\\'",
        "\\c b",
        "COPY (SELECT 'FROM stdin') TO STDOUT",
        "END",
    ]


def test_semicolons_within_parentheses_and_atomic_bodies_do_not_split():
    rule = "CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2)"
    function = "CREATE FUNCTION f() BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END AS end; END"
    assert [s.text for s in statements(f"BEGIN; {rule}; {function}; END")] == [
        "BEGIN",
        rule,
        function,
        "END",
    ]


@pytest.mark.parametrize(
    "statement",
    [
        "INSERT INTO t VALUES ('; DROP DATABASE x; ALTER DATABASE y')",
        "SELECT 1 -- ; create database x",
        "DO $$ BEGIN EXECUTE 'ALTER DATABASE \"' || current_database() || '\" SET a.b = 1'; END $$",
        "CREATE USER MAPPING FOR known SERVER s",
        "CREATE ROLE known2",
    ],
)
def test_confining_leaves_data_and_other_statements_alone(statement):
    assert confine(statement, "test", ["known"]) == statement


def test_confining_aims_at_the_test_database():
    assert (
        confine("/* x */ grant all on database a, b to c", 't"', [])
        == '/* x */ grant all on database "t""" to c'
    )
    assert (
        confine("CREATE USER Known PASSWORD ';'", "t", ["known"]) == "ALTER ROLE Known PASSWORD ';'"
    )
    with pytest.raises(OutOfBoundsError):
        confine("SELECT 1; ALTER DATABASE x RENAME TO y", "t", [])
