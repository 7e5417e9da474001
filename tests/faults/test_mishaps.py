import shutil
import socket
import subprocess
import threading
from contextlib import ExitStack, suppress

import psycopg
import pytest
from psycopg import sql

from testdb import urls
from tests.support import need_mounts
from tests.support.projects import finish
from tests.support.servers import query, tables, value, wait_for

pytestmark = pytest.mark.slow


def test_thirty_two_commands_at_once_share_one_server_and_one_build(project):
    commands = [
        ["up"],
        ["env"],
        ["clone"],
        ["template"],
        ["up", "--keep"],
        ["reset"],
        ["run", "true"],
        ["status"],
    ]
    processes = [project.start("testdb", *command) for command in commands * 4]
    said = "".join(finish(process).err for process in processes)
    assert (said.count("started PostgreSQL"), said.count("built the template")) == (1, 1)
    assert len(project.names()) == 1 + 4


@pytest.mark.parametrize("source", ["with_alembic", "with_sql"])
def test_a_build_that_hangs_says_who_waits_for_what_and_times_out(hosted, server, source):
    getattr(hosted, source)("SELECT pg_sleep(600)")
    with hosted.start("testdb", "up") as builder:
        wait_for(lambda: server.run("SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'"))
        said = hosted.error("up", env={"TESTDB_TIMEOUT": "1"})
        builder.terminate()
    assert f"waiting for testdb pid {builder.pid} " in said
    assert "PgSleep" in hosted.error("up", env={"TESTDB_TIMEOUT": "8s"})
    assert server.databases() == set()


def test_after_a_reboot_a_stranger_with_the_old_pid_and_port_is_left_alone(bare):
    port = urls.parse(bare.with_sql(storage="disk").up()).port
    cluster, checkout = bare.cluster(), bare.local()[0].checkout
    pid_file = (cluster.data / "postmaster.pid").read_text().split("\n")
    cluster.stop(gently=False)
    with subprocess.Popen(["sleep", "600"]) as stranger, socket.create_server(("127.0.0.1", port)):
        for data_is_gone in (False, True):
            (cluster.data / "postmaster.pid").write_text(
                "\n".join([str(stranger.pid), *pid_file[1:]])
            )
            checkout.note_server("local", {"pid": stranger.pid, "port": port})
            if data_is_gone:
                cluster.remove()
            assert tables(bare.testdb("env", "--json").json["TESTDB_URL"]) == {"orders"}
            bare.testdb("down")
        assert stranger.poll() is None
        stranger.kill()


def test_a_server_whose_folder_is_gone_is_replaced(bare):
    old = bare.with_sql().up()
    shutil.rmtree(bare.cluster().folder)
    assert tables(bare.up()) == {"orders"}
    with pytest.raises(psycopg.OperationalError):
        tables(old)


@pytest.mark.parametrize(
    "damage", [b"", b"\xff{", b"[]", b'{"id": "0123456789abcdef", "servers": 1}']
)
def test_damaged_state_loses_neither_the_server_nor_a_snapshot(bare, damage):
    url = bare.with_sql().testdb("env", "-f", "url").line
    bare.testdb("template", "save", "saved")
    for path in (*bare.home.glob("checkouts/*/*"), bare.cluster().folder / "cluster.json"):
        path.write_bytes(damage)
    assert "saved" in bare.error("down")
    assert bare.testdb("env", "-f", "url").line == url


def test_the_server_of_a_deleted_checkout_is_found_and_stopped(make_project):
    gone, here = make_project("gone").with_sql(), make_project("here")
    url = gone.up()
    shutil.rmtree(gone.root)
    assert f"{gone.root} (deleted)" in here.testdb("status", "--all").out
    here.testdb("down", "--all")
    assert here.testdb("status", "--all", "--json").json == []
    with pytest.raises(psycopg.OperationalError):
        tables(url)


def test_a_full_tmpfs_is_explained_and_recovered_from(bare):
    need_mounts()
    script = """
        set -e; mount -t tmpfs -o size=600m none /dev/shm; trap 'testdb down' EXIT
        testdb up; cat /dev/zero > /dev/shm/filler || true
        testdb clone && exit 9
        rm /dev/shm/filler; testdb clone; testdb drop --stale --dry-run
    """
    result = bare.with_sql().execute("unshare", "-m", "sh", "-c", script)
    assert "out of room" in result.err
    assert len(result.out.split()) == 2


def test_too_many_connections(bare):
    url = bare.with_sql(postgres={"max_connections": 8}, wait=0).up()
    with ExitStack() as stack:
        with suppress(psycopg.OperationalError):
            while True:
                stack.enter_context(psycopg.connect(url))
        assert "too many connections" in bare.error("clone")
    bare.testdb("clone", env={"TESTDB_WAIT": "10"})


@pytest.mark.core
def test_a_pool_that_keeps_reconnecting_blocks_nothing(guest):
    url, stop = guest.with_sql().up(), threading.Event()

    def reconnect():
        while not stop.is_set():
            with suppress(psycopg.Error):
                query(url, "SELECT pg_sleep(1)")

    threads = [threading.Thread(target=reconnect) for _ in range(4)]
    for thread in threads:
        thread.start()
    try:
        for command in (["reset"], ["template", "save", "x"], ["up"], ["drop", "shop_test"]):
            guest.testdb(*command)
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert guest.names() == set()


def test_a_prepared_transaction_does_not_block_a_drop(guest):
    query(
        guest.with_sql().up(),
        "BEGIN; INSERT INTO orders DEFAULT VALUES; PREPARE TRANSACTION 'it''s'",
    )
    assert 'prepared transaction "it\'s"' in guest.testdb("drop", "--all").err
    assert guest.names() == set()


def test_a_session_that_cannot_be_ended_is_named(guest, server):
    guest.with_sql().up()
    with psycopg.connect(server.url("shop_test"), application_name="the admin's tool"):
        assert "the admin's tool" in guest.error("reset")
    assert len(server.databases()) == 2


@pytest.mark.parametrize("redirect", [">&-", "2>&-", "<&- >&- 2>&-", "| true"])
def test_closed_streams_do_no_harm(bare, redirect):
    result = bare.with_sql().execute(
        "bash", "-o", "pipefail", "-c", f"testdb clone mine {redirect}"
    )
    assert "Error" not in result.err
    assert bare.names() == {"mine"}


@pytest.mark.core
def test_bystanders_survive_everything(hosted, make_project, server):
    other = make_project("other").with_sql()
    other.testdb("--server", server.url(), "clone", "theirs", "--ttl", "0")
    hosted.with_alembic().testdb("clone", "ours", "--ttl", "0")
    comment = "SELECT shobj_description(oid, 'pg_database') FROM pg_database WHERE datname = %s"
    set_comment = sql.SQL("COMMENT ON DATABASE {} IS {}")
    server.run("CREATE DATABASE their_copy TEMPLATE ours")
    query(
        server.url(),
        set_comment.format(sql.Identifier("their_copy"), value(server.url(), comment, "ours")),
    )
    hosted.testdb("clone", "newer", "--ttl", "0")
    newer = value(server.url(), comment, "newer").replace('"version": 1', '"version": 99')
    query(server.url(), set_comment.format(sql.Identifier("newer"), newer))
    unmarked = [
        "development",
        "testdb_x",
        "shop_test",
        f"testdb_tmp_{'0' * 12}_{'0' * 16}_00000000_00000000",
    ]
    for name in unmarked:
        server.create(name)
    names = [*unmarked, "their_copy", "newer", "theirs"]
    hosted.testdb("drop", "--stale")  # with no connection to protect them
    before = {name: server.dump(name, "--create") for name in names}

    with ExitStack() as stack:
        connections = [stack.enter_context(psycopg.connect(server.url(name))) for name in names]
        for name in names:
            assert "not this project's" in hosted.error("drop", name, "--if-exists")
        for command in (
            ["reset", "newer"],
            ["clone", "testdb_x"],
            ["template", "save", "x", "--from", "development"],
        ):
            hosted.error(*command)
        assert "is taken" in hosted.error("up", env={"TESTDB_NAME": "shop_test"})
        for command in (
            ["up"],
            ["reset"],
            ["drift"],
            ["drop", "--all", "--stale"],
            ["down", "--force"],
        ):
            hosted.testdb(*command)
        assert all(connection.execute("SELECT 1").rowcount for connection in connections)
    assert {name: server.dump(name, "--create") for name in names} == before


def test_no_password_stands_in_a_process_or_a_report(guest):
    code = "os.system(f'cat /proc/{os.getpid()}/cmdline > arguments')"
    guest.with_alembic().revision("r2", top="import os", code=code)
    shown = guest.testdb("-v", "up").err + (guest.root / "arguments").read_text()
    shown += guest.testdb("psql", "-Xc", r"\! cat /proc/$PPID/cmdline").out
    shown += "".join(
        guest.testdb(*command).out for command in (["status"], ["status", "--json"], ["doctor"])
    )
    assert "w/rd" not in shown
    assert "w%2Frd" not in shown
