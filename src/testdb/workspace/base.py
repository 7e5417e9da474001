"""What the verbs stand on: the project, server and template, each found when first needed."""

import shutil
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any, Self

from testdb import settings
from testdb.databases import cleanup
from testdb.databases.handles import Database, EmptyDatabase
from testdb.databases.migrator import Migrator
from testdb.databases.store import Entry
from testdb.databases.templates import Templates
from testdb.errors import SettingsError, TestdbError
from testdb.progress import log
from testdb.project import Project
from testdb.schema import driver
from testdb.schema.build import Build
from testdb.schema.plan import Plan
from testdb.schema.process import Runner
from testdb.servers import binaries
from testdb.servers.base import Endpoint
from testdb.servers.choosing import Chooser
from testdb.settings import Settings
from testdb.state import Checkout
from testdb.workspace.session import Session


class Base:
    def __init__(self, project: Project, chosen: Settings) -> None:
        self.project, self.settings = project, chosen
        self.checkout = Checkout(project.root)
        self.servers = Chooser(chosen, self.checkout, self._warm_up)
        self._resources = ExitStack()
        self._warm_runner: Runner | None = None

    @classmethod
    def open(cls, start: Path | None = None, flags: Mapping[str, Any] | None = None) -> Self:
        project = Project.find(start or Path.cwd())
        return cls(project, settings.load(project, flags))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._resources.close()

    @cached_property
    def plan(self) -> Plan:
        return Plan.make(self.settings, self.checkout)

    @cached_property
    def driver(self) -> str:
        try:
            return driver.choose(self.plan)
        except TestdbError:  # no source, which matters only to commands that build
            return self.settings.driver or "plain"

    @cached_property
    def session(self) -> Session:
        """Starts the server if need be, and clears up after processes that died."""
        choice = self.servers.choose()
        if choice.reason:
            log.info("using a %s server: %s", choice.server.kind, choice.reason)
        endpoint = choice.server.start()
        session = self.connect(endpoint, self.settings.wait)
        self.checkout.update(chosen=endpoint.kind)
        wanted, actual = self.servers.wanted_version, session.admin.version // 10000
        if wanted and wanted != actual:
            log.warning("the project uses PostgreSQL %d, but this server is %d", wanted, actual)
        cleanup.sweep(session.store, cleanup.abandoned(session.store))
        self.note_snapshots(session)
        return session

    @cached_property
    def running_session(self) -> Session | None:
        """None if the server is down. Starts nothing."""
        server = self.servers.current()
        endpoint = server.find() if server else None
        return self.connect(endpoint, wait=0) if endpoint else None

    @cached_property
    def existing_session(self) -> Session | None:
        """None if there is no server, and no data that starting one would bring back."""
        server = self.servers.current()
        return self.running_session or (self.session if server and server.has_data() else None)

    def connect(self, endpoint: Endpoint, wait: float) -> Session:
        session = Session.open(endpoint, self.project, self.checkout, self.settings, wait)
        return self._resources.enter_context(closing(session))

    @cached_property
    def templates(self) -> Templates:
        plan = self.plan  # first: a project with no source should not start a server
        return Templates(self.session.workshop, plan, self.new_build)

    def new_build(self, plan: Plan | None = None) -> Build:
        runner, self._warm_runner = self._warm_runner, None
        return Build(plan or self.plan, self.driver, runner)

    def database(self, entry: Entry, session: Session | None = None) -> Database:
        address = (session or self.session).workshop.user.address.at(entry.name)
        return Database(address, self.driver, self.settings.env)

    def empty_database(self, entry: Entry) -> EmptyDatabase:
        migrate = partial(self._migrator.migrate, entry)
        return EmptyDatabase(self.database(entry).address, self.driver, self.settings.env, migrate)

    @cached_property
    def _migrator(self) -> Migrator:
        return self._resources.enter_context(
            closing(Migrator(self.session.workshop, self.new_build))
        )

    def has_plugin(self) -> bool:
        """Whether `pytest` finds the database by itself, in a project that has pytest at all."""
        python = self.plan.interpreter
        in_python = self.plan.source in ("alembic", "metadata") or python.has("pytest")
        return python.has("testdb-cli") or not in_python

    def psql(self) -> str:
        """The server's own, if it has one; else any."""
        session = self.running_session
        own = [session.admin.endpoint.tools] if session else []
        others = (found.folder for found in binaries.installed(self.settings, self.project.root))
        for folder in chain(filter(None, own), [None], others):
            if program := shutil.which("psql", path=folder):
                return program
        raise SettingsError("found no psql on this machine", *binaries.INSTALL_ADVICE[:2])

    def _warm_up(self) -> None:
        """A new server has no template, so import the project's libraries while it starts."""
        if "plan" in vars(self) and self.plan.source in ("alembic", "metadata"):
            self._warm_runner = Runner(self.plan, self.driver)
            self._resources.callback(self._warm_runner.close)

    def note_snapshots(self, session: Session) -> None:
        """So that they are known of while the server is down."""
        if session.private:
            self.checkout.update(snapshots=sorted(session.snapshots.all()))
