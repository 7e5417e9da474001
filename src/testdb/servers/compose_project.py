"""A project's Compose services: which one is PostgreSQL, and running Compose for it."""

import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from testdb.errors import ServerError, SettingsError
from testdb.progress import log
from testdb.servers import compose_files
from testdb.servers.compose_files import FILE_NAMES, Model, Reader
from testdb.settings import Settings
from testdb.state import Checkout

_SERVERS = re.compile(
    r"postgres(ql)?(-plv8)?|postgis|pgvector|pgrouting|timescaledb(-ha)?|paradedb"
)
_HINTS = re.compile(r"postgres(?!t)|postgis|pgvector|timescale|citus|(?<![a-z])pg(?![a-z])")
_TOOLS = re.compile(r"exporter|backup|client|meta|operator|mcp|admin|bouncer|proxy|migrat")


@dataclass
class ComposeProject:
    settings: Settings
    checkout: Checkout

    @cached_property
    def _reader(self) -> Reader:
        # Compose fills ${POSTGRES_PASSWORD} and the like from the environment, where
        # `eval $(testdb env)` may have put a test database's values.
        ours = {"PGHOST", "PGPORT", "PGUSER", "PGPASSWORD", "PGDATABASE", *self.settings.env}
        hidden = ours if "TESTDB_URL" in os.environ else set()
        main = compose_files.main_file(self.checkout.root)
        environment = {name: value for name, value in os.environ.items() if name not in hidden}
        return Reader(main.parent if main else self.checkout.root, environment)

    @cached_property
    def _model(self) -> Model:
        has_file = compose_files.main_file(self.checkout.root) or "COMPOSE_FILE" in os.environ
        try:
            return self._reader.load() if has_file else {}
        except SettingsError as error:
            if self.settings.server == "compose":
                raise
            log.warning("%s, so its PostgreSQL version and options are not used", error.summary)
            return {}

    @cached_property
    def services(self) -> dict[str, Model]:
        listed = self._model.get("services", {}).items()
        return {name: compose_files.with_env_files(s) for name, s in listed if isinstance(s, dict)}

    def servers(self) -> list[str]:
        """The services that run PostgreSQL, and are the most evident at it."""
        if self.settings.service:
            return [self.settings.service]
        if not self.services:
            return []
        profiles = set((self._reader.variables.get("COMPOSE_PROFILES", "")).split(","))

        def merit(service: Model) -> tuple[bool, int]:
            own = set(service.get("profiles") or ())
            return not own or bool(own & profiles) or "*" in profiles, _rank(service)

        found = {name: merit(service) for name, service in self.services.items() if _rank(service)}
        return [name for name in found if found[name] == max(found.values())]

    def require_file(self) -> None:
        if not self._model and not compose_files.main_file(self.checkout.root):
            raise SettingsError(
                f"found no compose file in or above {self.checkout.root}",
                f"Looked for {', '.join(FILE_NAMES)}. Set COMPOSE_FILE to use another.",
            )

    def run(self, *arguments: str, service: str) -> str:
        """A Compose command for that service. Another's missing env_file does not stop it."""
        result = self._run(*arguments, service)
        if result.returncode and re.search(r"(?i)env[ _]file", result.stderr):
            with tempfile.TemporaryDirectory() as folder:
                alone = Path(folder, "compose.json")
                alone.write_text(json.dumps(self._only(service), default=str).replace("$", "$$"))
                place = ("--project-directory", str(self._reader.folder), "--file", str(alone))
                result = self._run(*place, *arguments, service)
        if result.returncode:
            raise ServerError(
                f"`{shlex.join([*self._program, *arguments, service])}` failed",
                *result.stderr.splitlines()[-8:],
                "Check the compose file by running that command.",
            )
        return result.stdout

    def _only(self, name: str) -> Model:
        model = self._model
        service = {
            k: v for k, v in model["services"][name].items() if k not in ("depends_on", "links")
        }
        return {**model, "services": {name: service}}

    @cached_property
    def _program(self) -> list[str]:
        for name, *rest in (["docker", "compose"], ["docker-compose"]):
            found = shutil.which(name)
            if found and (not rest or not _status([found, *rest, "version"])):
                return [name, *rest]
        raise ServerError(
            "found neither `docker compose` nor `docker-compose`",
            'Install Docker Compose, or set server = "docker".',
        )

    def _run(self, *arguments: str) -> "subprocess.CompletedProcess[str]":
        return subprocess.run(
            [*self._program, *arguments],
            cwd=self._reader.folder,
            env=self._reader.environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )


def words_of(command: Any) -> list[str]:
    with suppress(ValueError):
        return shlex.split(command) if isinstance(command, str) else list(map(str, command or ()))
    return []


def _rank(service: Model) -> int:
    """0 if it is no PostgreSQL server, and more the more evidently it is one."""
    name = str(service.get("image", "")).partition("@")[0].rpartition("/")[2].partition(":")[0]
    variables = service.get("environment") or {}
    has_login = any(
        re.fullmatch(r"POSTGRES(QL)?_(PASSWORD\w*|HOST_AUTH_METHOD)", v) for v in variables
    )
    command = words_of(service.get("entrypoint")) + words_of(service.get("command"))
    is_a_job = bool(command) and not re.search(r"^-|(^|[\s/;])postgres(\s+-|$)", " ".join(command))
    if _SERVERS.fullmatch(name):
        return 1 if is_a_job else 4 + has_login
    if _HINTS.search(name) and not _TOOLS.search(name) and not is_a_job:
        return 2 + has_login if has_login or service.get("ports") else 0
    return 0


def _status(command: list[str]) -> int:
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True).returncode
