"""testdb as people get it: installed elsewhere, beside other projects and interpreters."""

import shutil
import socket

import pytest

from tests.support import REPOSITORY, need
from tests.support.installs import install, python_of
from tests.support.servers import tables

pytestmark = pytest.mark.slow


def example(make_project, name):
    project = make_project(name)
    (project.root / "pyproject.toml").unlink()
    shutil.copytree(REPOSITORY / "examples" / name, project.root, dirs_exist_ok=True)
    return project


@pytest.fixture
def source(make_project):
    """A copy of what a release is built from."""
    source = make_project("source")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(REPOSITORY / name, source.root)
    shutil.copytree(REPOSITORY / "src", source.root / "src")
    return source


def test_it_works_when_installed_outside_the_checkout(make_project, source, tmp_path):
    source.execute("uv", "build", "--wheel")
    (wheel,) = source.root.glob("dist/*.whl")
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "all"]):
        source.git(*command)
    install(tmp_path / "git", "--no-deps", f"testdb-cli @ git+{source.root.as_uri()}")
    needs = ["asyncpg", "fastapi", "httpx", "pytest-asyncio"]
    path = install(tmp_path / "tools", f"testdb-cli[embedded] @ {wheel.as_uri()}", *needs)
    assert installed(tmp_path / "git") == installed(tmp_path / "tools")
    shop = example(make_project, "fastapi_shop")
    script = "testdb up && pytest && testdb drift --roundtrip"
    result = shop.execute("sh", "-c", script, env=path | {"TESTDB_VERSION": "17"})
    assert "4 passed" in result.out
    assert "testdb/py.typed" in installed(tmp_path / "tools")


def installed(environment):
    """The package's files. If a git install has the wheel's, it need not be run as well."""
    (site,) = environment.glob("lib/*/site-packages")
    paths = [*site.glob("testdb/**/*"), *site.glob("testdb*.pth")]
    kept = (path for path in paths if path.is_file() and path.suffix != ".pyc")
    return {path.relative_to(site).as_posix(): path.read_bytes() for path in kept}


def test_the_flask_example(make_project):
    assert "4 passed" in example(make_project, "flask_notes").pytest("-n", "2").out


def test_the_node_example_with_vitest_and_in_a_browser(make_project):
    ledger = example(make_project, "node_sql")
    ledger.execute(need("npm"), "install", "--no-audit", "--no-fund")
    assert "5 passed" in ledger.execute("npm", "test", env={"NO_COLOR": "1"}).out
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    browser = {"CHROMIUM": need("chromium"), "PORT": port}
    assert "2 passed" in ledger.execute("npm", "run", "e2e", env=browser).out


@pytest.mark.parametrize(
    "requirements",
    [
        ["sqlalchemy==1.4.*", "alembic==1.8.*", "psycopg2-binary"],
        ["sqlalchemy[asyncio]==1.4.*", "alembic", "asyncpg"],
        ["sqlalchemy==2.0.*", "alembic", "pg8000"],
    ],
    ids=str,
)
def test_the_source_runs_in_the_projects_own_older_interpreter(hosted, requirements):
    install(hosted.root / ".venv", *requirements, python=python_of("3.9"))
    hosted.with_alembic(options=", include_object=lambda *_: True")
    if "asyncpg" in requirements:
        env_py = (REPOSITORY / "examples/fastapi_shop/migrations/env.py").read_text()
        engine = (
            "from sqlalchemy.ext.asyncio import create_async_engine as c; engine = c('sqlite://')"
        )
        env_py = env_py.replace("from shop.db import engine", engine)
        hosted.write(
            "migrations/env.py",
            env_py.replace("from shop.models import Base", "import models as Base"),
        )
    result = hosted.testdb("up")
    assert tables(result.line) == {"orders"}
    assert "testdb run -- pytest" in result.err
    hosted.testdb("drift", "--roundtrip", "--alembic")
    hosted.revision(
        "r2", "ALTER TABLE orders ADD extra int", top="import os", code="os.path.exists('x')"
    )
    assert "extra is only in the migrations" in hosted.testdb("drift", status=1).out
    assert tables(hosted.up(env={"TESTDB_SOURCE": "metadata"})) == {"orders"}
