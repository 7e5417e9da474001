"""The commands, each beside the least that doing without testdb would cost."""

import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

from benchmarks.subjects import Results, Subject, in_turns, timed
from testdb.servers import binaries
from testdb.servers.account import Account
from testdb.settings import Settings


def when_current(subject: Subject, results: Results) -> None:
    subject.run("testdb env")
    imports = "typer, psycopg, pydantic_settings"
    for command in ("env", "up"):
        ours, theirs = in_turns(
            9,
            lambda command=command: subject.time(f"testdb {command}"),
            lambda: subject.time(f"python -c 'import {imports}'"),
        )
        results.within(f"`{command}`, all current", ours, f"`import {imports}`", theirs, 1.5)


def from_nothing(subject: Subject, results: Results) -> None:
    def ours() -> float:
        subject.run("testdb down")
        return subject.time("testdb up")

    mine, theirs = in_turns(subject.rounds, ours, lambda: _by_hand(subject))
    results.within("`up` from nothing", mine, "initdb, start, `alembic upgrade head`", theirs, 1.2)


def _by_hand(subject: Subject) -> float:
    """Tuned like testdb's server: in memory, with nothing synced."""
    account = Account.choose()
    programs = account.runnable(binaries.choose(Settings(), subject.root, None))
    folder = Path(tempfile.mkdtemp(dir="/dev/shm" if Path("/dev/shm").is_dir() else None))
    account.give(folder)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def run(program: str, *arguments: str) -> None:
        command = [str(programs / program), "-D", "data", *arguments]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL, **account.switch)

    def in_a_row() -> None:
        run("initdb", "--no-sync", "--auth=trust", "--username=postgres")
        run("pg_ctl", "start", "-o", f"-F -p {port} -h 127.0.0.1 -k {folder}")
        subject.run("alembic upgrade head", DATABASE_URL=f"postgresql://postgres@127.0.0.1:{port}")

    try:
        return timed(in_a_row)
    finally:
        run("pg_ctl", "stop", "-m", "immediate")
        shutil.rmtree(folder)


def drift(subject: Subject, results: Results) -> None:
    models = (subject.root / "models.py").read_text()

    def first() -> float:
        with (subject.root / "models.py").open("a") as file:
            file.write("#\n")
        return subject.time("testdb drift")

    def alembic() -> float:
        url = subject.run("testdb create --empty")
        return subject.time("alembic upgrade head && alembic check", DATABASE_URL=url)

    changed, unchanged, theirs = in_turns(
        subject.rounds, first, lambda: subject.time("testdb drift"), alembic
    )
    subject.write("models.py", models)
    subject.run("testdb drop --all")
    peer = "`alembic upgrade head && alembic check`"
    results.within("`drift`, first run", changed, peer, theirs, 1.5)
    results.within("`drift`, unchanged", unchanged, peer, theirs, 0.5)


def round_trip(folder: Path, results: Results) -> None:
    subject = Subject(folder / "history", 200)

    def ours() -> float:
        with (subject.root / "models.py").open("a") as file:
            file.write("#\n")  # so that nothing is reused
        return subject.time("testdb drift --roundtrip")

    def alembic() -> float:
        url = subject.run("testdb create --empty")
        return subject.time("alembic upgrade head && alembic downgrade base", DATABASE_URL=url)

    theirs, mine = in_turns(2, alembic, ours)
    subject.run("testdb down")
    peer = "`alembic upgrade head` and `downgrade base`"
    results.within("`drift --roundtrip`, 200 revisions and tables", mine, peer, theirs, 5)


def unrelated(folder: Path, results: Results) -> None:
    project = Subject(folder / "subject", 0)
    shutil.rmtree(project.root)
    project.write("pyproject.toml", "[project]\nname = 'unrelated'")
    project.write("test_it.py", "def test_it(): assert True")
    bare = "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 pytest -q"
    ours, theirs = in_turns(
        41, lambda: project.time(f"{bare} -p testdb.pytest_plugin"), lambda: project.time(bare)
    )
    results.within("pytest in an unrelated project", ours, "without the plugin", theirs, 1.05)
