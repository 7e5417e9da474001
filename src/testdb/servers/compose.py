"""The PostgreSQL service in the project's own compose file."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from testdb.errors import ServerError, SettingsError
from testdb.progress import log, step
from testdb.servers import engine
from testdb.servers.base import Endpoint, Server
from testdb.servers.compose_project import ComposeProject, words_of
from testdb.state import Checkout
from testdb.urls import Address

if TYPE_CHECKING:
    from docker import DockerClient
    from docker.models.containers import Container


class UnpublishedError(ServerError):
    """The service runs, but this machine has no way to its port."""


@dataclass
class ComposeServer(Server):
    project: ComposeProject
    checkout: Checkout
    kind: str = "compose"

    def find(self) -> Endpoint | None:
        with engine.engine() as client:
            container = self._container(client)
            if container and container.status == "running":
                return self._endpoint(container)
        return None

    def start(self) -> Endpoint:
        with self.checkout.lock(), engine.engine() as client:
            container = self._container(client)
            if container and container.status == "running":
                self.checkout.note_server(self.kind, self.checkout.server(self.kind))
                return self._when_ready(container)
            service = self._service
            with step(f"starting the service {service}", f"started the service {service}"):
                # A container that exists is the developer's, and so is not recreated.
                self.project.run("up", "--detach", "--no-deps", "--no-recreate", service=service)
                container = self._container(client)
                if not container:
                    raise ServerError(f"Compose did not start {service}", "Try it by hand.")
                started = container.attrs["State"]["StartedAt"]
                record = {"container": container.id, "started": started}
                self.checkout.note_server(self.kind, {**record, "host": engine.host()})
                return self._when_ready(container)

    def _when_ready(self, container: "Container") -> Endpoint:
        engine.check_alive(container)
        self._warn_if_outdated(container)
        endpoint = self._endpoint(container)
        engine.wait_until_ready(container, endpoint)
        return endpoint

    def _warn_if_outdated(self, container: "Container") -> None:
        service, actual = self.project.services.get(self._service, {}), container.attrs["Config"]
        wanted = {"Image": service.get("image"), "Cmd": words_of(service.get("command"))}
        if any(value and value != actual.get(name) for name, value in wanted.items()):
            log.warning(
                'going on with the old image and command of "%s". To apply the new ones, '
                "run this while no test runs: docker compose up -d %s",
                self._service,
                self._service,
            )

    @property
    def is_ours_to_stop(self) -> bool:
        return "container" in self.checkout.server(self.kind)

    def stop(self, discard: bool) -> bool:
        """Stop the container only if it has run ever since testdb started it."""
        from docker.errors import NotFound

        noted, stopped = self.checkout.server(self.kind), False
        if self.is_ours_to_stop:
            with (
                suppress(engine.NoEngineError),
                engine.engine(noted["host"]) as client,
                suppress(NotFound),
            ):
                container = client.containers.get(noted["container"])
                if container.attrs["State"]["StartedAt"] == noted["started"]:
                    container.stop(timeout=30)  # never removed: it holds development data
                    stopped = True
        self.checkout.note_server(self.kind, None)
        return stopped

    def _container(self, client: "DockerClient") -> "Container | None":
        ids = self.project.run("ps", "--all", "--quiet", service=self._service).split()
        containers = [client.containers.get(id) for id in ids]
        own = [c for c in containers if c.labels.get("com.docker.compose.oneoff") != "True"]
        return own[0] if own else None

    def _endpoint(self, container: "Container") -> Endpoint:
        variables = engine.variables_of(container)

        def value(name: str, default: str) -> str:
            if path := variables.get(f"{name}_FILE"):
                output: Any = container.exec_run(["cat", path]).output
                return str(output.decode().rstrip("\n"))
            return variables.get(name) or default

        port = variables.get("PGPORT", "5432")
        place = engine.published(container, port)
        if not place:
            raise UnpublishedError(
                f'the service "{self._service}" does not publish port {port}',
                f'Add ports: ["127.0.0.1::{port}"] to it, and run `docker compose up -d`.',
                'Or set server = "docker" for a container of testdb\'s own.',
            )
        user, password = value("POSTGRES_USER", "postgres"), value("POSTGRES_PASSWORD", "")
        return Endpoint(self.kind, Address(*place, user, password, "postgres"))

    @cached_property
    def _service(self) -> str:
        self.project.require_file()
        names, services = self.project.servers(), self.project.services
        if len(names) != 1:
            raise SettingsError(
                f"the compose file has {'several' if names else 'no'} PostgreSQL services",
                f'Choose with service = "NAME", from: {", ".join(names or services)}.',
            )
        return names[0]
