import re
import socket
from dataclasses import replace

import pytest


def test_an_unreachable_server_is_named_without_its_password(project):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        url = f"postgresql://me:hunter2@127.0.0.1:{port}"
        said = project.error("up", env={"TESTDB_SERVER": url, "TESTDB_WAIT": "0"})
        verbose = project.testdb(
            "-v", "up", env={"TESTDB_SERVER": url, "TESTDB_WAIT": "0"}, status=2
        )
    assert f"cannot reach the server at 127.0.0.1:{port}" in said
    assert "Traceback" in verbose.err
    assert "hunter2" not in said + verbose.err


def test_a_wrong_password_and_a_missing_privilege(project, server):
    said = project.error("--server", replace(server.address, password="hunter2").url(), "up")
    assert "password is wrong" in said
    assert "hunter2" not in said
    said = project.error("--server", server.add_role("weak", "hunter2"), "up")
    assert 'ALTER ROLE "weak" CREATEDB;' in said


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["clone", ""], "is empty"),
        (["create", "é" * 32], "64 bytes"),
        (["clone", "postgres"], "is taken"),
        (["clone", "-n", "100000"], "1 to 1000"),
        (["clone", "--ttl", "soon"], "not a duration"),
        (["clone", "--template", "none"], "no snapshot"),
        (["create", "--revision", "x"], "needs Alembic"),
        (["drop"], "nothing to drop was named"),
        (["drop", "postgresql://127.0.0.1:1/x"], "not on this project's server"),
        (["env", "--driver", "jdbc"], "unknown driver"),
        (["-C", "nowhere", "up"], "cannot work in nowhere"),
    ],
)
def test_bad_input_gets_a_clear_error(hosted, arguments, message):
    assert message in hosted.with_sql().error(*arguments)


def test_with_no_source_it_says_where_it_looked_and_starts_nothing(bare):
    assert "Looked for Alembic's config" in bare.error("up")
    assert not bare.testdb("status", "--json").json["running"]


def test_a_failing_migration_shows_the_revision_file_line_and_sql_error(hosted, server):
    hosted.with_alembic().revision("r2", "SELECT 1", "ALTER TABLE ordres ADD x int")
    said = hosted.error("up")
    assert "migration r2 failed" in said
    assert "migrations/versions/r2.py, line 7" in said
    assert 'relation "ordres" does not exist' in said
    assert server.databases() == set()


def test_what_a_failing_project_prints_has_no_password(hosted, server):
    hosted.with_alembic().revision(
        "r2", code="import os; raise ValueError(os.environ['PGPASSWORD'])"
    )
    result = hosted.testdb("-v", "up", status=2)
    assert "ValueError: ***" in result.err
    assert server.address.password not in result.err


def test_a_line_of_output_is_one_write(hosted):
    """A datagram socket keeps writes apart, as a pipe does not."""
    ours, theirs = socket.socketpair(type=socket.SOCK_DGRAM)
    with ours, theirs:
        hosted.with_sql().execute("testdb", "clone", stdout=theirs, env={"PYTHONUNBUFFERED": "1"})
        assert re.fullmatch(rb"postgresql://\S+\n", ours.recv(4096))
