"""One test's cycle, in a loop with no pytest around it."""

import runpy
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pgmem
import psycopg
import sqlalchemy as sa

from benchmarks.subjects import WORK, Results, Subject, in_turns, timed
from testdb.isolation import IsolatedDatabase
from testdb.urls import Address
from testdb.workspace import Workspace


def work(connection: psycopg.Connection[Any]) -> None:
    for statement in WORK:
        connection.execute(statement)
    connection.commit()


def connect_and_work(url: str) -> None:
    with psycopg.connect(url) as connection:
        work(connection)


def each(count: int, cycle: Callable[[], object]) -> Callable[[], float]:
    """The mean of a sustained run, so that work done now and then is counted."""
    return lambda: timed(lambda: [cycle() for _ in range(count)]) / count


@dataclass
class Rig:
    address: Address
    restorer: IsolatedDatabase
    admin: psycopg.Connection[Any]
    template: str

    def restored(self) -> None:
        connect_and_work(self.address.url())
        self.restore()

    def swapped(self) -> None:
        with psycopg.connect(self.address.url()) as connection:
            connection.execute("CREATE TABLE extra ()")
            work(connection)
        assert self.restorer.restore().copied

    def restore(self) -> None:
        outcome = self.restorer.restore()
        assert outcome.changed
        assert not outcome.copied, outcome.copied

    def clone(self) -> None:
        tuned = "STRATEGY FILE_COPY" * (self.admin.info.server_version >= 150000)
        self.admin.execute(f"CREATE DATABASE peer TEMPLATE {self.template} {tuned}".encode())

    def drop(self) -> None:
        self.admin.execute("DROP DATABASE peer")

    def cloned(self) -> None:
        self.clone()
        connect_and_work(self.address.at("peer").url())
        self.drop()


@contextmanager
def rig(subject: Subject, server: str | None = None) -> Iterator[Rig]:
    with Workspace.open(subject.root, {"server": server}) as workspace:
        clones = workspace.clones()
        entry = clones.clone()
        address, template = clones.handles.open(entry).address, workspace.template().entry.name
        with (
            closing(IsolatedDatabase(clones, entry)) as restorer,
            psycopg.connect(address.at("postgres").url(), autocommit=True) as admin,
        ):
            restorer.watch()
            yield Rig(address, restorer, admin, template)


def measure(subject: Subject, results: Results) -> None:
    with rig(subject) as it, psycopg.connect(it.address.url()) as pooled:
        fresh, kept, cloned = in_turns(
            3,
            each(200, it.restored),
            each(400, lambda: (work(pooled), it.restore())),
            each(25, it.cloned),
        )
        results.within("one test, new connection", fresh, "tuned clone, connect, drop", cloned, 0.4)
        results.within(
            "one test, pooled connection", kept, "tuned clone, connect, drop", cloned, 0.2
        )
        for name, seconds in _others(subject, it):
            results.within("one test, new connection", fresh, name, seconds, 1)
        it.admin.execute("CREATE ROLE ordinary LOGIN CREATEDB PASSWORD 'only-for-tests'")
        swapped, again = in_turns(3, each(15, it.swapped), each(15, it.cloned))
        results.within(
            "one test with DDL, so a swap", swapped, "tuned clone, connect, drop", again, 1
        )
    with rig(subject, replace(it.address, user="ordinary", password="only-for-tests").url()) as it:
        scanned, again = in_turns(3, each(40, it.restored), each(15, it.cloned))
        results.within("one test, as no superuser", scanned, "tuned clone, connect, drop", again, 1)
    subject.run("testdb down")


def _others(subject: Subject, it: Rig) -> Iterator[tuple[str, float]]:
    it.clone()
    url = it.address.at("peer").url("psycopg")
    metadata, engine = (
        runpy.run_path(str(subject.root / "models.py"))["metadata"],
        sa.create_engine(url),
    )
    truncate = f"TRUNCATE {', '.join(metadata.tables)} RESTART IDENTITY"

    def then(clean: Callable[[sa.Connection], object]) -> None:
        connect_and_work(it.address.at("peer").url())
        with engine.begin() as connection:
            clean(connection)

    yield "TRUNCATE of all tables", each(10, lambda: then(lambda c: c.exec_driver_sql(truncate)))()
    yield (
        "drop_all and create_all",
        each(3, lambda: then(lambda c: (metadata.drop_all(c), metadata.create_all(c))))(),
    )
    engine.dispose()
    it.drop()

    with pgmem.start() as server:
        with psycopg.connect(server.template.dsn, autocommit=True) as connection:
            for line in (subject.root / "schema.sql").read_text().splitlines():
                connection.execute(line.encode())
        snapshot = server.template.snapshot()

        def forked() -> None:
            with snapshot.fork() as fork:
                connect_and_work(fork.dsn)

        yield "pgmem's fork", each(20, forked)()
