"""What the releases stored, written here by those very commits."""

import io
import subprocess
import sys
import tarfile

import pytest
import typer

from tests.support import REPOSITORY, SCRIPTS, need
from tests.support.servers import query, value


def release(commit, folder):
    """Returns what runs that release's command in a project."""
    command = [need("git"), "-C", REPOSITORY, "archive", commit, "src"]
    archive = subprocess.run(command, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    if tuple(map(int, typer.__version__.split(".")[:2])) < (0, 16):  # which the releases need
        install = [SCRIPTS / "uv", "pip", "install", "-q", "--python", sys.executable]
        later = ["typer==0.16.0", "filelock==3.4.0"]
        subprocess.run([*install, "--target", folder / "src", *later], check=True)
    start = f"import sys; sys.path.insert(0, {str(folder / 'src')!r}); from testdb.cli import main; main()"
    return lambda project, *words, **options: project.execute(
        sys.executable, "-c", start, *words, **options
    )


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    return release("6f762d0", tmp_path_factory.mktemp("first"))


@pytest.fixture(scope="session")
def second(tmp_path_factory):
    return release("8c160a5", tmp_path_factory.mktemp("second"))


@pytest.mark.slow
def test_what_the_second_release_made_opens_whole_and_it_can_go_on_beside_this_one(project, second):
    assert second(project, "--version").line == "testdb 0.2.0"
    url = second(project, "env", "-f", "url").line
    query(url, "INSERT INTO orders (note) VALUES ('kept')")
    second(project, "template", "save", "full")
    assert value(project.testdb("env", "-f", "url").line, "SELECT note FROM orders") == "kept"
    clone = project.testdb("clone", "scratch", "--template", "full").line
    assert value(clone, "SELECT note FROM orders") == "kept"
    project.revision("r2", "CREATE TABLE lines (id int)")
    assert query(project.up(), "TABLE lines") == []
    assert query(second(project, "up").line, "TABLE lines") == []


@pytest.mark.slow
def test_its_server_databases_and_snapshots_open_whole_and_its_template_is_built_anew(
    project, released
):
    assert released(project, "--version").line == "testdb 0.1.0"
    url = released(project, "env", "-f", "url").line
    query(url, "INSERT INTO orders (note) VALUES ('kept')")
    released(project, "template", "save", "full")
    clone = released(project, "clone", "scratch").line

    result = project.testdb("env", "-f", "url")
    assert "no record of the project's own databases" in result.err
    assert (result.line, value(url, "SELECT note FROM orders")) == (url, "kept")
    restored = project.testdb("reset", "scratch", "--template", "full")
    assert "warning" not in restored.err
    assert value(clone, "SELECT note FROM orders") == "kept"
    assert "built" not in project.testdb("up").err
    assert query(url, "TABLE orders") == []


def test_both_releases_share_a_server(hosted, released):
    hosted.with_sql().testdb("clone", "ours")
    released(hosted, "clone", "theirs")
    released(hosted, "drop", "ours")
    assert hosted.names() == {"theirs"}


@pytest.mark.slow
def test_its_baseline_and_saved_schema_still_hold(hosted, released):
    hosted.with_alembic().revision("r2", "ALTER TABLE orders ADD extra int")
    released(hosted, "drift", "--accept")
    released(hosted, "drift", "--save", "schema.json")
    assert "No new drift (1 accepted)" in hosted.testdb("drift").out
    assert "No drift" in hosted.testdb("drift", "--against", "schema.json").out


@pytest.mark.slow
@pytest.mark.parametrize("which", ["released", "second"])
def test_the_passwords_that_it_stored_serve_until_down_and_no_longer(bare, server, request, which):
    released = request.getfixturevalue(which)
    password = server.address.password
    given = {"TESTDB_SERVER": server.url(), "PGPASSWORD": password}
    url = released(bare.with_sql(), "up", env=given).line
    assert bare.testdb("env", "-f", "url").line == url
    released(bare, "up", env=given)
    bare.testdb("down", "--all")
    assert "shop_test" not in server.databases()
    assert not [
        p for p in bare.home.rglob("*") if p.is_file() and password.encode() in p.read_bytes()
    ]
