"""Each of PostgreSQL's commands that can act beyond one database."""

import pytest

from testdb.guard.statements import OutOfBoundsError, confine, databases_changed, roles_created

THEIRS = ["app", "Odd Name"]


@pytest.mark.parametrize(
    "statement",
    [
        "reassign owned by ours, app to postgres",
        "DROP OWNED BY CURRENT_USER CASCADE",
        "DO $$ BEGIN EXECUTE format('REASSIGN OWNED BY %I TO x', r); END $$",
        'ALTER USER "Odd Name" PASSWORD NULL',
        "ALTER ROLE app RENAME TO other",
        "ALTER GROUP app ADD USER ours",
        "DROP ROLE IF EXISTS ours, app",
        "COMMENT ON ROLE app IS NULL",
        "SECURITY LABEL FOR anon ON ROLE app IS 'MASKED'",
        "GRANT app TO CURRENT_USER",
        'REVOKE ADMIN OPTION FOR app FROM "Odd Name"',
        "CREATE TABLESPACE fast LOCATION '/x'",
        "GRANT CREATE ON TABLESPACE fast TO ours",
        "GRANT SET, ALTER SYSTEM ON PARAMETER work_mem TO ours",
        "COPY (SELECT 1) TO '/etc/x'",
        "COPY t FROM PROGRAM 'x'",
    ],
)
def test_refused_only_on_a_shared_server(statement):
    assert confine(statement, "test") == statement
    with pytest.raises(OutOfBoundsError):
        confine(f"SELECT 1; {statement}", "test", protected=THEIRS)


@pytest.mark.parametrize(
    "statement",
    [
        "CREATE DATABASE x",
        "ALTER SYSTEM RESET ALL",
        "CREATE SUBSCRIPTION s CONNECTION 'host=x' PUBLICATION p",
        "ALTER SUBSCRIPTION s ENABLE",
    ],
)
def test_refused_on_any_server(statement):
    with pytest.raises(OutOfBoundsError):
        confine(statement, "test")


@pytest.mark.parametrize(
    "statement",
    [
        "REASSIGN OWNED BY ours TO app; DROP OWNED BY ours; DROP ROLE ours",
        "ALTER ROLE ours SET work_mem = 1; GRANT ours TO app; GRANT app TO ours",
        "GRANT SELECT ON app TO app; GRANT ALL ON parameter TO app; ALTER TABLE t OWNER TO app",
        "DROP USER MAPPING FOR app SERVER s; ALTER DEFAULT PRIVILEGES FOR ROLE app GRANT ALL ON TABLES TO app",
        "COPY t FROM STDIN; COPY t TO STDOUT; INSERT INTO t VALUES ('; DROP ROLE app')",
        "CREATE SUBSCRIPTION s CONNECTION 'host=x' PUBLICATION p WITH (connect = false)",
        "CREATE FUNCTION f(r text) RETURNS void AS $$ BEGIN EXECUTE format('DROP OWNED BY %I', r); END $$",
    ],
)
def test_what_stays_within_the_database_is_left_as_it_is(statement):
    assert confine(statement, "test", protected=THEIRS) == statement


@pytest.mark.parametrize(
    ("statement", "aimed"),
    [
        ("ALTER USER app SET a = 1", 'ALTER USER app IN DATABASE "test" SET a = 1'),
        ("ALTER ROLE ALL RESET a", 'ALTER ROLE ALL IN DATABASE "test" RESET a'),
        ("ALTER ROLE app IN DATABASE dev SET a = 1", 'ALTER ROLE app IN DATABASE "test" SET a = 1'),
        ("SECURITY LABEL ON DATABASE dev IS 'x'", "SECURITY LABEL ON DATABASE \"test\" IS 'x'"),
    ],
)
def test_what_can_be_is_aimed_at_the_test_database(statement, aimed):
    assert confine(statement, "test", protected=THEIRS) == aimed


@pytest.mark.parametrize(
    "around",
    [
        "/* don't */ {} /* won't */",
        "/* /* */ ' */ {}",
        "SELECT 1 -- it's\r; {}",
        r"SELECT E'\'', $a$'$a$, 1 AS a$$, 2*--'" + "\n3; {}; SELECT ''",
        r"SELECT 'C:\'; {}",
        r"SELECT 'it\'s'; {}",  # with standard_conforming_strings off
        "CREATE VIEW v AS SELECT begin atomic FROM t; {}",
        "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1 case; END; {}",
        "DO 'BEGIN {}; END' LANGUAGE plpgsql",
        "DO LANGUAGE 'plpgsql' $x$ <<a>> DECLARE BEGIN {}; END $x$",
        "DO $$ BEGIN IF (CASE WHEN a THEN b END) THEN NULL; ELSE {}; END IF; END $$",
        "DO $$ BEGIN FOR n IN 1..2 LOOP {}; END LOOP; EXCEPTION WHEN others THEN END $$",
        "DO $$ BEGIN EXECUTE /* ' */ pg_catalog.format($q${}$q$, 1); END $$",
        "DO 'BEGIN EXECUTE ''{}'' || x; END'",
        "DO $$ DECLARE q varchar(99) := '{}'; BEGIN EXECUTE q; END $$",
        "CREATE FUNCTION f(a text = 'x') RETURNS void LANGUAGE sql AS '{}'",
        "CREATE OR REPLACE PROCEDURE p() AS $$ BEGIN {}; END $$ LANGUAGE plpgsql",
    ],
)
def test_a_command_is_seen_wherever_it_would_run(around):
    statement = around.format("ALTER/**/DATABASE other SET a = 1")
    assert confine(statement, "test") == around.format('ALTER/**/DATABASE "test" SET a = 1')
    assert databases_changed(statement) == ["other"]
    assert roles_created(around.format("CREATE ROLE Loop")) == ["loop"]
    with pytest.raises(OutOfBoundsError):
        confine(around.format('DROP ROLE U&"\\0061pp"'), "test", protected=THEIRS)


@pytest.mark.parametrize(
    "around",
    [
        "INSERT INTO help VALUES ($${}$$), ($a$; {}$a$);",
        r"INSERT INTO help VALUES (E'\'; {}'), ('C:\', '; {}');",
        "COMMENT ON TABLE t IS $$BEGIN {}$$",
        '/* /* */ ; {} */ SELECT 1 AS "; {}"',
        "CREATE TABLE t (a text DEFAULT 'EXECUTE ''{}''')",
        "CREATE FUNCTION f(a text = $${}$$) RETURNS text AS $f$ SELECT $${}$$ $f$",
        "DO $$ BEGIN RAISE NOTICE '; {}'; EXECUTE format('SELECT %L', '{}'); END $$",
    ],
)
def test_quoted_data_and_comments_are_not_commands(around):
    for text in ("ALTER DATABASE other SET a = 1", "DROP DATABASE other", "CREATE ROLE app"):
        statement = around.replace("{}", text)
        assert confine(statement, "test", THEIRS, THEIRS) == statement
        assert not databases_changed(statement) + roles_created(statement)


def test_a_body_is_read_with_its_escapes_undone():
    statement = "DO E'BEGIN ALTER \\x44ATA'\n'BASE other SET a = \\'b\\'; END'"
    assert confine(statement, "test") == "DO 'BEGIN ALTER DATABASE \"test\" SET a = ''b''; END'"


def test_what_cannot_be_read_for_sure_is_refused():
    nested = "SELECT 1"
    for level in range(9):
        nested = f"DO $a{level}$ {nested} $a{level}$"
    for statement in (nested, r"SELECT 'a\'b'; ALTER DATABASE other SET a = 1; SELECT 'c\'d'"):
        with pytest.raises(OutOfBoundsError):
            confine(statement, "test")
