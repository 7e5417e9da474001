"""The fixtures. All are synchronous, so they work under any async plugin and loop scope."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:  # listing the fixtures needs none of these
    from sqlalchemy import Connection
    from sqlalchemy.ext.asyncio import AsyncConnection, AsyncSession
    from sqlalchemy.orm import Session

    from testdb.databases.handles import Database, EmptyDatabase
    from testdb.isolation import Tiers, Worker


WORKER = pytest.StashKey["Worker"]()
COMMITS = pytest.StashKey[bool]()  # the `sessions` setting
SESSIONS = {
    "testdb_session",
    "testdb_connection",
    "testdb_async_session",
    "testdb_async_connection",
}
# Those that use the worker's own database.
SHARING = {"testdb", "testdb_database", *SESSIONS}


@dataclass(frozen=True)
class Factory:
    """Makes as many databases as a test asks for."""

    _worker: Worker

    def clone(self) -> Database:
        return self._worker.clone()

    def empty(self) -> EmptyDatabase:
        return self._worker.empty()


@pytest.fixture
def testdb(pytestconfig: pytest.Config) -> Database:
    """The database at DATABASE_URL. Commit anything: it is restored after the test."""
    worker = pytestconfig.stash[WORKER]
    worker.begin()
    worker.may_commit = True
    return worker.database


@pytest.fixture(scope="session")
def testdb_database(pytestconfig: pytest.Config) -> Database:
    """The same database as `testdb`, for fixtures of any scope. What they commit lasts as long."""
    return pytestconfig.stash[WORKER].lasting


@pytest.fixture
def testdb_clone(pytestconfig: pytest.Config) -> Database:
    """A copy of the template for this test alone, at a URL of its own."""
    return pytestconfig.stash[WORKER].clone()


@pytest.fixture
def testdb_empty(pytestconfig: pytest.Config) -> EmptyDatabase:
    """A database with no schema, and with `upgrade(revision)` and `downgrade(revision)`."""
    return pytestconfig.stash[WORKER].empty()


@pytest.fixture
def testdb_factory(pytestconfig: pytest.Config) -> Factory:
    """Has `clone()` and `empty()`, for tests that need several databases."""
    return Factory(pytestconfig.stash[WORKER])


@pytest.fixture(scope="session")
def testdb_session_options() -> dict[str, Any]:
    """Override it to give `testdb_session` the arguments of a `sessionmaker`, such as `class_`."""
    return {}


@pytest.fixture(scope="session")
def testdb_async_session_options() -> dict[str, Any]:
    """Override it to give `testdb_async_session` the arguments of an `async_sessionmaker`."""
    return {}


@pytest.fixture
def testdb_connection(request: pytest.FixtureRequest) -> Iterator[Connection]:
    """A SQLAlchemy Connection whose work is undone after the test, commits included."""
    tiers, commit = _begin(request)
    tier = tiers.sync(commit)
    connection = tier.engine.connect()
    tier.join(connection.rollback)
    yield connection
    tier.leave(connection.close)


@pytest.fixture
def testdb_session(
    request: pytest.FixtureRequest, testdb_session_options: dict[str, Any]
) -> Iterator[Session]:
    """A Session whose work is undone after the test, commits included."""
    from sqlalchemy.orm import Session

    tiers, commit = _begin(request)
    tier = tiers.sync(commit)
    options = {**testdb_session_options, "bind": tier.engine}
    session = options.pop("class_", Session)(**options)
    tier.join(session.close)
    yield session
    tier.leave(session.close)


@pytest.fixture
def testdb_async_connection(request: pytest.FixtureRequest) -> Iterator[AsyncConnection]:
    """Like `testdb_connection`, for asyncio."""
    tiers, commit = _begin(request)
    tier = tiers.asynchronous(commit)
    connection = tier.run(tier.engine.connect())
    tier.join(connection.rollback)
    yield connection
    tier.leave(connection.close)


@pytest.fixture
def testdb_async_session(
    request: pytest.FixtureRequest, testdb_async_session_options: dict[str, Any]
) -> Iterator[AsyncSession]:
    """Like `testdb_session`, for asyncio. By default its objects do not expire on commit."""
    from sqlalchemy.ext.asyncio import AsyncSession

    tiers, commit = _begin(request)
    tier = tiers.asynchronous(commit)
    options = {"expire_on_commit": False, **testdb_async_session_options, "bind": tier.engine}
    session = options.pop("class_", AsyncSession)(**options)
    tier.join(session.close)
    yield session
    tier.leave(session.close)


def _begin(request: pytest.FixtureRequest) -> tuple[Tiers, bool]:
    """The tiers, and whether this test's sessions really commit."""
    commit = request.config.stash[COMMITS]
    if marker := request.node.get_closest_marker("testdb"):
        options = {"sessions": "commit" if commit else "rollback", **marker.kwargs}
        if marker.args or options not in ({"sessions": "commit"}, {"sessions": "rollback"}):
            message = 'the testdb marker takes sessions="commit" or sessions="rollback"'
            pytest.fail(f"testdb: {message}", pytrace=False)
        commit = options["sessions"] == "commit"
    worker = request.config.stash[WORKER]
    worker.begin()
    worker.may_commit |= commit
    return worker.tiers, commit
