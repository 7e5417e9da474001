"""The PostgreSQL service in the project's own compose file."""

import os
import re
import shutil
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testdb import files
from testdb.errors import ServerError, SettingsError
from testdb.progress import step
from testdb.project import upward
from testdb.servers import engine
from testdb.servers.base import Endpoint, SomeoneElses
from testdb.settings import Settings, read_dotenv
from testdb.state import Checkout
from testdb.urls import Address

if TYPE_CHECKING:
    from docker import DockerClient
    from docker.models.containers import Container

FILE_NAMES = ("compose.yaml", "compose.yml", "docker-compose.yaml", "docker-compose.yml")
_POSTGRES = re.compile(r"postgres(ql)?(?![a-z])|postgis|pgvector|timescaledb|paradedb")
_NOT_A_SERVER = re.compile(r"exporter|backup|client|meta|operator")


def compose_file(root: Path) -> Path | None:
    folders = list(upward(root))
    if not (folders[-1] / ".git").exists():
        folders = folders[:2]
    return next((f / n for f in folders for n in FILE_NAMES if (f / n).is_file()), None)


def _services(text: str) -> dict[str, dict[str, Any]]:
    import yaml

    with suppress(yaml.YAMLError, AttributeError, KeyError, TypeError):
        # This loader takes every value as text, so Compose's own tags (!reset) do no harm.
        services = yaml.load(text, yaml.BaseLoader)["services"]
        return {name: s for name, s in services.items() if isinstance(s, dict)}
    return {}


def _runs_postgres(service: Mapping[str, Any]) -> bool:
    name = str(service.get("image", "")).rpartition("/")[2].partition(":")[0]
    return bool(_POSTGRES.search(name) and not _NOT_A_SERVER.search(name))


def compose_image(root: Path, service: str | None) -> str | None:
    """The compose file's PostgreSQL image. Needs no Compose, which may be absent."""
    path = compose_file(root)
    if not path:
        return None
    variables = read_dotenv(path.parent / ".env") | dict(os.environ)
    for name, definition in _services(files.read_text(path, errors="replace")).items():
        image = re.sub(
            r"\$\{(\w+)(?::?-([^}]*)|:?\?[^}]*)?\}|\$(\w+)",
            lambda match: variables.get(match[1] or match[3]) or match[2] or "",
            str(definition.get("image", "")),
        )
        if name == service if service else _runs_postgres({"image": image}):
            return image if image and "build" not in definition else None
    return None


@dataclass
class ComposeServer(SomeoneElses):
    settings: Settings
    checkout: Checkout
    kind: str = "compose"

    def find(self) -> Endpoint | None:
        with engine.engine() as client:
            container = self._container(client)
            return self._endpoint(container) if container and _running(container) else None

    def start(self) -> Endpoint:
        with self.checkout.lock(), engine.engine() as client:
            container = self._container(client)
            if container and _running(container):
                self.checkout.note_server(self.kind, self.checkout.server(self.kind))
                return self._when_ready(container)
            service = self._service
            with step(f"starting the service {service}", f"started the service {service}"):
                # A container that exists is the developer's, and so is not recreated.
                self._compose("up", "--detach", "--no-deps", "--no-recreate", service)
                container = self._container(client)
                if not container:
                    raise ServerError(f"Compose did not start {service}", "Try it by hand.")
                started = container.attrs["State"]["StartedAt"]
                record = {"container": container.id, "started": started}
                self.checkout.note_server(self.kind, {**record, "host": engine.host()})
                return self._when_ready(container)

    def _when_ready(self, container: "Container") -> Endpoint:
        engine.check_alive(container)
        endpoint = self._endpoint(container)
        engine.wait_until_ready(container, endpoint)
        return endpoint

    def stop(self, discard: bool) -> bool:
        """Stop the container only if it has run ever since testdb started it."""
        from docker.errors import NotFound

        noted, stopped = self.checkout.server(self.kind), False
        if "container" in noted:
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
        ids = self._compose("ps", "--all", "--quiet", self._service).split()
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
            raise ServerError(
                f'the service "{self._service}" does not publish port {port}',
                f'Add ports: ["127.0.0.1::{port}"] to it, and run `docker compose up -d`.',
                'Or set server = "docker" for a container of testdb\'s own.',
            )
        user, password = value("POSTGRES_USER", "postgres"), value("POSTGRES_PASSWORD", "")
        return Endpoint(self.kind, Address(*place, user, password, "postgres"))

    @cached_property
    def _service(self) -> str:
        if self.settings.service:
            return self.settings.service
        services = _services(self._compose("config"))
        names = [name for name, service in services.items() if _runs_postgres(service)]
        if len(names) != 1:
            raise SettingsError(
                f"the compose file has {'several' if names else 'no'} PostgreSQL services",
                f'Choose with service = "NAME", from: {", ".join(names or services)}.',
            )
        return names[0]

    @cached_property
    def _program(self) -> list[str]:
        for program in (["docker", "compose"], ["docker-compose"]):
            found = shutil.which(program[0])
            if found and not subprocess.run([*program, "version"], capture_output=True).returncode:
                return program
        raise ServerError(
            "found neither `docker compose` nor `docker-compose`",
            'Install Docker Compose, or set server = "docker".',
        )

    def _compose(self, *arguments: str) -> str:
        path = compose_file(self.checkout.root)
        if not path and "COMPOSE_FILE" not in os.environ:
            raise SettingsError(
                f"found no compose file in or above {self.checkout.root}",
                f"Looked for {', '.join(FILE_NAMES)}. Set COMPOSE_FILE to use another.",
            )
        # Compose fills ${POSTGRES_PASSWORD} and the like from the environment, where
        # `eval $(testdb env)` may have put a test database's values.
        ours = {"PGHOST", "PGPORT", "PGUSER", "PGPASSWORD", "PGDATABASE", *self.settings.env}
        hidden = ours if "TESTDB_URL" in os.environ else set()
        result = subprocess.run(
            [*self._program, *arguments],
            cwd=path.parent if path else self.checkout.root,
            env={k: v for k, v in os.environ.items() if k not in hidden},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
        if result.returncode:
            raise ServerError(
                f"`{' '.join([*self._program, *arguments])}` failed",
                *result.stderr.splitlines()[-8:],
                "Check the compose file by running that command.",
            )
        return result.stdout


def _running(container: "Container") -> bool:
    return container.status == "running"
