"""Which server a checkout uses."""

import re
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from testdb import urls
from testdb.errors import ServerError, TestdbError
from testdb.progress import log
from testdb.servers import binaries, engine
from testdb.servers.base import Endpoint, Server
from testdb.servers.compose import ComposeServer
from testdb.servers.compose_project import ComposeProject
from testdb.servers.connecting import InUseError, connect_for_maintenance
from testdb.servers.container import DockerServer, stock_image
from testdb.servers.given import GivenServer
from testdb.servers.local import LocalServer
from testdb.servers.spec import ServerSpec
from testdb.servers.supply import Needs, Supply
from testdb.settings import Settings
from testdb.state import Checkout

T = TypeVar("T")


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
        """The first that may work. Starts nothing."""
        return next(self._choices([]))

    def start(self, use: Callable[[Endpoint], T]) -> T:
        """Start the first that does work, which `use` has the last word on."""
        failures: list[ServerError] = []
        for choice in self._choices(failures):
            if choice.reason:
                log.info("using a %s server: %s", choice.server.kind, choice.reason)
            is_private = choice.server.kind in ("local", "docker")
            try:
                # Until `use` has connected, another command would think it free to restart.
                with self.checkout.lock() if is_private else nullcontext():
                    return use(choice.server.start())
            except ServerError as error:
                if not choice.reason or isinstance(error, InUseError):
                    raise
                failures.append(error)
                reason = " ".join([f"{error.summary}.", *error.details[:-1][-2:]])
                log.warning("that does not work: %s", reason)
                with suppress(ServerError):
                    choice.server.stop(discard=False)
        raise failures[0]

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
            return self._local(self._version_within_reach())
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
    def compose(self) -> ComposeProject:
        return ComposeProject(self.settings, self.checkout)

    @cached_property
    def spec(self) -> ServerSpec:
        return ServerSpec.of(self.settings, self.compose)

    @cached_property
    def wanted_version(self) -> int | None:
        """The project's major version, if anything says what it is."""
        return self.settings.version or engine.major_of(self.spec.image or "")

    @cached_property
    def supply(self) -> Supply:
        return Supply(self.settings, self.checkout)

    @property
    def needs(self) -> Needs:
        """All that is known of the project's PostgreSQL."""
        version = self.wanted_version and max(self.wanted_version, binaries.OLDEST)
        return self._required(version).also(*self.supply.learned, *self.spec.extensions)

    def _required(self, version: int | None) -> Needs:
        """With only the extensions that the settings name."""
        return Needs(version, self.settings.extensions)

    def learn(self, extension: str) -> bool:
        """That a build needs it. Says whether the local server can now be started with it."""
        learned = self.supply.learned
        is_ours = self.checkout.read().get("chosen") == "local" and not self.settings.pg_bin
        needs = self._required(self.settings.version).also(*learned, extension)
        if not is_ours or extension in learned or not self.supply.can_meet(needs):
            return False
        self.supply.learn([*learned, extension])
        return True

    def _version_within_reach(self) -> int | None:
        """`auto` settles for another, and does not try a failed download again before `down`."""
        needs = self._required(self.settings.version)
        has_failed = self.checkout.read().get("not_fetched") == needs.version
        within_reach = self.supply.if_at_hand if has_failed else self.supply.can_meet
        return needs.version if needs.version and within_reach(needs) else None

    def _choices(self, failures: list[ServerError]) -> Iterator[Choice]:
        """The best first. `failures` has those of the choices so far."""
        if server := self.current():
            yield Choice(server)
            return
        image = None if self.settings.pg_bin else self.spec.image
        no_image = image and (_objection(image) or engine.trouble())
        if image and not no_image:
            yield Choice(self._docker(image), f"Docker works and the project names {image}")
            no_image = failures[-1].summary
        elif image and _objection(image):
            log.warning("cannot use %s: %s", image, no_image)
        instead = f", in place of {image} ({no_image})" if image else ""
        needs, version, exact = self.needs, self.needs.version, None
        try:
            exact = self.supply.at_hand(self._required(version))
        except ServerError as error:
            no_binaries = error
        fitting = exact and self.supply.if_at_hand(needs)
        exact = fitting or exact
        if not fitting and self.supply.can_fetch(needs):
            yield Choice(self._local(version), f"this machine has no {needs} yet{instead}")
            self.checkout.update(not_fetched=version)
            no_binaries = failures[-1]
        elif exact:
            yield Choice(self._local(exact.major), f"found {exact}{instead}")
            no_binaries = failures[-1]
        no_docker = "TESTDB_PG_BIN is set" if self.settings.pg_bin else engine.trouble()
        in_vain = any(isinstance(each, engine.PortOutOfReachError) for each in failures)
        if not no_docker and not in_vain and stock_image(version) != image:
            yield Choice(self._docker(stock_image(version)), f"{no_binaries.summary}{instead}")
        if not exact and (other := self.supply.if_at_hand(self._required(None))):
            yield Choice(self._local(other.major), f"found only {other}{instead}")
        if failures:
            return
        if self.settings.pg_bin:
            raise no_binaries
        raise ServerError(
            no_binaries.summary,
            *no_binaries.details,
            f"Or start Docker ({no_docker}).",
            "Or use a server that you have: testdb --server postgresql://USER@HOST up",
        )

    def _as_noted(self, kind: str) -> Server:
        noted = self.checkout.server(kind)
        if kind in ("given", "env") and "url" in noted:
            return GivenServer(
                self.settings, self.checkout, noted["url"], noted.get("main_name"), kind
            )
        is_a_stand_in = self.spec.image and noted.get("in_place_of") == self.spec.image
        if kind == "docker" and (is_a_stand_in or not (self.spec.image or self.settings.version)):
            return self._docker(noted.get("image") or stock_image(None))
        return self._of_kind(kind) if kind in ("docker", "compose") else self._local(None)

    def _of_kind(self, kind: str) -> Server:
        if kind == "local":
            return self._local(self.settings.version)
        if kind == "docker":
            image = self.spec.image if self.settings.server == "auto" else self.settings.image
            return self._docker(image or stock_image(self.settings.version))
        if kind == "compose":
            return ComposeServer(self.compose, self.checkout)
        return GivenServer(self.settings, self.checkout, None, kind="env")

    def _local(self, version: int | None) -> LocalServer:
        start, spec = self.on_cold_start, self.spec
        return LocalServer(
            self.settings, self.checkout, version, start, spec, self.needs, self.supply
        )

    def _docker(self, image: str) -> DockerServer:
        return DockerServer(self.settings, self.checkout, image, self.on_cold_start, self.spec)


def _objection(image: str) -> str | None:
    """Why an image is not worth pulling."""
    if (engine.major_of(image) or binaries.OLDEST) < binaries.OLDEST:
        return f"testdb needs PostgreSQL {binaries.OLDEST} or later"
    if re.search(r"(^|/)(bitnami\w*|supabase)/", image):
        return "it does not start as the official image does"
    return None
