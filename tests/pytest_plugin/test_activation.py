import re
import signal

import pytest

from tests.support.projects import finish
from tests.support.servers import wait_for

SHOW = "import os\ndef test_it(): print('URL', os.environ.get('DATABASE_URL'))"


def test_an_unrelated_project_is_left_alone(project):
    project.write(
        "test_it.py",
        """
        import os, sys
        def test_it():
            assert os.environ["DATABASE_URL"] == "development"
            assert not {"psycopg", "pydantic", "sqlalchemy", "rich", "typer"} & set(sys.modules)
        """,
    )
    assert "testdb:" not in project.pytest(env={"DATABASE_URL": "development"}).out
    assert not project.home.exists()


def test_with_a_config_plain_pytest_sets_the_variables_before_any_conftest(hosted):
    hosted.with_sql().write(
        "tests/conftest.py", "import os\nassert 'shop_test_' in os.environ['DATABASE_URL']"
    )
    hosted.write("tests/test_it.py", SHOW)
    out = hosted.pytest(hosted.root / "tests", cwd="..", env={"DATABASE_URL": "development"}).out
    assert re.search(
        r"testdb: PostgreSQL \d+ \(given\) at 127.0.0.1:\d+, template testdb_template_", out
    )
    assert hosted.names() == set()


def test_it_can_be_turned_off_and_its_errors_are_plain(hosted):
    hosted.with_sql("broken").write("test_it.py", SHOW)
    assert "URL None" in hosted.pytest("--no-testdb", "-s").out
    assert "--testdb-keep" in hosted.pytest("--help").out
    said = hosted.pytest(status=pytest.ExitCode.USAGE_ERROR).err
    assert "schema.sql, line 1" in said
    assert "Traceback" not in said


@pytest.mark.slow
def test_up_at_the_top_also_serves_pytest_in_the_backend_folder(make_project, server):
    top = make_project()
    backend = make_project(folder="shop/backend").with_alembic()
    backend.write(
        "test_it.py", "def test_it(testdb): testdb.connect(autocommit=True).execute('TABLE orders')"
    )
    top.testdb("--server", server.url(), "up")
    assert f":{server.address.port}," in backend.pytest().out


@pytest.mark.slow
def test_a_suite_with_its_own_create_all_keeps_working(hosted):
    hosted.with_alembic().up()
    hosted.write(
        "test_it.py",
        """
        import os, pytest, sqlalchemy as sa
        from models import metadata, orders
        engine = sa.create_engine(os.environ["DATABASE_URL"])

        @pytest.fixture(scope="session", autouse=True)
        def schema():
            metadata.drop_all(engine); metadata.create_all(engine)
            yield
            metadata.drop_all(engine)

        @pytest.mark.parametrize("expected", [1, 2])
        def test_it(expected):
            with engine.begin() as connection:
                assert connection.scalar(orders.insert().returning(orders.c.id)) == expected
        """,
    )
    hosted.pytest()


@pytest.mark.slow
def test_a_conftest_that_overrides_the_url_is_pointed_out(hosted):
    hosted.with_sql().write("conftest.py", "import os; os.environ['DATABASE_URL'] = 'development'")
    hosted.write("test_it.py", SHOW)
    assert "changed DATABASE_URL" in hosted.pytest().out


@pytest.mark.slow
def test_failed_tests_keep_their_data_up_to_a_bound(hosted):
    hosted.with_sql().write(
        "test_it.py",
        """
        import pytest
        @pytest.mark.parametrize("n", range(7))
        def test_it(testdb, n):
            testdb.connect(autocommit=True).execute("INSERT INTO orders (note) VALUES (%s)", [str(n)])
            assert False
        def test_clone(testdb_clone):
            testdb_clone.connect(autocommit=True).execute("INSERT INTO orders (note) VALUES ('clone')")
            assert False
        def test_passes(testdb): pass
        """,
    )
    out = hosted.pytest("--testdb-keep", "-n", "1", status=1).out
    kept = re.findall(r"testdb psql (\S+)", out)
    notes = [
        hosted.testdb("psql", name, "-XAtc", "SELECT note FROM orders").line for name in kept[-2:]
    ]
    assert notes == ["6", "clone"]
    assert hosted.names() == set(kept)
    assert len(kept) == 5


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_the_next_run_clears_up_after_a_dead_one_and_spares_a_live_one(hosted, server, number):
    hosted.with_sql().write(
        "test_it.py",
        """
        import os, pathlib, time
        def test_it(testdb, testdb_clone):
            if name := os.environ.get("WAITER"):
                pathlib.Path(name).write_text(f"{testdb.name} {testdb_clone.name}")
                for _ in range(4000):
                    if not os.path.exists("go"): time.sleep(0.05)
            testdb.connect(autocommit=True).execute("TABLE orders")
            testdb_clone.connect(autocommit=True).execute("TABLE orders")
        """,
    )
    live, dead = (hosted.start("pytest", env={"WAITER": name}) for name in ("live", "dead"))
    wait_for(lambda: (hosted.root / "live").exists() and (hosted.root / "dead").exists())
    dead.send_signal(number)
    finish(dead, None)
    if number == signal.SIGKILL:
        hosted.pytest()
    assert not set((hosted.root / "dead").read_text().split()) & server.databases()
    hosted.testdb("drop", "--all", "--stale")
    hosted.testdb("down")
    hosted.write("go", "")
    finish(live)
    assert len(server.databases()) == 1
