"""What works under gevent without the plugin works with it, whenever gevent patches."""

import pytest

from tests.support.projects import UNRELATED_PLUGINS

PATCH = "from gevent import monkey; monkey.patch_all()\n"
SCHEMA = "CREATE TABLE notes (id serial PRIMARY KEY); INSERT INTO notes DEFAULT VALUES"
TESTS = """
import asyncio
import gevent, gevent.socket, pg8000, psycopg, psycopg2, pytest, sqlalchemy as sa
from gevent import joinall, spawn

ADD = "INSERT INTO notes DEFAULT VALUES RETURNING id"

def wait_for_psycopg2(connection):
    while (state := connection.poll()) != psycopg2.extensions.POLL_OK:
        reads = state == psycopg2.extensions.POLL_READ
        (gevent.socket.wait_read if reads else gevent.socket.wait_write)(connection.fileno())

psycopg2.extensions.set_wait_callback(wait_for_psycopg2)

@pytest.mark.parametrize("n", range(4))
def test_swaps(testdb, n):
    with testdb.connect() as connection:
        connection.execute("CREATE TABLE extra ()")
        assert connection.execute(ADD).fetchone() == (2,)

@pytest.mark.parametrize("driver", ["psycopg", "psycopg2", "pg8000"])
def test_one_greenlet_waits_for_the_lock_of_another(testdb, driver):
    engine = testdb.engine(driver)
    def lock():
        with engine.begin() as connection:
            connection.exec_driver_sql("SET LOCAL lock_timeout = '10s'")
            connection.exec_driver_sql("LOCK notes")
            gevent.sleep(0.1)
    joinall([spawn(lock), spawn(lock)], raise_error=True)

def test_greenlets_share_a_connection(testdb):
    connection = testdb.connect(autocommit=True)
    joinall([spawn(connection.execute, "SELECT pg_sleep(0.02)") for _ in range(3)], raise_error=True)

def test_greenlets_ask_for_clones(testdb_factory):
    def use():
        clone = testdb_factory.clone()
        for statement in (ADD, "DROP TABLE notes", ADD):
            clone.connect(autocommit=True).execute(statement)
            clone.restore()
    joinall([spawn(use), spawn(use), spawn(use)], raise_error=True)

def test_a_restore_lets_a_greenlet_finish_its_transaction(testdb):
    def job():
        with psycopg.connect(testdb.url) as connection:
            connection.execute(ADD)
            written.set()
            gevent.sleep(0.1)
    written, running = gevent.event.Event(), spawn(job)
    written.wait()
    testdb.restore()
    running.get()
    assert testdb.connect(autocommit=True).execute("TABLE notes").fetchall() == [(1,)]

class TestALayer:
    @pytest.fixture(scope="class")
    @staticmethod
    def shared(testdb_database):
        with testdb_database.connect() as connection:
            connection.execute(ADD)

    @pytest.mark.parametrize("n", range(3))
    def test_the_rollback_tier(self, shared, testdb_session, n):
        assert testdb_session.scalar(sa.text(ADD)) == 3
        testdb_session.commit()

def test_an_async_session(testdb_async_session):
    assert asyncio.run(testdb_async_session.scalar(sa.text(ADD))) == 2

def test_a_build(testdb_empty):
    testdb_empty.upgrade()
    assert testdb_empty.connect().execute("TABLE notes").fetchall() == [(1,)]
"""
OPTIONS = (*UNRELATED_PLUGINS, "-pno:anyio", "-pno:asyncio", "-pno:django", "-q")
PASSED = "15 passed"


@pytest.fixture
def app(bare):
    bare.write("test_it.py", TESTS)
    return bare.with_alembic(*SCHEMA.split("; ")).configure(driver="psycopg")


def test_patched_in_a_conftest(app):
    """The plugin starts a server and builds first, so it has had threads by then."""
    app.write("conftest.py", PATCH)
    strict = ("-Werror", "-Wignore:`pydantic.")  # the lowest one warns when gevent looks at it
    assert PASSED in app.execute("pytest", *OPTIONS, *strict).out


@pytest.mark.slow
def test_patched_before_the_plugin_loads(app):
    command = ("python", "-m", "gevent.monkey", "--module", "pytest", *OPTIONS)
    assert PASSED in app.execute(*command).out


@pytest.mark.slow
def test_patched_by_a_plugin(app, server):
    app.configure(driver="asyncpg").write("green.py", PATCH)
    app.environment["TESTDB_SERVER"] = server.ordinary_url.replace("127.0.0.1", "localhost")
    assert PASSED in app.execute("python", "-m", "pytest", "-pgreen", *OPTIONS).out


@pytest.mark.slow
def test_patched_in_each_worker_as_far_as_xdist_bears_it(app):
    patch = PATCH.replace("()", "(thread=False)")
    app.write("conftest.py", f"import os\nif 'PYTEST_XDIST_WORKER' in os.environ: {patch}")
    # Those two need the locks of SQLAlchemy and psycopg to be gevent's.
    chosen = ("-k", "not lock_of_another and not share_a_connection")
    assert "11 passed" in app.execute("pytest", "-n2", *chosen, *OPTIONS).out
