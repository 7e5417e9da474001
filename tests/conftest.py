import os
import shutil
import signal
import tempfile
import uuid
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from testdb.servers import binaries
from testdb.settings import Settings
from tests.support.projects import Project
from tests.support.servers import Server

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell's background jobs ignore SIGINT, and would hand that on to the commands under test.
signal.signal(signal.SIGINT, signal.default_int_handler)

_KEPT = ("TESTDB_PG_BIN",)
_DROPPED = ("PG", "DB_", "POSTGRES_", "TESTDB_", "DOCKER_", "COMPOSE_", "PYTEST_", "CONDA_")
# For downloads. They go first, while the other workers have plenty to do.
_MOSTLY_WAITING = ("test_platforms.py", "test_distribution.py", "test_ci_recipes.py")
ENGINE = {name: value for name, value in os.environ.items() if name.startswith("DOCKER_")}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("sampled"):
            if item.function in seen:
                item.add_marker("slow")
            seen.add(item.function)
    items.sort(key=lambda item: item.path.name not in _MOSTLY_WAITING)


@pytest.fixture(scope="session", autouse=True)
def _clean_environment(tmp_path_factory):
    """No test can reach the developer's databases, state or Docker engine by accident."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            dropped = name.startswith(_DROPPED) and not name.startswith("PYTEST_CURRENT")
            if (dropped and name not in _KEPT) or name.endswith(("DATABASE_URL", "VIRTUAL_ENV")):
                patch.delenv(name)
        patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        if not shutil.which("psql"):
            found = binaries.choose(Settings(), home, None).folder
            patch.setenv("PATH", f"{os.environ['PATH']}{os.pathsep}{found}")
        patch.setenv("TESTDB_HOME", str(home))
        patch.setenv("TESTDB_CACHE", "false")  # on a busy machine, any build may be worth saving
        patch.setenv("TESTDB_INSTALL", "false")  # only the tests of that download a server
        patch.setenv("DOCKER_HOST", f"unix://{home}/no-engine.sock")
        yield


@pytest.fixture
def make_project(tmp_path):
    """Makes projects that share one state folder, and stops their servers afterwards."""
    made = []

    def make(name="shop", folder=None):
        made.append(Project(tmp_path / (folder or name), tmp_path / "home", name))
        return made[-1]

    yield make
    for project in made:
        project.stop_own_server()


@pytest.fixture
def bare(make_project):
    """A project with only a pyproject.toml, which starts a server of its own."""
    return make_project()


@pytest.fixture
def project(bare):
    """An ordinary Alembic project with no config."""
    return bare.with_alembic()


@pytest.fixture(scope="session")
def _shared_server(tmp_path_factory, _clean_environment):
    with Server(tmp_path_factory.mktemp("server"), max_prepared_transactions="4") as server:
        yield server


@pytest.fixture
def server(_shared_server):
    """A server that testdb is given, emptied after each test."""
    yield _shared_server
    _shared_server.empty()


@pytest.fixture(scope="session")
def other_server(tmp_path_factory, _clean_environment):
    with Server(tmp_path_factory.mktemp("other")) as server:
        yield server


@pytest.fixture
def development(other_server):
    """The URL of a development database that nothing may connect to."""
    name = f"dev_{uuid.uuid4().hex}"
    other_server.run("CREATE DATABASE {}", name)
    yield other_server.url(name)
    assert f"database={name}" not in other_server.log()
    other_server.run("DROP DATABASE {}", name)


@pytest.fixture
def guest(bare, server):
    """A bare project on the shared server, as a role with only CREATEDB."""
    bare.environment["TESTDB_SERVER"] = server.ordinary_url
    return bare


@pytest.fixture
def hosted(bare, server):
    """A bare project on the shared server as its superuser, which spares it a server's start."""
    bare.environment["TESTDB_SERVER"] = server.url()
    return bare


@pytest.fixture
def open_folder():
    """A short path that other accounts may enter."""
    folder = Path(tempfile.mkdtemp(prefix="tdb", dir="/tmp"))
    folder.chmod(0o777)
    yield folder
    shutil.rmtree(folder)
