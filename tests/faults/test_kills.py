"""kill -9 at seeded moments. Whatever it hits, the next command works and clears up."""

import os
import random
import signal
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

import pytest

from testdb.builder.process import Runner
from testdb.workspace import Workspace
from tests.support.projects import ORDERS, finish
from tests.support.servers import query, tables, value, wait_for

pytestmark = pytest.mark.slow

SUITE = """
import pytest
@pytest.mark.parametrize("n", range(12))
def test_it(testdb, testdb_clone, n):
    with testdb.connect() as connection:
        assert not connection.execute("TABLE orders").rowcount
        connection.execute("CREATE TABLE extra ()" if n % 3 else "INSERT INTO orders DEFAULT VALUES")
"""
# With how many moments each is tried: 100 in all.
COMMANDS = {
    "up": (["testdb", "up"], 16),
    "template": (["testdb", "template", "--force"], 12),
    "template save": (["testdb", "template", "save", "again", "--force"], 12),
    "clone": (["testdb", "clone", "-n", "12"], 12),
    "reset": (["testdb", "reset"], 12),
    "drop": (["testdb", "drop", "--all"], 12),
    "drift": (["testdb", "drift", "--roundtrip"], 12),
    "pytest": (["pytest", "-p", "no:hypothesispytest"], 12),
}


def runners(project):
    """The processes that run this project's migrations."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            is_runner = b"sitecustomize.py\0serve" in (process / "cmdline").read_bytes()
            if is_runner and (process / "cwd").readlink() == project.root:
                found.append(int(process.name))
    return found


def prepare(project, name):
    if name == "up":
        project.testdb("down", "--force")
    elif name == "drop":
        project.testdb("clone", "-n", "12")


def started(project, name):
    """The running command, once it has done its imports and begun to work."""
    sessions = "SELECT count(*) FROM pg_stat_activity WHERE application_name LIKE %s"
    server = None if name == "up" else project.maintenance_url
    process = project.start(*COMMANDS[name][0])
    if server:
        mine = f"testdb pid {process.pid} %"
        wait_for(lambda: process.poll() is not None or value(server, sessions, mine))
    else:
        process.stderr.readline()
    return process


@pytest.mark.parametrize("name", COMMANDS)
def test_the_next_command_works_after_any_kill(project, name):
    project.revision("r2", "SELECT pg_sleep(0.2)", "CREATE TABLE last ()", undo=["DROP TABLE last"])
    project.configure(drift={"ignore": "last"}).write("test_it.py", SUITE)
    url = project.up()
    project.maintenance_url = url.replace("/shop_test", "/postgres")
    if name != "up":
        query(url, "INSERT INTO orders (note) VALUES ('saved')")
        project.testdb("template", "save", "saved")
    prepare(project, name)
    process, begun = started(project, name), time.monotonic()
    finish(process)
    duration = time.monotonic() - begun

    chance = random.Random(name)
    for moment in range(COMMANDS[name][1]):
        prepare(project, name)
        process = started(project, name)
        time.sleep(chance.random() * duration * 0.9)
        victims = [
            [process.pid],
            [c.pid() for c in project.local()[1] if c.pid()],
            runners(project),
        ]
        with suppress(ProcessLookupError):
            os.kill((victims[moment % 3] or victims[0])[0], signal.SIGKILL)
        said = finish(process, None).err
        assert "error: unexpected" not in said, said
        wait_for(lambda: not runners(project), seconds=10)

        url = project.up()
        assert tables(url) == {"orders", "last"}
        project.maintenance_url = url.replace("/shop_test", "/postgres")
        if name != "up":
            copy = project.testdb("clone", "--template", "saved").line
            assert value(copy, "SELECT note FROM orders") == "saved"
        project.testdb("drop", "--all", "--stale")
        left = query(project.maintenance_url, "SELECT datname FROM pg_database WHERE oid >= 16384")
        kept = ("testdb_template_", "testdb_checkpoint_", "testdb_snapshot_")
        assert all(name.startswith(kept) for (name,) in left), left
        project.up()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("source", ["alembic", "sql", "command"])
def test_an_interrupted_build_stops_and_is_never_cloned(hosted, server, number, source):
    hang = f"{ORDERS}; SELECT pg_sleep(600)"
    if source == "alembic":
        hosted.with_alembic(hang)
    else:
        hosted.with_sql(hang, source=source, command="psql -Xf schema.sql; true", watch="*.sql")
    with tempfile.TemporaryDirectory() as scratch:
        process = hosted.start("testdb", "up", env={"TMPDIR": scratch})
        sleeping = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
        wait_for(lambda: server.run(sleeping))
        process.send_signal(number)
        result = finish(process, -9 if number == signal.SIGKILL else 128 + number)
        wait_for(
            lambda: not server.run(sleeping) and not runners(hosted) and not os.listdir(scratch)
        )
    assert "Traceback" not in result.err
    if number == signal.SIGKILL:
        hosted.testdb("drop", "--stale")
    assert server.databases() == set()


def test_a_runner_ends_and_clears_up_if_testdb_is_gone_before_it_starts(project):
    with Workspace.open(project.root, {}) as workspace:
        runner = Runner(workspace.builds.plan(), "psycopg")
    with closing(runner):
        runner._process.stdin.close()
        runner._process.wait(60)
        assert not runner.guard.path.exists()
