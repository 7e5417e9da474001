import os
import pty
import re

import psycopg
import pytest

from tests.support.projects import finish
from tests.support.servers import query, tables, value

pytestmark = pytest.mark.core
COUNT = "SELECT count(*) FROM orders"
INSERT = "INSERT INTO orders DEFAULT VALUES"


def test_up_and_pytest_work_with_no_config(project):
    project.write(
        "test_it.py",
        """
        import os, psycopg
        def test_it():
            with psycopg.connect(os.environ["TESTDB_URL"]) as connection:
                assert connection.execute("TABLE alembic_version").fetchall() == [("r1",)]
        """,
    )
    result = project.testdb("up")
    assert re.search(r"started PostgreSQL \d+ .*\(.* m?s\)", result.err)
    assert "\x1b" not in result.err
    assert "1 passed" in project.pytest().out
    assert project.names() == {"shop_test"}
    project.testdb("down")
    with pytest.raises(psycopg.OperationalError):
        tables(result.line)
    assert project.testdb("status", "--json").json["running"] is False


def test_up_and_reset_discard_data_while_keep_and_env_do_not(hosted):
    url = hosted.with_sql().up()
    query(url, INSERT)
    assert hosted.testdb("up", "--keep").line == url
    assert hosted.testdb("env", "--format", "url").line == url
    assert value(url, COUNT) == 1
    for command in ("up", "reset"):
        query(url, INSERT)
        hosted.testdb(command)
        assert value(url, COUNT) == 0


def test_global_options_may_follow_the_command(bare, server):
    result = bare.with_sql().testdb(
        "clone", "run", "--server", server.url(), "-q", "-C", bare.root, cwd=".."
    )
    assert (result.line, result.err) == (server.url("run"), "")


def test_create_builds_with_no_template(hosted, server):
    hosted.with_alembic().revision("r2", "CREATE TABLE later ()")
    assert tables(hosted.testdb("create", "old", "--revision", "r1").line) == {"orders"}
    assert tables(hosted.testdb("create", "none", "--empty").line) == set()
    assert server.databases() == {"old", "none"}


def test_clones_are_listed_and_dropped_by_name_url_or_all(guest):
    guest.with_sql()
    first, second, _ = guest.testdb("clone", "w", "-n", "3").out.split()
    query(first, INSERT)
    assert value(second, COUNT) == 0
    assert "does not exist" in guest.error("drop", "w_1", "typo")
    assert guest.testdb("drop", "--all", "--dry-run").out.split() == ["w_1", "w_2", "w_3"]
    guest.testdb("drop", "w_1", second, "typo", "--if-exists")
    assert guest.names() == {"w_3"}
    guest.testdb("drop", "--all")
    assert guest.names() == set()


def test_only_expired_clones_with_no_connections_are_stale(hosted):
    hosted.with_sql().testdb("clone", "fresh", "--ttl", "2h")
    _, busy = hosted.testdb("clone", "old", "-n", "2", "--ttl", "0s").out.split()
    with psycopg.connect(busy):
        assert hosted.testdb("drop", "--stale", "--json").json == ["old_1"]


@pytest.mark.slow
def test_snapshots_keep_data_and_are_not_discarded_unasked(bare):
    url = bare.with_sql().up()
    query(url, INSERT)
    bare.testdb("template", "save", "one order")
    assert "--force" in bare.error("template", "save", "one order")
    bare.testdb("reset")
    assert value(bare.testdb("clone", "--template", "one order").line, COUNT) == 1
    bare.testdb("reset", "--template", "one order")
    bare.testdb("env")
    assert value(url, COUNT) == 1
    assert "one order" in bare.error("down")
    assert "one order" in bare.testdb("template", "list").out
    bare.testdb("template", "drop", "one order")
    bare.testdb("down")


def test_a_database_in_use_is_taken_from_its_users_by_name(hosted):
    url = hosted.with_sql().up()
    with psycopg.connect(url, application_name="my editor", autocommit=True) as connection:
        assert "my editor" in hosted.testdb("reset").err
        with pytest.raises(psycopg.OperationalError):
            connection.execute("SELECT 1")


@pytest.mark.sampled
@pytest.mark.parametrize(
    "name",
    [
        'a "b"; --',
        "it's 100%s @x",
        "$(touch ran)\n",
        "[bold]x[/]",
        "Заказы/订单",
        "dbname=x",
        "é" * 31,
    ],
)
def test_names_are_used_exactly_as_given(hosted, name):
    url = hosted.with_sql().testdb("clone", name).line
    assert value(url, "SELECT current_database()") == name
    assert name.strip() in hosted.testdb("status").out
    assert hosted.testdb("psql", name, "-XAtc", "SELECT current_database()").out == f"{name}\n"
    hosted.testdb("drop", name)


@pytest.mark.slow
def test_a_terminal_sees_progress_and_names_are_not_markup(hosted):
    hosted.with_alembic()
    ours, theirs = pty.openpty()
    process = hosted.start("testdb", "clone", "[red]x", stderr=theirs, env={"TERM": "xterm"})
    os.close(theirs)
    shown = b""
    with open(ours, "rb", buffering=0) as terminal, pytest.raises(OSError):
        while chunk := terminal.read(4096):
            shown += chunk
    assert finish(process).line.endswith("%5Bred%5Dx")
    assert b"building the template" in shown
    assert "✓".encode() in shown
