"""Reaching the Docker engine that the `docker` command would use."""

import hashlib
import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from testdb import clock
from testdb.errors import ServerError, redact
from testdb.servers.base import Endpoint
from testdb.servers.connecting import answers

if TYPE_CHECKING:
    from docker import DockerClient
    from docker.models.containers import Container

_READY_SECONDS = 120
_PORT_SECONDS = 5  # for a port to be published, and to let a connection through
_SILENT_SECONDS = 30  # for a new container that has stopped printing, and does not answer
_LISTENING = re.compile(rb'(?s)listening on IPv. address "(0\.0\.0\.0|::)".*ready to accept conn')


class NoEngineError(ServerError):
    """There is no engine that testdb can use."""


class PortOutOfReachError(ServerError):
    """The engine publishes ports somewhere else, as it does for a dev container."""


def _config_folder() -> Path:
    return Path(os.environ.get("DOCKER_CONFIG") or "~/.docker").expanduser()


def _context_host() -> str | None:
    name = os.environ.get("DOCKER_CONTEXT")
    with suppress(OSError, ValueError, AttributeError):
        name = name or json.loads((_config_folder() / "config.json").read_bytes()).get(
            "currentContext"
        )
    if not name or name == "default":
        return None
    meta = _config_folder() / "contexts/meta" / hashlib.sha256(name.encode()).hexdigest()
    with suppress(OSError, ValueError, KeyError):
        return str(json.loads((meta / "meta.json").read_bytes())["Endpoints"]["docker"]["Host"])
    raise NoEngineError(
        f'the Docker context "{name}" does not exist', "Choose one with `docker context use`."
    )


def host() -> str:
    """The engine's address. Found without the SDK, whose import `auto` would often waste."""
    if chosen := os.environ.get("DOCKER_HOST") or _context_host():
        return chosen
    if sys.platform == "win32":
        return "npipe:////./pipe/docker_engine"
    runtime = os.environ.get("XDG_RUNTIME_DIR", "/run")
    sockets = ["/var/run/docker.sock", f"{runtime}/docker.sock", f"{runtime}/podman/podman.sock"]
    return "unix://" + next(filter(os.path.exists, sockets), sockets[0])


@contextmanager
def engine(address: str | None = None) -> Iterator["DockerClient"]:
    """A client whose failures become testdb's errors."""
    address = address or host()
    parts = urlsplit(address)
    local = parts.hostname in ("localhost", "127.0.0.1", "::1") and parts.scheme != "ssh"
    if parts.scheme not in ("unix", "npipe") and not local:
        raise NoEngineError(
            f"the Docker engine at {address} is remote",
            "The database would be published on that machine's loopback, out of reach from here.",
            'Use a local engine, server = "local", or the URL of a server that runs there.',
        )
    absent = (
        f"cannot reach a Docker engine at {address}",
        'Start Docker, check DOCKER_HOST and `docker context ls`, or set server = "local".',
    )
    if parts.scheme == "unix" and not os.path.exists(parts.path):
        raise NoEngineError(absent[0], "There is no such socket.", absent[1])

    import docker
    from docker.errors import DockerException
    from requests import RequestException

    try:
        client = docker.from_env(environment={**os.environ, "DOCKER_HOST": address}, timeout=10)
    except DockerException as error:
        raise NoEngineError(absent[0], str(error), absent[1]) from None
    client.api.timeout = 120
    try:
        with closing(client):
            yield client
    except (DockerException, RequestException) as error:
        reason = getattr(error, "explanation", None) or error
        raise ServerError("Docker failed", str(reason), "Check the engine: docker info") from None


def trouble() -> str | None:
    """Why Docker cannot be used, if it cannot."""
    try:
        with engine():
            return None
    except ServerError as error:
        return error.summary


def variables_of(container: "Container") -> dict[str, str]:
    pairs = (entry.partition("=") for entry in container.attrs["Config"]["Env"] or [])
    return {name: value for name, _, value in pairs}


def published(container: "Container", port: str = "5432") -> tuple[str, int] | None:
    """Where this machine reaches a port of the container."""
    key = f"{port}/tcp"
    is_asked_for = key in (container.attrs["HostConfig"].get("PortBindings") or {})
    for _ in clock.attempts(_PORT_SECONDS, 0.05):  # Docker Desktop fills them in after the start
        listed = (container.attrs["NetworkSettings"]["Ports"] or {}).get(key) or []
        bindings = [binding for binding in listed if binding["HostPort"] not in ("", "0")]
        if bindings or not is_asked_for or container.status != "running":
            break
        container.reload()
    if not bindings:
        return None
    ip = bindings[0]["HostIp"]
    return "127.0.0.1" if ip in ("", "0.0.0.0", "::") else ip, int(bindings[0]["HostPort"])


def check_alive(container: "Container", password: str = "") -> None:
    container.reload()
    if container.status != "running":
        output = container.logs(tail=12).decode(errors="replace")
        raise ServerError(
            f"the container {container.name} stopped with status "
            f"{container.attrs['State']['ExitCode']}",
            redact(output, password),
            "Check the image and its settings.",
        )


def wait_until_ready(container: "Container", endpoint: Endpoint) -> None:
    """Wait for a query over TCP. The image's first, temporary server only has a socket."""
    started = changed = clock.now()
    output = b""
    while not answers(endpoint):
        check_alive(container, endpoint.address.password)
        if output != (output := container.logs(tail=20)):
            changed = clock.now()
        quiet = clock.now() - changed
        if quiet > _PORT_SECONDS and _LISTENING.search(output):
            raise PortOutOfReachError(
                f"{endpoint.address.place} does not lead to the server in {container.name}",
                "In a dev container, the engine publishes ports on the host and not here.",
                'Set server = "local", or give the URL of a server that can be reached.',
            )
        is_given_up = endpoint.private and quiet > _SILENT_SECONDS
        if is_given_up or clock.now() - started > _READY_SECONDS:
            raise ServerError(
                f"{container.name} did not answer within {clock.now() - started:.0f} s",
                redact(output.decode(errors="replace"), endpoint.address.password),
                "The image must start as the official one does.",
            )
        clock.sleep(0.05)


def major_of(image: str) -> int | None:
    """The PostgreSQL version that an image's tag names."""
    tag = image.partition("@")[0].rpartition("/")[2].partition(":")[2]
    found = re.search(r"pg(\d\d)", tag) or re.match(r"(9|\d\d)(?!\d)", tag)
    return int(found[1]) if found else None
