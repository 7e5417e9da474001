import re

import pytest

import testdb
from tests.support import REPOSITORY
from tests.support.servers import tables


def test_clones_empty_databases_and_drift_without_pytest(project, server):
    where = {"project": project.root, "server": server.ordinary_url}
    with testdb.clone(**where) as first, testdb.clone(**where) as second:
        with first.engine().begin() as connection:
            connection.exec_driver_sql("INSERT INTO orders DEFAULT VALUES")
        assert second.connect().execute("TABLE orders").fetchall() == []
        assert first.env["PGDATABASE"] == first.name != second.name
        assert first.url_for("asyncpg").startswith("postgresql+asyncpg://")
        assert first.address.password not in repr(first)
    with testdb.empty(**where) as database:
        assert tables(database.url) == set()
        database.upgrade("r1")
        assert tables(database.url) == {"orders"}
        with pytest.raises(testdb.TestdbError, match="nowhere"):
            database.upgrade("nowhere")
        database.downgrade("base")
        assert tables(database.url) == set()
    assert testdb.drift(**where).ok
    assert [name[:15] for name in server.databases()] == ["testdb_template"]


@pytest.mark.slow
def test_a_runner_that_died_or_was_refused_serves_the_next_upgrade(project, server):
    project.revision("dies", code="import os; os._exit(3)", after="r1")
    project.revision("refused", "ALTER SYSTEM SET work_mem = 64", after="r1")
    with testdb.empty(project.root, server=server.url()) as database:
        for revision, said in [("dies", "status 3"), *[("refused", "refused ALTER SYSTEM")] * 2]:
            with pytest.raises(testdb.TestdbError, match=said):
                database.upgrade(revision)
            database.upgrade("r1")
            assert tables(database.url) == {"orders"}


def test_a_clone_can_be_restored_and_hold_data(hosted, server):
    with testdb.clone(hosted.with_sql().root, server=server.url()) as database:
        connection = database.connect(autocommit=True)
        connection.execute("INSERT INTO orders DEFAULT VALUES")
        with database.hold():
            connection.execute("INSERT INTO orders DEFAULT VALUES")
            database.restore()
            assert connection.execute("SELECT id FROM orders").fetchall() == [(1,)]
        assert connection.execute(
            "SELECT nextval('orders_id_seq'), count(*) FROM orders"
        ).fetchone() == (1, 0)
    assert len(server.databases()) == 1


def test_the_unittest_recipe_runs_as_written(hosted, server):
    page = (REPOSITORY / "docs/python.md").read_text()
    (recipe,) = re.findall(r"(?s)```python\n(import unittest\n.*?)```", page)
    hosted.with_sql()
    hosted.write(
        "test_orders.py",
        recipe
        + """
    def test_it_again(self):
        self.test_an_order_gets_the_first_id()
""",
    )
    hosted.write(
        "shop.py",
        """
        import os, psycopg
        connection = psycopg.connect(os.environ["DATABASE_URL"], autocommit=True)
        def place_order():
            return connection.execute("INSERT INTO orders DEFAULT VALUES RETURNING id").fetchone()[0]
        """,
    )
    assert "Ran 2 tests" in hosted.execute("python", "-m", "unittest").err
    assert len(server.databases()) == 1
