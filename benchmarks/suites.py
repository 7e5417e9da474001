"""Whole pytest runs."""

import json
import os
import tempfile
from functools import partial

from benchmarks.subjects import WORK, Results, Subject, in_turns
from testdb.servers import binaries
from testdb.servers.base import tuning
from testdb.settings import Settings

_COMMITTING = f"""
SHARED = "bare" in __name__
@pytest.mark.parametrize("n", range(500))
def test_it(connection, n):
    for statement in {WORK!r}:
        cursor = connection.execute(statement)
    assert cursor.fetchone() == (1,) or SHARED
    connection.commit()
"""
_OURS = """
import pytest

@pytest.fixture
def connection(testdb):
    return testdb.connect()
"""
_NO_ISOLATION = """
import os, psycopg, pytest
@pytest.fixture
def connection():
    with psycopg.connect(os.environ["TESTDB_URL"]) as connection:
        yield connection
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


def with_pytest_postgresql(subject: Subject, arguments: str) -> float:
    """Its server is in memory and has testdb's settings, so that only the isolation differs."""
    pg_ctl = binaries.choose(Settings(), subject.root, None).folder / "pg_ctl"
    settings = " ".join(f"-c {name}={value}" for name, value in tuning(Settings(), {}).items())
    # It cannot run as root. In a user namespace root passes for someone else, at no cost.
    disguise = "unshare --map-user=nobody env" if os.geteuid() == 0 else ""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as memory:
        return subject.time(
            f"{disguise} {PYTEST} -p pytest_postgresql.plugin --postgresql-exec={pg_ctl}"
            f" --postgresql-postgres-options='{settings}' --basetemp={memory}/peer {arguments}"
        )


def whole_runs(subject: Subject, results: Results) -> None:
    """From no server to no server, with the schema loaded from the same SQL file."""
    subject.write("test_ours.py", _OURS + _COMMITTING)
    subject.write("test_peer.py", _PYTEST_POSTGRESQL + _COMMITTING)
    subject.run("testdb down")
    for what, options in (("", ""), (", two xdist workers", "-p xdist -n 2")):
        if options and subject.tables > 30:
            continue
        command = f"{OURS} {options} test_ours.py && testdb down"
        ours, theirs = in_turns(
            2,
            partial(subject.time, command, TESTDB_SQL="schema.sql"),
            partial(with_pytest_postgresql, subject, f"{options} test_peer.py"),
        )
        results.within(f"500 tests that commit{what}", ours, "pytest-postgresql", theirs, 0.1)


def without_isolation(subject: Subject, results: Results) -> None:
    subject.write("test_ours.py", _OURS + _COMMITTING)
    subject.write("test_bare.py", _NO_ISOLATION + _COMMITTING)

    def bare() -> float:
        url = subject.run("testdb up")
        return subject.time(f"{PYTEST} test_bare.py", TESTDB_URL=url)

    theirs, ours = in_turns(3, bare, lambda: subject.time(f"{OURS} test_ours.py"))
    subject.run("testdb up")
    results.within("500 tests that commit, server up", ours, "with no isolation at all", theirs, 1)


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
        5,
        lambda: sum(phases(_ROLLING_BACK, "testdb_session").values()),
        lambda: sum(phases(_ROLLING_BACK, "by_hand").values()),
    )
    results.within("rollback tier, one test", ours, "hand-written savepoint fixture", theirs, 1.3)
    ahead, plain = phases(_CLONING, "testdb_clone"), phases(_CLONING, "by_hand")
    results.within(
        "`testdb_clone`, wait before a 50 ms test",
        ahead["setup"],
        "plain clone",
        plain["setup"],
        0.1,
    )
    ours, theirs = (side["setup"] + side["teardown"] for side in (ahead, plain))
    results.within("the same, with the wait after it", ours, "plain clone and drop", theirs, 1)
