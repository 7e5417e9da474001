"""Tries a config on the project, in databases that are thrown away."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

from testdb.builder.build import Build
from testdb.builder.layout import SeveralDatabases
from testdb.databases.set_templates import TemplateSets
from testdb.fingerprint.variables import variables_read
from testdb.runner import protocol
from testdb.settings import checking
from testdb.sources.failures import BuildError
from testdb.workspace import Workspace
from testdb.workspace.builds import Builds

Config = dict[str, Any]
_MOST_LOADS = 40
_LONGEST_LOAD = 60  # seconds; with a made-up host, a project may wait for its database for ever


@dataclass
class Observation:
    """What the project did when it was loaded."""

    variables: set[str] = field(default_factory=set)  # that it read
    probes: set[str] = field(default_factory=set)  # that arrived in a connection
    schemes: set[str] = field(default_factory=set)  # of the URLs that it would have used
    strays: bool = False  # one of those was not the test database's
    error: BuildError | None = None

    @property
    def uses_postgresql(self) -> bool:
        return any(scheme.startswith("postgres") for scheme in self.schemes)


def merged(config: Config, more: Config) -> Config:
    table = {**config.get("env", {}), **more.get("env", {})}
    rest = {name: value for name, value in (config | more).items() if name != "env"}
    return rest | ({"env": table} if table else {})


class Trial:
    def __init__(self, workspace: Workspace, connecting: list[str]) -> None:
        """`connecting` are the project's files that seem to open connections."""
        self._workspace, self._connecting = workspace, connecting
        self._loads = 0

    @property
    def is_exhausted(self) -> bool:
        return self._loads >= _MOST_LOADS

    def builds(self, config: Config) -> Builds:
        settings = self._workspace.settings.overlaid(checking.check(config, "the trial"))
        self._workspace.server.follow(settings)
        return Builds(
            settings, self._workspace.checkout, lambda: self._workspace.server.start().databases
        )

    def observe(self, config: Config, variables: Mapping[str, str] | None = None) -> Observation:
        self._loads += 1
        builds, seen = self.builds(config | {"timeout": _LONGEST_LOAD}), Observation()
        if not builds.plan().source.about.libraries:
            return seen

        def work(build: Build) -> None:
            try:
                build.prepare()
                build.plan.source.load(build)
                build.ask(protocol.TryImports(self._connecting))
            finally:
                seen.variables = {n for n in variables_read(build.trace()) if n.isupper()}
                seen.probes, seen.schemes = set(build.noted("probe")), set(build.noted("scheme"))
                seen.strays = bool(build.noted("development"))

        server = self._workspace.server.start()
        with _setting(variables or {}), closing(builds.new()) as build:
            try:
                server.databases.drop(server.builder.build(build, lambda: work(build))[0], True)
            except BuildError as error:
                seen.error = error
            except SeveralDatabases:  # the guard leads each to its own, with no variable
                return Observation(schemes={"postgresql"})
        return seen

    def build(self, config: Config) -> BuildError | None:
        builds = self.builds(config)
        try:
            self._workspace.server.building(
                lambda server: TemplateSets(server.builder, builds.plan(), builds.new).ensure()
            )
        except BuildError as error:
            return error
        return None


@contextmanager
def _setting(variables: Mapping[str, str]) -> Iterator[None]:
    """In the environment itself, which outranks the constants of the `env` table."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)
