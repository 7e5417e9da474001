"""A database as tests see it."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Protocol, Self
from weakref import WeakSet

import psycopg
from psycopg.pq import TransactionStatus

from testdb import exports, urls
from testdb.errors import TestdbError, UnknownDatabaseError
from testdb.urls import Address

if TYPE_CHECKING:
    from sqlalchemy import URL, Engine, PoolProxiedConnection
    from sqlalchemy.ext.asyncio import AsyncEngine

_SYNC_DRIVERS = ("psycopg2", "pg8000")


class Baseline(Protocol):
    """Whatever keeps a database at its baseline."""

    def restore(self) -> None: ...

    def hold(self) -> AbstractContextManager[None]: ...


class Database:
    """One test database. Connections and engines made here are closed along with it."""

    _baseline: Baseline | None = None
    _fresh_session: Callable[[], psycopg.Connection[Any]] | None = None
    __iter__ = None  # or Python would try `self[0]`

    def __init__(self, address: Address, driver: str, table: Mapping[str, str]) -> None:
        self.address = address
        self._driver, self._table = driver, table
        self._connections: list[psycopg.Connection[Any]] = []
        self._engines: list[Engine] = []
        self._checked_out: WeakSet[PoolProxiedConnection] = WeakSet()
        self._set: dict[str, Database] = {"default": self}  # by name, the main one first

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} at {self.address.place}>"

    def __getitem__(self, name: str) -> "Database":
        """A further database of the same set."""
        if name not in self._set:
            raise UnknownDatabaseError(
                f'the project has no database "{name}"',
                f"It has: {', '.join(self._set)}. A [databases.NAME] table adds one.",
            )
        return self._set[name]

    def __contains__(self, name: object) -> bool:
        return name in self._set

    @property
    def further(self) -> "dict[str, Database]":
        """The set's databases by name, apart from the main one."""
        return dict(list(self._set.items())[1:])

    @property
    def _main(self) -> "Database":
        return next(iter(self._set.values()))

    @property
    def name(self) -> str:
        return self.address.database

    @property
    def url(self) -> str:
        """A plain postgresql:// URL."""
        return self.address.url()

    def url_for(self, driver: str) -> str:
        """A SQLAlchemy URL, such as postgresql+asyncpg:// for "asyncpg"."""
        return self.address.url(urls.check_driver(driver))

    @property
    def env(self) -> dict[str, str]:
        """The variables that point a program at this database, and at its further ones."""
        return self.variables()

    def variables(self, driver: str | None = None) -> dict[str, str]:
        """`env`, with another driver in its URLs."""
        values: dict[str, str] = {}
        for name, each in self.further.items() if self is self._main else ():
            own = driver or each._driver
            values |= exports.of_further(name, each.address, own, each._table, os.environ)
        own_values = exports.variables(
            self.address, driver or self._driver, self._table, os.environ
        )
        return own_values | {name: text for name, text in values.items() if name not in own_values}

    def connect(self, **options: Any) -> psycopg.Connection[Any]:
        """A psycopg connection. The options go to `psycopg.connect`."""
        if self._fresh_session and options.keys() <= {"autocommit", "row_factory"}:
            connection = self._fresh_session()
            connection.autocommit = options.get("autocommit", False)
            connection.row_factory = options.get("row_factory") or connection.row_factory
        else:
            connection = psycopg.connect(**self.address.libpq() | options)
        self._connections = [*(c for c in self._connections if not c.closed), connection]
        return connection

    def engine(self, driver: str | None = None, **options: Any) -> "Engine":
        """A new SQLAlchemy engine. The options go to `create_engine`."""
        from sqlalchemy import create_engine, event

        own = self._driver in _SYNC_DRIVERS and find_spec(self._driver)
        engine = create_engine(self._url(driver or (self._driver if own else "psycopg")), **options)
        event.listen(engine, "checkout", lambda _, record, pooled: self._checked_out.add(pooled))
        self._engines.append(engine)
        return engine

    def async_engine(self, driver: str | None = None, **options: Any) -> "AsyncEngine":
        """A new async engine. It has no pool, so it is tied to no event loop."""
        from sqlalchemy import NullPool
        from sqlalchemy.ext.asyncio import create_async_engine

        if not any(option.startswith("pool") for option in options):
            options["poolclass"] = NullPool
        return create_async_engine(self._url(driver or self.async_driver), **options)

    @property
    def async_driver(self) -> str:
        return "asyncpg" if self._driver == "asyncpg" and find_spec("asyncpg") else "psycopg"

    def _url(self, driver: str) -> "URL":
        """Not parsed from text, since SQLAlchemy 2.0 does not unquote a database's name."""
        from sqlalchemy import make_url

        return make_url(self.url_for(driver)).set(database=self.name)

    def restore(self) -> None:
        """Back to the baseline now. Connections stay open, and those made here are rolled back."""
        self._roll_back()
        self._kept_by().restore()

    @contextmanager
    def hold(self) -> Iterator[None]:
        """What has been committed so far is part of the baseline until the block ends."""
        with self._kept_by().hold():
            try:
                yield
            finally:
                self._roll_back()

    def attach(self, baseline: Baseline, fresh_session: Callable[[], Any] | None = None) -> Self:
        """Give it `restore` and `hold`, and a quicker way to connect. For testdb's own use."""
        self._baseline, self._fresh_session = baseline, fresh_session
        return self

    def lead(self, name: str, further: "Mapping[str, Database]") -> Self:
        """Make it the main one of a set, in which it has this name. For testdb's own use."""
        self._set = {name: self, **further}
        for each in further.values():
            each._set = self._set
        return self

    def _kept_by(self) -> Baseline:
        if not (baseline := self._main._baseline):
            raise TestdbError(
                f'the database "{self.name}" has no baseline to return to',
                "Only a copy of the template has one. Ask for a new empty database instead.",
            )
        return baseline

    def _roll_back(self) -> None:
        for connection in (c for each in self._set.values() for c in each._connections):
            with suppress(psycopg.Error):
                connection.rollback()

    def close(self, only_idle: bool = False) -> None:
        """Close what `connect` and `engine` opened, for its further databases too."""
        for each in self.further.values() if self is self._main else ():
            each.close(only_idle)
        for connection in self._connections:
            if not only_idle or connection.info.transaction_status == TransactionStatus.IDLE:
                connection.close()
        for pooled in list(self._checked_out):
            if pooled.is_valid and not only_idle:
                pooled.invalidate()
        while self._engines:
            with suppress(Exception):
                self._engines.pop().dispose()


class EmptyDatabase(Database):
    """A database with no schema, for testing migrations."""

    def __init__(
        self,
        address: Address,
        driver: str,
        table: Mapping[str, str],
        migrate: Callable[[str, bool], None],
    ) -> None:
        super().__init__(address, driver, table)
        self._migrate = migrate

    def upgrade(self, revision: str = "heads") -> None:
        self._migrate(revision, True)

    def downgrade(self, revision: str) -> None:
        self._migrate(revision, False)
