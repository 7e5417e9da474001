import signal
import threading

import psycopg
import pytest

from testdb.isolation.restore import scripts

pytestmark = pytest.mark.core


@pytest.fixture
def connection(server):
    with psycopg.connect(server.url(), autocommit=True) as connection:
        yield connection


def test_a_script_larger_than_the_sockets_buffer_is_answered_whole(connection):
    text = "é" * 10_000_000
    script = f"SELECT generate_series(1, 3); SELECT '{text}', NULL"
    first, second = scripts.run(connection.pgconn, script)
    assert first.count == 3
    assert second.row == [text, ""]


def test_an_error_has_psycopgs_class_and_leaves_the_connection_usable(connection):
    with pytest.raises(psycopg.errors.DivisionByZero):
        scripts.run(connection.pgconn, "SELECT 1; SELECT 1 / 0; SELECT 2")
    assert connection.execute("SELECT 3").fetchall() == [(3,)]


def test_a_session_that_the_server_ends_is_closed(connection):
    with pytest.raises(psycopg.OperationalError):
        scripts.run(connection.pgconn, "SELECT pg_terminate_backend(pg_backend_pid())")
    assert connection.closed


def test_ctrl_c_ends_the_wait_and_closes_the_connection(connection):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.2, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            scripts.run(connection.pgconn, "SELECT pg_sleep(5)")
    finally:
        signal.signal(signal.SIGINT, before)
    assert connection.closed
