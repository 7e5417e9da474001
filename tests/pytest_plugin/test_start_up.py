"""What the plugin puts off or does ahead, and that none of it shows in a test."""

import pytest

from tests.support.projects import FROM_VARIABLE

IMPORTS_THE_APP = """
    import os, sqlalchemy as sa
    engine = sa.create_engine(os.environ["DATABASE_URL"])
    assert os.environ["DB_NAME"]
"""


@pytest.mark.slow
def test_listing_tests_starts_nothing_even_with_a_broken_migration(project):
    project.configure(env={"DB_NAME": "{database}"}).write(
        "migrations/versions/r2.py", "def upgrade("
    )
    project.write("conftest.py", IMPORTS_THE_APP)
    project.write("test_it.py", "def test_it(testdb): pass")
    assert "test_it.py::test_it" in project.pytest("--collect-only", "-q").out
    assert "testdb_session" in project.pytest("--fixtures").out
    assert not project.testdb("status", "--json").json["running"]


@pytest.mark.slow
def test_a_conftest_that_connects_while_tests_are_listed_gets_the_test_database(
    hosted, development
):
    hosted.with_alembic(connect=FROM_VARIABLE).configure(env={"DB_NAME": "{database}"})
    hosted.write(".env", f"DB_URL={development}")
    hosted.write("conftest.py", IMPORTS_THE_APP)
    hosted.append(
        "conftest.py",
        f"""
        import psycopg
        with psycopg.connect({development!r}) as raw, engine.connect() as connection:
            assert raw.execute("TABLE orders").fetchall() == connection.exec_driver_sql("TABLE orders").all() == []
        """,
    )
    hosted.write("test_it.py", "def test_it(testdb): pass")
    assert "1 test collected" in hosted.pytest("--collect-only", "-q").out


@pytest.mark.slow
def test_settings_that_have_not_changed_are_not_checked_again(hosted):
    hosted.with_sql().up()
    hosted.write("test_it.py", "import sys\ndef test_it(testdb): print('pydantic' in sys.modules)")
    command = ["pytest", "-qs", "-p", "testdb.pytest_plugin"]
    alone = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    assert [hosted.execute(*command, env=alone).out for _ in range(2)][1].startswith("False")
    assert (
        "invalid setting"
        in hosted.with_sql(restore="never").execute(*command, env=alone, status=4).err
    )


def test_a_session_that_was_opened_ahead_is_as_good_as_new(suite):
    result = suite(
        """
        import pytest
        from app import engine
        seen = set()

        @pytest.mark.parametrize("n", range(12))
        def test_it(testdb, monkeypatch, n):
            expected = "UTC"
            with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as other:
                if n == 4:
                    monkeypatch.setenv("PGTZ", expected := "Asia/Tokyo")
                if n == 6:
                    other.exec_driver_sql(f"ALTER DATABASE {testdb.name} SET timezone = '{(expected := 'Etc/GMT')}'")
                if n == 10:
                    other.exec_driver_sql(
                        "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity"
                        " WHERE datname = current_database() AND query = ''"
                    )
            connection = testdb.connect(autocommit=n % 2 == 0)
            assert connection.autocommit == (n % 2 == 0)
            found = connection.execute("SELECT pg_backend_pid(), current_setting('my.own', true), current_setting('timezone')").fetchone()
            assert (found[0] in seen, *found[1:]) == (False, None, expected)
            seen.add(found[0])
            connection.execute("SET my.own = 1")
            connection.commit()
        """
    )
    result.assert_outcomes(passed=12)
