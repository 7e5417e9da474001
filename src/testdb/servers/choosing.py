"""Which server a checkout uses."""

import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from testdb import urls
from testdb.errors import ServerError, TestdbError
from testdb.servers import binaries, engine
from testdb.servers.base import Server
from testdb.servers.compose import ComposeServer, compose_image
from testdb.servers.connecting import connect_for_maintenance
from testdb.servers.container import DockerServer, stock_image
from testdb.servers.given import GivenServer
from testdb.servers.local import LocalServer
from testdb.settings import Settings
from testdb.state import Checkout


@dataclass(frozen=True)
class Choice:
    server: Server
    reason: str = ""  # why `auto` chose it, when it has just done so


@dataclass
class Chooser:
    settings: Settings
    checkout: Checkout
    on_cold_start: Callable[[], None] = lambda: None

    def choose(self) -> Choice:
        if server := self.current():
            return Choice(server)
        return self._afresh()

    def named(self) -> Server | None:
        """The server that the settings name."""
        if urls.is_url(self.settings.server):
            return GivenServer(self.settings, self.checkout, self.settings.server)
        return None if self.settings.server == "auto" else self._of_kind(self.settings.server)

    def current(self) -> Server | None:
        """The one that is named, or else the one that `auto` is staying with."""
        if named := self.named():
            return named
        kind = self.checkout.read().get("chosen")
        if kind and kind != "local":
            with suppress(TestdbError):
                server = self._as_noted(kind)
                if endpoint := server.find():
                    if not endpoint.private:
                        connect_for_maintenance(endpoint, wait=0).close()
                    return server
        if self._local(None).has_data():
            return self._local(self._if_installed(self.settings.version))
        docker = self._as_noted("docker") if self.checkout.server("docker") else None
        return docker if docker and docker.has_data() else None

    def used(self) -> list[Server]:
        """Every server that this checkout may have left something on."""
        kinds = dict.fromkeys(["local", *self.checkout.read().get("servers", {})])
        servers = {kind: self._as_noted(kind) for kind in kinds}
        if named := self.named():
            servers[named.kind] = named
        return list(servers.values())

    @cached_property
    def wanted_version(self) -> int | None:
        """The project's major version, if anything says what it is."""
        return self.settings.version or engine.major_of(self._project_image or "")

    @cached_property
    def _project_image(self) -> str | None:
        if self.settings.image:
            return self.settings.image
        image = compose_image(self.checkout.root, self.settings.service)
        overruled = self.settings.version not in (None, engine.major_of(image or ""))
        return None if overruled else image

    def _afresh(self) -> Choice:
        image = None if self.settings.pg_bin else self._project_image
        no_image = image and engine.trouble()
        if image and not no_image:
            return Choice(self._docker(image), f"Docker works and the project names {image}")
        instead = f", in place of {image} ({no_image})" if image else ""
        try:
            found = self._binaries(self.wanted_version)
            return Choice(self._local(found.major), f"found {found}{instead}")
        except ServerError as error:
            no_binaries = error
        no_docker = "TESTDB_PG_BIN is set" if self.settings.pg_bin else engine.trouble()
        if not no_docker:
            return Choice(self._docker(stock_image(self.wanted_version)), no_binaries.summary)
        with suppress(ServerError):
            found = self._binaries(None)
            return Choice(self._local(found.major), f"found only {found}{instead}")
        if self.settings.pg_bin:
            raise no_binaries
        raise ServerError(
            no_binaries.summary,
            *no_binaries.details,
            f"Or start Docker ({no_docker}).",
            "Or use a server that you have: testdb --server postgresql://USER@HOST up",
        )

    def _binaries(self, version: int | None) -> binaries.Binaries:
        if sys.platform == "win32":
            raise ServerError("testdb cannot start a local server on Windows")
        return binaries.choose(self.settings, self.checkout.root, version)

    def _if_installed(self, version: int | None) -> int | None:
        """`auto` settles for another version; `local` does not."""
        with suppress(ServerError):
            return self._binaries(version).major if version else None
        return None

    def _as_noted(self, kind: str) -> Server:
        noted = self.checkout.server(kind)
        if kind in ("given", "env") and "url" in noted:
            return GivenServer(
                self.settings, self.checkout, noted["url"], noted.get("main_name"), kind
            )
        if kind == "docker" and not self._project_image and not self.settings.version:
            return self._docker(noted.get("image") or stock_image(None))
        return self._of_kind(kind) if kind in ("docker", "compose") else self._local(None)

    def _of_kind(self, kind: str) -> Server:
        if kind == "local":
            return self._local(self.settings.version)
        if kind == "docker":
            image = self._project_image if self.settings.server == "auto" else self.settings.image
            return self._docker(image or stock_image(self.settings.version))
        if kind == "compose":
            return ComposeServer(self.settings, self.checkout)
        return GivenServer(self.settings, self.checkout, None, kind="env")

    def _local(self, version: int | None) -> LocalServer:
        return LocalServer(self.settings, self.checkout, version, self.on_cold_start)

    def _docker(self, image: str) -> DockerServer:
        return DockerServer(self.settings, self.checkout, image, self.on_cold_start)
