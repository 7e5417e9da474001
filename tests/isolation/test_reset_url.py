"""TESTDB_RESET_URL, as a program under `testdb run` meets it."""

import http.client
import json
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import psycopg
import pytest

from tests.support.projects import finish
from tests.support.servers import query, value, wait_for

SCHEMA = """
    CREATE TABLE orders (id serial PRIMARY KEY, note text);
    INSERT INTO orders (note) VALUES ('seed');
"""
SHOW_AND_WAIT = "import json, os; print(json.dumps(dict(os.environ)), flush=True); input()"


@contextmanager
def running(project, *options):
    """The variables of a run that lasts as long as the block."""
    command = ["testdb", "-v", "run", *options, "--", "python", "-c", SHOW_AND_WAIT]
    process = project.start(*command, stdin=subprocess.PIPE)
    try:
        variables = json.loads(process.stdout.readline())
        yield variables
    finally:
        process.stdin.write("\n")
        project.said = finish(process).err
    assert urlsplit(variables["TESTDB_RESET_URL"]).path[1:] not in project.said


@pytest.fixture
def run(hosted):
    with running(hosted.with_sql(SCHEMA)) as variables:
        yield variables


def client(url):
    return closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=60))


def request(url, method="POST", body=None):
    with client(url) as connection:
        connection.request(method, urlsplit(url).path, body)
        response = connection.getresponse()
        return response.status, json.loads(response.read() or "null")


def post(url):
    status, answer = request(url)
    assert status == 200, answer
    return answer


def add(url, note):
    query(url, "INSERT INTO orders (note) VALUES (%s)", note)


def notes(url):
    return value(url, "SELECT array(SELECT note FROM orders ORDER BY id)")


@pytest.mark.core
def test_a_post_restores_and_layers_nest_under_an_open_connection(run):
    reset, url = run["TESTDB_RESET_URL"], run["TESTDB_URL"]
    with psycopg.connect(url, autocommit=True) as pooled, client(reset) as kept_alive:
        sockets = set()

        def step(note, action):
            pooled.execute("INSERT INTO orders (note) VALUES (%s)", [note])
            kept_alive.request("POST", urlsplit(reset).path + action, "{}")
            sockets.add(kept_alive.sock)
            answer = json.load(kept_alive.getresponse())
            assert (answer["connections_cut"], answer["sessions_ended"]) == (False, [])
            return answer["layers"], pooled.execute("TABLE orders").fetchall()

        assert step("a", "") == (0, [(1, "seed")])
        assert step("b", "/hold") == (1, [(1, "seed"), (2, "b")])
        assert step("c", "/hold") == (2, [(1, "seed"), (2, "b"), (3, "c")])
        assert step("d", "") == (2, [(1, "seed"), (2, "b"), (3, "c")])
        assert step("e", "/release") == (1, [(1, "seed"), (2, "b")])
        assert step("f", "/release") == (0, [(1, "seed")])
        assert len(sockets) == 1
    assert request(f"{reset}/release")[0] == 409

    query(url, "CREATE TABLE extra ()")
    answer = post(reset)
    assert answer["connections_cut"]
    assert answer["reason"]
    assert value(url, "SELECT to_regclass('extra')") is None


def test_job_runners_are_spared_and_a_leaked_write_is_ended(run):
    url, stop = run["TESTDB_URL"], threading.Event()
    with (
        psycopg.connect(url, autocommit=True) as locker,
        psycopg.connect(url, autocommit=True) as poller,
        closing(psycopg.connect(url)) as leaker,
        ThreadPoolExecutor() as threads,
    ):
        locker.execute("SELECT pg_advisory_lock(7); LISTEN jobs")

        def poll():
            while not stop.is_set():
                poller.execute("SELECT pg_sleep(0.01), count(*) FROM orders")

        polling = threads.submit(poll)
        try:
            add(url, "a")
            leaker.execute("INSERT INTO orders (note) VALUES ('leaked')")
            answer = post(run["TESTDB_RESET_URL"])
        finally:
            stop.set()
        polling.result()
        (ended,) = answer["sessions_ended"]
        assert "'leaked'" in ended
        assert not answer["connections_cut"]
        assert locker.execute("SELECT pg_advisory_unlock(7)").fetchone() == (True,)
    assert notes(url) == ["seed"]


def test_nothing_but_a_post_with_the_secret_changes_anything(run):
    reset, url = run["TESTDB_RESET_URL"], run["TESTDB_URL"]
    base = reset.rpartition("/")[0]
    assert base.startswith("http://127.0.0.1:")
    add(url, "mine")
    for wrong in (f"{base}/", reset[:-1], f"{reset}0", f"{reset}/drop", f"{base}/hold"):
        assert request(wrong)[0] == 404
    for method in ("GET", "HEAD", "PUT", "DELETE", "OPTIONS"):
        assert request(reset, method)[0] == 405
    with client(reset) as connection:
        connection.request("POST", urlsplit(reset).path, headers={"Content-Length": "99999999"})
        assert connection.getresponse().status == 413
    assert notes(url) == ["seed", "mine"]


@pytest.mark.slow
def test_a_client_that_never_finishes_is_dropped_and_holds_nobody_up(run):
    parts = urlsplit(run["TESTDB_RESET_URL"])
    with socket.create_connection((parts.hostname, parts.port), timeout=60) as slow:
        slow.sendall(f"POST {parts.path} HTTP/1.1\r\nHost: ".encode())
        post(run["TESTDB_RESET_URL"])
        add(run["TESTDB_URL"], "mine")
        assert slow.recv(100) == b""
    assert notes(run["TESTDB_URL"]) == ["seed", "mine"]


def test_workers_reset_side_by_side_and_requests_for_one_database_take_turns(hosted, server):
    with running(hosted.with_sql(SCHEMA), "--workers", "2") as run, ThreadPoolExecutor(6) as pool:
        add(run["TESTDB_URL"], "bystander")

        def work(number):
            for _ in range(15):
                add(run[f"TESTDB_URL_{number}"], "a")
                post(run[f"TESTDB_RESET_URL_{number}"])
                assert notes(run[f"TESTDB_URL_{number}"]) == ["seed"]

        list(pool.map(work, [1, 2]))
        add(run["TESTDB_URL_1"], "a")
        answers = list(pool.map(post, [run["TESTDB_RESET_URL_1"]] * 12))
        assert not any(answer["connections_cut"] for answer in answers)
        assert notes(run["TESTDB_URL_1"]) == ["seed"]
        assert notes(run["TESTDB_URL"]) == ["seed", "bystander"]
    assert len(server.databases()) == 1


def test_a_failure_is_a_500_with_its_cause(hosted, server):
    with running(hosted.with_sql(SCHEMA)) as run:
        (template,) = (name for name in server.databases() if "template" in name)
        server.run("DROP DATABASE {}", template)
        query(run["TESTDB_URL"], "CREATE TABLE extra ()")
        status, answer = request(run["TESTDB_RESET_URL"])
    assert (status, template in answer["error"]) == (500, True)
    assert "could not reset" in hosted.said


@pytest.mark.slow
def test_the_reset_command_inside_a_run_resets_that_runs_database(hosted):
    main = hosted.with_sql(SCHEMA).up()
    add(main, "main")
    with running(hosted, "--workers", "1") as run:
        with psycopg.connect(run["TESTDB_URL"], autocommit=True) as pooled:
            pooled.execute("DELETE FROM orders")
            add(run["TESTDB_URL_1"], "a")
            hosted.testdb("reset", env=run)
            assert pooled.execute("SELECT note FROM orders").fetchall() == [("seed",)]
        assert notes(run["TESTDB_URL_1"]) == ["seed", "a"]
        hosted.testdb("reset", run["TESTDB_URL_1"], env=run)
        assert notes(run["TESTDB_URL_1"]) == ["seed"]
    wait_for(lambda: "does not answer" in hosted.error("reset", env=run))
    assert notes(main) == ["seed", "main"]
