import pytest

from tests.support.projects import UNRELATED_PLUGINS, Project

APP = """
import os
import sqlalchemy as sa
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

engine = sa.create_engine(os.environ["TESTDB_URL"].replace("ql:", "ql+" + os.environ.get("APP", "psycopg") + ":"))
STATE = "SELECT array(SELECT note FROM orders ORDER BY id), (SELECT last_value FROM orders_id_seq), to_regclass('extra')::text"
PRISTINE = (["seed"], 1, None)

class Base(DeclarativeBase): pass

class Order(Base):
    __tablename__ = "orders"
    id: Mapped[int] = mapped_column(primary_key=True)
    note: Mapped[str]
"""
SCHEMA = """
CREATE TABLE orders (id serial PRIMARY KEY, note text, gone bool DEFAULT false);
CREATE UNIQUE INDEX ON orders (note) WHERE NOT gone;
INSERT INTO orders (note) VALUES ('seed');
"""


@pytest.fixture
def suite(pytester, server, monkeypatch):
    monkeypatch.setenv("TESTDB_SERVER", server.url())
    Project(pytester.path, None, "shop").with_sql(SCHEMA).write("app.py", APP)
    pytester.makeini(
        "[pytest]\nasyncio_default_fixture_loop_scope = function\nfilterwarnings = error"
    )

    def run(source, *arguments):
        pytester.makepyfile(test_it=source)
        result = pytester.runpytest_subprocess(*UNRELATED_PLUGINS, *arguments, timeout=240)
        assert all(name.startswith("testdb_template_") for name in server.databases())
        return result

    return run
