"""Each of PostgreSQL's commands that can act beyond one database."""

import pytest

from testdb.guard.statements import OutOfBoundsError, confine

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
