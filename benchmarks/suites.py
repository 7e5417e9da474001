"""Whole pytest runs."""

import json
import os

from benchmarks.subjects import WORK, Results, Subject, in_turns
from testdb.servers import binaries
from testdb.settings import Settings

_COMMITTING = f"""
@pytest.mark.parametrize("n", range(500))
def test_it(connection, n):
    for statement in {WORK!r}:
        cursor = connection.execute(statement)
    assert cursor.fetchone() == (1,)
    connection.commit()
"""
_OURS = """
import pytest

@pytest.fixture
def connection(testdb):
    return testdb.connect()
"""
_PYTEST_POSTGRESQL = """
import pathlib, pytest
from pytest_postgresql import factories

server = factories.postgresql_proc(load=[pathlib.Path("schema.sql")])
connection = factories.postgresql("server")
"""
_ROLLING_BACK = """
import os, pytest, sqlalchemy as sa
from sqlalchemy.orm import Session, registry
from models import metadata

class Parent: pass
class Child: pass
mapper = registry()
mapper.map_imperatively(Parent, metadata.tables["t0"])
mapper.map_imperatively(Child, metadata.tables["t1"])

@pytest.fixture(scope="session")
def engine():
    return sa.create_engine(os.environ["DATABASE_URL"])

@pytest.fixture
def by_hand(engine):
    with engine.connect() as connection, connection.begin() as outer:
        with Session(connection, join_transaction_mode="create_savepoint") as session:
            yield session
        outer.rollback()

@pytest.mark.parametrize("n", range(500))
def test_it({0}, n):
    {0}.add_all([Parent(name="a"), Child(name="b")])
    {0}.commit()
    assert {0}.query(Child).count() == 1
"""
_CLONING = """
import os, time, psycopg, pytest

@pytest.fixture(scope="session")
def admin():
    return psycopg.connect(os.environ["TESTDB_URL"], dbname="postgres", autocommit=True)

@pytest.fixture
def by_hand(admin):
    admin.execute(f"CREATE DATABASE peer TEMPLATE {{os.environ['TEMPLATE']}}")
    yield
    admin.execute("DROP DATABASE peer")

@pytest.mark.parametrize("n", range(30))
def test_it({0}, n):
    time.sleep(0.05)
"""
# The first test's time is left out: it pays for imports and first connections.
_TIMER = """
import collections, json
phases = collections.defaultdict(list)

def pytest_runtest_logreport(report):
    phases[report.when].append(report.duration)

def pytest_sessionfinish():
    json.dump({when: sum(t[1:]) / len(t[1:]) for when, t in phases.items()}, open("phases.json", "w"))
"""
# Each side loads its own plugin and no other.
PYTEST = "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 pytest -q -p no:cacheprovider"
OURS = f"{PYTEST} -p testdb.pytest_plugin"


def whole_runs(subject: Subject, results: Results) -> None:
    """From no server to no server, with the schema loaded from the same SQL file."""
    subject.write("test_ours.py", _OURS + _COMMITTING)
    subject.write("test_peer.py", _PYTEST_POSTGRESQL + _COMMITTING)
    pg_ctl = binaries.choose(Settings(), subject.root, None).folder / "pg_ctl"
    # It cannot run as root. In a user namespace root passes for someone else, at no cost.
    disguise = "unshare --map-user=nobody env" * (os.geteuid() == 0)
    peer = f"{disguise} {PYTEST} -p pytest_postgresql.plugin --postgresql-exec={pg_ctl} --basetemp=peer test_peer.py"
    subject.run("testdb down")
    theirs = subject.time(peer)
    for what, options in (("", ""), (", two xdist workers", "-p xdist -n 2")):
        command = f"{OURS} {options} test_ours.py && testdb down"
        ours = subject.time(command, TESTDB_SQL="schema.sql")
        results.faster(f"500 tests that commit{what}", ours, "pytest-postgresql", theirs, 5)


def tiers(subject: Subject, results: Results) -> None:
    variables = json.loads(subject.run("testdb env --json")) | {
        "TEMPLATE": subject.run("testdb template")
    }
    subject.write("timer.py", _TIMER)

    def phases(source: str, fixture: str) -> dict[str, float]:
        subject.write("test_tier.py", source.format(fixture))
        command = PYTEST if fixture == "by_hand" else OURS
        subject.run(f"PYTHONPATH=. {command} -p timer test_tier.py", **variables)
        return dict(json.loads((subject.root / "phases.json").read_text()))

    ours, theirs = in_turns(
        3,
        lambda: sum(phases(_ROLLING_BACK, "testdb_session").values()),
        lambda: sum(phases(_ROLLING_BACK, "by_hand").values()),
    )
    results.within("rollback tier, one test", ours, "hand-written savepoint fixture", theirs, 1.2)
    ahead, plain = phases(_CLONING, "testdb_clone"), phases(_CLONING, "by_hand")
    results.within(
        "`testdb_clone`, wait before a 50 ms test",
        ahead["setup"],
        "plain clone",
        plain["setup"],
        0.1,
    )
    ours, theirs = (side["setup"] + side["teardown"] for side in (ahead, plain))
    results.faster("the same, with the wait after it", ours, "plain clone and drop", theirs, 1)
