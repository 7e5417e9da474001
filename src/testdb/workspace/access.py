"""The three ways to reach a checkout's server: start it, or only if it runs, or if it has data."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TypeVar

from testdb.databases import cleanup
from testdb.databases.admin import AdminConnection
from testdb.databases.locales import Locale
from testdb.databases.names import Names
from testdb.databases.project import ProjectDatabases
from testdb.progress import log
from testdb.project import Project, identify
from testdb.servers.base import Endpoint
from testdb.servers.choosing import Chooser
from testdb.servers.spec import ServerSpec
from testdb.settings import Settings
from testdb.sources import extensions
from testdb.sources.failures import BuildError
from testdb.state import Checkout
from testdb.workspace.connected import ConnectedServer

T = TypeVar("T")


class ServerAccess:
    """Connects once, and hands out that connection from then on."""

    def __init__(
        self,
        project: Project,
        checkout: Checkout,
        settings: Settings,
        on_cold_start: Callable[[], None],
    ) -> None:
        self._project, self._checkout, self._settings = project, checkout, settings
        self.chooser = Chooser(settings, checkout, on_cold_start)
        self._connections = ExitStack()
        self._started: ConnectedServer | None = None
        self._found: ConnectedServer | None = None

    def start(self) -> ConnectedServer:
        """Starts the server if need be, and clears up after processes that died."""
        if self._started:
            return self._started
        server = self.chooser.start(lambda endpoint: self.connect(endpoint, self._settings.wait))
        self._started, endpoint = server, server.admin.endpoint
        mismatch = self.version_mismatch(server)
        if mismatch and mismatch != self._checkout.read().get("told"):
            log.warning("%s", mismatch)
        self._checkout.update(chosen=endpoint.kind, told=mismatch)
        server.sweep(cleanup.abandoned)
        self.note_snapshots(server)
        return server

    def building(self, work: Callable[[ConnectedServer], T]) -> T:
        """If the local server lacks an extension, `work` runs again on one that has it."""
        while True:
            try:
                return work(self.start())
            except BuildError as error:
                lacking = extensions.missing(error.failure)
                if not lacking or not self.chooser.learn(lacking):
                    raise
                log.info("the build needs the extension %s, which this server lacks", lacking)
                self._disconnect()
                self.start()
                if lacking not in self.chooser.supply.learned:  # the download failed
                    raise

    def follow(self, settings: Settings) -> None:
        """Has the next start give the server this `version` and these `postgres` settings."""
        wanted = replace(self._settings, postgres=settings.postgres, version=settings.version)
        if wanted != self._settings:
            self._disconnect()
            self._settings = wanted
            self.chooser = Chooser(self._settings, self._checkout)

    def _disconnect(self) -> None:
        self.close()
        self._started = self._found = None

    def version_mismatch(self, server: ConnectedServer) -> str:
        wanted, actual = self.chooser.wanted_version, server.admin.version // 10000
        if wanted and wanted != actual:
            return f"the project uses PostgreSQL {wanted}, but this server is {actual}"
        return ""

    def if_running(self) -> ConnectedServer | None:
        """None if the server is down. Starts nothing."""
        if not self._found:
            current = self.chooser.current()
            endpoint = current.find() if current else None
            self._found = self.connect(endpoint, wait=0) if endpoint else None
        return self._found

    def if_existing(self) -> ConnectedServer | None:
        """None if there is no server, and no data that starting one would bring back."""
        if running := self.if_running():
            return running
        current = self.chooser.current()
        return self.start() if current and current.has_data() else None

    def connect(self, endpoint: Endpoint, wait: float) -> ConnectedServer:
        project, settings = self._project, self._settings
        spec = self.chooser.spec if endpoint.private else ServerSpec()
        identity = identify(settings.project) if settings.project else project.identity
        chosen = settings.name or endpoint.main_name
        role = settings.role if settings.role != endpoint.address.user else None
        locale = Locale.choose(settings.locale, spec, endpoint.kind)
        admin = self._connections.enter_context(closing(AdminConnection(endpoint, wait)))
        databases = ProjectDatabases(admin, identity, self._checkout.id, role, locale, spec.options)
        names = Names(databases, chosen or f"{project.name}_test", insist=bool(chosen))
        server = ConnectedServer(databases, names, settings)
        self._connections.enter_context(server.unfinished)  # which needs the connection
        return server

    def note_snapshots(self, server: ConnectedServer) -> None:
        """So that they are known of while the server is down."""
        if server.private:
            self._checkout.update(snapshots=sorted(server.snapshots.all()))

    def finish_saving(self) -> None:
        """To the cache, which otherwise waits until the server is closed."""
        if self._started:
            self._started.unfinished.close()

    def close(self) -> None:
        self._connections.close()
