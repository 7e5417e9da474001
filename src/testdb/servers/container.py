"""A private, throw-away PostgreSQL container for one checkout."""

import json
import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from testdb import progress
from testdb.errors import ServerError
from testdb.project import identify
from testdb.servers import engine
from testdb.servers.base import SUPERUSER, Endpoint, protect_snapshots, tuning
from testdb.servers.connecting import protect_clients
from testdb.servers.spec import ServerSpec
from testdb.settings import Settings
from testdb.state import Checkout
from testdb.urls import Address

if TYPE_CHECKING:
    from docker import DockerClient
    from docker.models.containers import Container
    from docker.models.images import Image

DEFAULT_VERSION = 17
_LABEL = "testdb.checkout"
_MOUNT = "/var/lib/testdb"


def stock_image(version: int | None) -> str:
    return f"postgres:{version or DEFAULT_VERSION}"


@dataclass
class DockerServer:
    settings: Settings
    checkout: Checkout
    image: str
    on_cold_start: Callable[[], None] = lambda: None
    spec: ServerSpec = field(default_factory=ServerSpec)
    kind: str = "docker"

    def find(self) -> Endpoint | None:
        with suppress(engine.NoEngineError), engine.engine() as client:
            container = self._container(client)
            return self._endpoint(container) if container else None
        return None

    def has_data(self) -> bool:
        return self.keeps_data()

    def keeps_data(self) -> bool:
        return self.checkout.server(self.kind).get("storage") == "disk"

    def start(self) -> Endpoint:
        with self.checkout.lock(), engine.engine() as client:
            image = self._image(client)
            recipe = self._recipe(image, self._carried)
            # One that lacks only the compose file's options stays for as long as it has snapshots.
            plain = self._recipe(image, {}) if self.checkout.read().get("snapshots") else recipe
            container = self._container(client)
            endpoint = self._endpoint(container) if container else None
            if container and endpoint and container.labels.get("testdb.recipe") in (recipe, plain):
                self._note(endpoint.address.password)
                engine.wait_until_ready(container, endpoint)
                return endpoint
            if container and endpoint:
                protect_clients(endpoint, "image or settings")
                if container.labels.get("testdb.storage") != "disk":
                    doing = "replacing the server (its image or settings changed)"
                    protect_snapshots(self.checkout, doing)
            with progress.step(f"starting {self.image}", f"started {self.image} in Docker"):
                self.on_cold_start()
                if container:
                    _remove(container)
                return self._run(client, image, recipe)

    def stop(self, discard: bool) -> bool:
        noted = self.checkout.server(self.kind)
        try:
            with engine.engine(noted.get("host")) as client:
                container = self._container(client)
                if container:
                    _remove(container)
                volumes = client.volumes.list(filters={"label": f"{_LABEL}={self.checkout.key}"})
                for volume in volumes if discard else []:
                    volume.remove()
        except engine.NoEngineError:
            return False
        if noted and (discard or not volumes):
            self.checkout.note_server(self.kind, None)
        return container is not None

    @property
    def _carried(self) -> dict[str, str]:
        """Another image may lack the libraries that the project's own one loads."""
        is_own = self.image == self.spec.image
        return {k: v for k, v in self.spec.options.items() if is_own or "preload" not in k}

    @property
    def _platform(self) -> str | None:
        return self.spec.platform if self.image == self.spec.image else None

    def _recipe(self, image: "Image", carried: dict[str, str]) -> str:
        configuration = json.dumps(tuning(self.settings, carried))
        return identify(str(image.id), self.settings.storage, configuration)

    def _container(self, client: "DockerClient") -> "Container | None":
        label = f"{_LABEL}={self.checkout.key}"
        found = client.containers.list(all=True, filters={"label": label}, ignore_removed=True)
        return found[0] if found else None

    def _endpoint(self, container: "Container") -> Endpoint | None:
        place = engine.published(container)
        if container.status != "running" or not place:
            return None
        password = engine.variables_of(container)["POSTGRES_PASSWORD"]
        address = Address(*place, SUPERUSER, password, "postgres")
        # An image's init scripts may have prepared template1.
        return Endpoint(self.kind, address, private=True, blank="template1")

    def _note(self, password: str) -> None:
        record = {"host": engine.host(), "image": self.image, "password": password}
        if self.spec.image and self.spec.image != self.image:
            record["in_place_of"] = self.spec.image
        self.checkout.note_server(self.kind, {**record, "storage": self.settings.storage})

    def _run(self, client: "DockerClient", image: "Image", recipe: str) -> Endpoint:
        name, labels = f"testdb-{self.checkout.key}", {_LABEL: self.checkout.key}
        password = secrets.token_hex(20)
        mount: dict[str, Any] = {"tmpfs": {_MOUNT: "rw,mode=1777"}}
        if self.settings.storage == "disk":
            password = self.checkout.server(self.kind).get("password", password)
            client.volumes.create(name, labels=labels)
            mount = {"volumes": {name: {"bind": _MOUNT, "mode": "rw"}}}
        else:
            self.checkout.update(snapshots=[])
        self._note(password)  # first, so that `down` finds the container whatever happens next
        own = image.attrs["Config"].get("Cmd") or []
        configuration = tuning(self.settings, self._carried).items()
        options = [part for name, value in configuration for part in ("-c", f"{name}={value}")]
        container = client.containers.create(
            self.image,
            [*(own if own[:1] == ["postgres"] else ["postgres"]), *options],
            name=name,
            platform=self._platform,
            labels={**labels, "testdb.recipe": recipe, "testdb.storage": self.settings.storage},
            environment={
                "POSTGRES_USER": SUPERUSER,
                "POSTGRES_PASSWORD": password,
                "POSTGRES_INITDB_ARGS": "--encoding=UTF8 --no-sync",
                "PGDATA": f"{_MOUNT}/data",  # the image's own default moved in version 18
            },
            ports={"5432/tcp": ("127.0.0.1", 0)},
            shm_size="256m",
            stop_signal="SIGINT",  # SIGTERM would wait for every client to leave
            **mount,
        )
        try:
            container.start()
            engine.check_alive(container, password)
            endpoint = self._endpoint(container)
            if not endpoint:
                raise ServerError("Docker published no port", "Check the engine's networking.")
            engine.wait_until_ready(container, endpoint)
        except BaseException:
            with suppress(Exception):
                _remove(container)
            raise
        return endpoint

    def _image(self, client: "DockerClient") -> "Image":
        from docker.errors import APIError, ImageNotFound

        with suppress(ImageNotFound):
            found = client.images.get(self.image)
            if not self._platform or found.attrs["Architecture"] in self._platform.split("/"):
                return found
        with progress.step(f"pulling {self.image}", f"pulled {self.image}"):
            try:
                events = client.api.pull(
                    self.image, stream=True, decode=True, platform=self._platform
                )
                failure = _follow(events)
            except APIError as error:
                failure = str(error.explanation)
            if failure:
                raise ServerError(
                    f"cannot pull the image {self.image}",
                    failure,
                    'Check its name and `docker login`, or set server = "local".',
                )
        return client.images.get(self.image)


def _follow(events: Any) -> str | None:
    """Report a pull's progress, and return its error if it ends in one."""
    layers: dict[str, dict[str, int]] = {}
    for event in events:
        if "error" in event:
            return str(event["error"])
        if event.get("status") == "Downloading" and event.get("progressDetail"):
            layers[event["id"]] = event["progressDetail"]
            done, total = (sum(d.get(k, 0) for d in layers.values()) for k in ("current", "total"))
            progress.update(f"{done >> 20} of {total >> 20} MB")
    return None


def _remove(container: "Container") -> None:
    if container.labels.get("testdb.storage") == "disk":
        container.stop(timeout=30)
    container.remove(force=True, v=True)  # with the volume that the image declares
