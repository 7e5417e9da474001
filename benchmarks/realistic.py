"""A schema and a suite more like an app's: enums, JSONB, triggers, seed rows, an ORM and a pool."""

from pathlib import Path

from benchmarks.subjects import Results, Subject, in_turns
from benchmarks.suites import OURS, with_pytest_postgresql

_SCHEMA = """
CREATE TYPE state AS ENUM ('new', 'paid', 'sent');
CREATE TABLE countries (code text PRIMARY KEY, facts jsonb NOT NULL);
INSERT INTO countries SELECT n, jsonb_build_object('rank', n) FROM generate_series(1, 250) n;
CREATE TABLE users (id bigserial PRIMARY KEY, email text UNIQUE, country text REFERENCES countries);
INSERT INTO users (email, country) VALUES ('admin@example.com', '1');
CREATE TABLE audit (id bigserial PRIMARY KEY, change jsonb, at timestamptz DEFAULT now());
CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS
    'BEGIN INSERT INTO audit (change) VALUES (to_jsonb(NEW)); RETURN NEW; END';
"""
_TABLE = """
CREATE TABLE {0} (id bigserial PRIMARY KEY, user_id bigint REFERENCES users ON DELETE CASCADE,
                  state state NOT NULL DEFAULT 'new', details jsonb);
CREATE INDEX ON {0} (user_id); CREATE INDEX ON {0} USING gin (details);
CREATE TRIGGER audit AFTER INSERT OR UPDATE ON {0} FOR EACH ROW EXECUTE FUNCTION audit();
"""
_SUITE = """
import pathlib, pytest, sqlalchemy as sa
from sqlalchemy import orm
from sqlalchemy.dialects import postgresql as pg

class Base(orm.DeclarativeBase):
    id = sa.Column(sa.BigInteger, primary_key=True)
class User(Base):
    __tablename__ = "users"
    email, country = sa.Column(sa.Text), sa.Column(sa.Text)
    orders = orm.relationship("Order")
class Order(Base):
    __tablename__ = "orders"
    user_id, details = sa.Column(sa.ForeignKey("users.id")), sa.Column(pg.JSONB)
    state = sa.Column(pg.ENUM("new", "paid", "sent", name="state"), default="new")

@pytest.mark.parametrize("n", range(200))
def test_it(engine, n):
    with orm.Session(engine) as session:
        session.add(user := User(email="a@example.com", country="7", orders=[Order(details={"n": n}), Order()]))
        session.commit()
        user.orders[0].state = "paid"
        session.commit()
        assert session.scalar(sa.text("SELECT count(*) FROM audit")) == 3
"""
_OURS = """
@pytest.fixture(scope="session")
def pooled(testdb_database):
    return testdb_database.engine()
@pytest.fixture
def engine(testdb, pooled):
    return pooled
"""
_PEER = """
from pytest_postgresql import factories
server = factories.postgresql_proc(load=[pathlib.Path("schema.sql")])
database = factories.postgresql("server")
@pytest.fixture
def engine(database):
    return sa.create_engine("postgresql+psycopg://", creator=lambda: database, poolclass=sa.StaticPool)
"""


def measure(folder: Path, results: Results) -> None:
    app = Subject(folder / "app", 0)
    tables = ["orders", *(f"t{n}" for n in range(56))]
    app.write("schema.sql", _SCHEMA + "".join(map(_TABLE.format, tables)))
    app.write("testdb.toml", 'server = "local"\nsql = "schema.sql"')
    app.write("test_ours.py", _SUITE + _OURS)
    app.write("test_peer.py", _SUITE + _PEER)
    ours, theirs = in_turns(
        2,
        lambda: app.time(f"{OURS} test_ours.py && testdb down"),
        lambda: with_pytest_postgresql(app, "test_peer.py"),
    )
    results.within(
        "200 ORM tests on an app's schema of 60 tables", ours, "pytest-postgresql", theirs, 1
    )
