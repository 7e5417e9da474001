"""One test process's own database, through its tests and the fixtures that outlive them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import psycopg

from testdb.databases.handles import Database, EmptyDatabase
from testdb.databases.marks import Kind
from testdb.databases.project import DatabaseInfo
from testdb.isolation import app_pools, ready_sessions
from testdb.isolation.clones import Clones
from testdb.isolation.database import ALWAYS_COPY, KEEPING, Outcome
from testdb.isolation.deadlocks import DeadlockWatch
from testdb.isolation.manual import ManualBaseline
from testdb.isolation.ready_sessions import ReadySessions
from testdb.isolation.restore.leaks import Spare
from testdb.isolation.scopes import Scope
from testdb.isolation.sets import IsolatedSet
from testdb.isolation.tiers import Tiers

_ESCAPED = (
    "escaped its transaction with a raw COMMIT or a connection of its own, and the database was "
    'restored. In tests that really commit, use the `testdb` fixture or sessions = "commit".'
)
_LOST_WORK = (
    "rolled back one session or connection after another had written, which undid the work of "
    'both, since they share a transaction. Give them one each with sessions = "commit".'
)


@dataclass
class Events:
    """What happened since the front end last asked."""

    complaints: list[str] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)
    swaps: list[str] = field(default_factory=list)  # each one's reason


class Worker:
    def __init__(self, clones: Clones, label: str, always_copy: bool) -> None:
        self._clones = clones
        entry = clones.clone(label)
        self._isolated = IsolatedSet(clones, entry, always_copy)
        self._isolated.watch()
        defaults = partial(ready_sessions.defaults, clones.databases.admin, entry.name)
        self.tiers = Tiers(clones.handles.open(entry), defaults)
        baseline = ManualBaseline(self._isolated, self.tiers.all, self._note_swap)
        self.database = self._isolated.open()  # closed after each test
        self._ready_sessions = ReadySessions(
            partial(psycopg.connect, **self.database.address.libpq()), defaults
        )
        self.database.attach(baseline, None if always_copy else self._ready_sessions.take)
        self.lasting = self._isolated.open().attach(baseline)  # closed with the worker
        endpoint = clones.databases.admin.endpoint
        self.deadlocks = DeadlockWatch(
            endpoint,
            lambda: self._isolated.names,
            self.tiers.sessions,
            lambda: self._isolated.spared,
        )
        self.layering = False  # of fixtures' data; off in a suite that manages the database itself
        self.may_commit = self.failed = False
        self.on_swap: Callable[[], None] = lambda: None
        self._at_baseline = False  # importing the app may already write to it
        self._test: Scope | None = None  # the one that is running
        self._begun = False  # whether that one is isolated
        self._setting_up: list[Scope] = []  # fixtures that are being set up, the innermost last
        self._scopes: list[Scope] = []
        self._borrowed: list[tuple[Database, IsolatedSet]] = []
        self._events = Events()

    def describe(self) -> str:
        admin, mark = self._clones.databases.admin, self._isolated.entry.mark
        server = f"PostgreSQL {admin.version // 10000} ({admin.endpoint.kind})"
        return f"{server} at {self.database.address.place}, template {mark and mark.template}"

    def between_tests(self) -> None:
        """Even a test that is not isolated no longer sees the data of a fixture that has ended."""
        self.failed = False
        if self._isolated.has_released_data:
            self._restore()

    def enter(self) -> None:
        """A test's own fixtures come next. It may be one that manages the database itself."""
        self._test = self._test or Scope("the test")

    def begin(self) -> None:
        """A test is about to use this worker's database."""
        if self._begun:
            return
        self.enter()
        assert self._test
        for layer in self._test.layers:  # what earlier tests left, and so not its own
            self._isolated.release(layer)
        self._at_baseline &= not self._isolated.has_released_data
        app_pools.watch()
        self.deadlocks.start()
        self._begun = True
        if not self._at_baseline and self._restore().changed and self._scopes and not self.layering:
            names = ", ".join(scope.name for scope in self._scopes)
            self._events.complaints.append(
                f"asked for its database only as it ran, so whatever {names} had committed is "
                "gone. Name the testdb fixture as an argument, or in `usefixtures`."
            )
        self.layering = True

    def end(self) -> None:
        """A test is over, with its own fixtures."""
        while self._borrowed:
            database, isolated = self._borrowed.pop()
            database.close()
            self._note_kept(isolated.drop(keep=self.failed))
        for layer in self._test.layers if self._test else []:
            self._isolated.release(layer)
        begun, may_commit = self._begun, self.may_commit
        self._test = None
        self._at_baseline = self._begun = self.may_commit = False
        if not begun:  # tests that use none of our fixtures manage the database themselves
            return
        self.database.close(only_idle=True)
        outcome = self._restore(keep=self.failed)
        self.database.close()
        self._events.complaints += [f"left {leak}, which testdb ended" for leak in outcome.leaks]
        if outcome.changed and not may_commit:
            self._events.complaints.append(_ESCAPED)
        if [tier for tier in self.tiers.rolling_back if tier.take_lost_work()]:
            self._events.complaints.append(_LOST_WORK)

    @contextmanager
    def setting_up(self, scope: Scope) -> Iterator[None]:
        """What is committed within the block is a layer until `tear_down`."""
        if self.layering:
            app_pools.watch()
            # It may be asked for in the middle of a test, or of another such fixture.
            if interrupted := self._setting_up[-1] if self._setting_up else self._test:
                self._hold(interrupted)
            elif not self._at_baseline:
                self._restore()
        self._at_baseline = False
        self._scopes.append(scope)
        self._setting_up.append(scope)
        try:
            yield
        finally:
            self._setting_up.pop()
        if self.layering:
            self._hold(scope)
            self._at_baseline = not self._isolated.has_released_data

    def tear_down(self, scope: Scope) -> None:
        """The fixture has ended, and so has its own clean-up."""
        if scope not in self._scopes:
            return
        self._scopes.remove(scope)
        self._at_baseline = False
        for layer in scope.layers:
            self._isolated.release(layer)
        if self._scopes and not self._test:  # whose clean-up may be next
            self._isolated.release_if_easy(Spare.READERS)

    def hold_schema(self, name: str) -> Callable[[], None] | None:
        """A layer, if the schema has been changed. Returns the function that releases it."""
        if not self._isolated.is_altered():
            return None
        self._hold(scope := Scope(name))
        return partial(self._isolated.release, scope.layers[0])

    def move_to(self, clones: Clones) -> None:
        """Go on with copies of their template."""
        if self._isolated.move_to(clones):
            self._clones = clones
            for handle in (self.database, self.lasting):
                handle.lead(clones.name, self._isolated.open().further)
            self._note_swap(ALWAYS_COPY)  # which is nothing to report

    def clone(self) -> Database:
        isolated = IsolatedSet(self._clones, self._clones.take_ready(), make=Clones.take_ready)
        database = isolated.open().attach(ManualBaseline(isolated))
        self._borrowed.append((database, isolated))
        return database

    def empty(self) -> EmptyDatabase:
        entry = self._clones.empty()
        database = self._clones.handles.open_empty(entry)
        self._borrowed.append((database, IsolatedSet(self._clones, entry, make=None)))
        return database

    def take_events(self) -> Events:
        events, self._events = self._events, Events()
        return events

    def kept_names(self) -> set[str]:
        return {entry.name for entry in self._clones.databases.all() if entry.kind == Kind.KEPT}

    def close(self) -> None:
        self.deadlocks.close()
        self._ready_sessions.close()
        self.tiers.close()
        self.lasting.close()
        self.database.close()
        self._isolated.close()

    def _hold(self, scope: Scope) -> None:
        scope.layers.append(layer := self._isolated.hold(scope.name))
        if layer.copied:
            self._note_swap(f"{layer.copied}, in {scope.name}")

    def _restore(self, keep: bool = False) -> Outcome:
        for scope in self._scopes:
            scope.end_transaction(self._isolated.names)
        outcome = self._isolated.restore(Spare.READERS if self._scopes else Spare.NONE, keep)
        if outcome.copied:
            self._note_swap(outcome.copied)
        self._note_kept(outcome.kept)
        self._at_baseline = True
        return outcome

    def _note_swap(self, reason: str) -> None:
        self.on_swap()
        for scope in self._scopes:
            scope.end_transaction(self._isolated.names, cut=True)
        if reason not in (ALWAYS_COPY, KEEPING):
            self._events.swaps.append(reason)

    def _note_kept(self, entry: DatabaseInfo | None) -> None:
        if entry:
            self._events.kept.append(entry.name)
