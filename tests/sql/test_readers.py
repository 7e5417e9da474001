"""No comment or string misleads the smaller readers of SQL."""

import pytest

from testdb.builder.watchdog import _brief
from testdb.drift_check.schema import equivalence, normal_form
from testdb.isolation.rollback import _effect
from testdb.sources import extensions
from testdb.sql.code import Code
from testdb.sql.commands import needs_autocommit


@pytest.mark.parametrize(
    ("statement", "needs"),
    [
        ("CREATE UNIQUE INDEX /* it's */ CONCURRENTLY ON t (a)", True),
        ('ALTER TABLE "it\'s" DETACH PARTITION p CONCURRENTLY', True),
        ("DO 'BEGIN IF true THEN COMMIT AND CHAIN; END IF; END'", True),
        ('CREATE INDEX "concurrently" /* concurrently */ ON t (a)', False),
        ("DO $$ BEGIN RAISE NOTICE 'COMMIT;'; END $$", False),
    ],
)
def test_what_needs_autocommit(statement, needs):
    assert needs_autocommit(Code.of(statement)) == needs


@pytest.mark.parametrize(
    ("statement", "effect"),
    [
        ("/* traced */ COMMIT;", "ends"),
        ("ROLLBACK TO a", "writes"),
        ("(SELECT 'delete', \"into\" FROM t FOR NO KEY UPDATE) -- insert", "reads"),
        ("WITH a AS (UPDATE s.t AS u SET b = %(b)s RETURNING 1) TABLE a", "writes"),
        ("SELECT 1; TRUNCATE t", "writes"),
    ],
)
def test_what_a_statement_does_to_the_rollback_tier(statement, effect):
    assert _effect(statement) == effect


def test_only_extensions_that_are_surely_created_are_needed(tmp_path):
    (tmp_path / "1.sql").write_text(
        "-- $$ /*\ncreate  extension \"uuid-ossp\"; SELECT '\nCREATE EXTENSION a';"
        "DO $$ BEGIN\nCREATE EXTENSION b; END $$; /* */"
    )
    (tmp_path / "2.py").write_text(
        "def upgrade():\n    op.execute(sa.text('CREATE EXTENSION IF NOT EXISTS Citext'))\n"
        "    if wanted:\n        op.execute('CREATE EXTENSION c')\n"
    )
    assert extensions.created_in(sorted(tmp_path.iterdir())) == ["uuid-ossp", "citext"]


@pytest.mark.parametrize("password", ["$$secret$$", r"E'\'secret'", "'secret that is cut sho"])
def test_a_blocked_statement_is_shown_without_its_password(password):
    assert "secret" not in _brief(f"/* it's */ ALTER ROLE a PASSWORD {password}")


def test_drift_folds_code_and_never_what_is_quoted():
    assert normal_form.of_body("SELECT /* /* */ ' */ A+1", "sql") == normal_form.of_body(
        "select a + 1", "sql"
    )
    assert normal_form.of_body("SELECT Ä", "sql") != normal_form.of_body("SELECT ä", "sql")
    assert equivalence.loosely("default", "( 1 = a ) || '( 1 = a )'") == "( a = 1 ) || '( 1 = a )'"
