"""The project's source, ready to run: its plan, its driver and its child processes."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property

from testdb.builder import driver
from testdb.builder.layout import Layout, SeveralDatabases
from testdb.builder.plan import Plan
from testdb.builder.process import Runner
from testdb.databases.builder import Builder
from testdb.databases.project import ProjectDatabases
from testdb.databases.set_builds import SetBuild
from testdb.databases.sets import MAIN, Entries
from testdb.errors import TestdbError
from testdb.settings import Settings
from testdb.state import Checkout


class Builds:
    def __init__(
        self, settings: Settings, checkout: Checkout, databases: Callable[[], ProjectDatabases]
    ) -> None:
        self._settings, self._checkout, self._databases = settings, checkout, databases
        self._drivers: dict[str, str] = {}
        self._plan: Plan | None = None
        self._warm_runner: Runner | None = None

    def plan(self) -> Plan:
        """Raises if the project has no source."""
        self._plan = self._plan or Plan.make(self._settings, self._checkout)
        return self._plan

    def follow(self, arguments: Sequence[str]) -> None:
        """Build for a test runner with these arguments."""
        self._plan = Plan.make(self._settings, self._checkout, arguments)

    @cached_property
    def driver(self) -> str:
        try:
            return driver.choose(self.plan())
        except TestdbError:  # no source, which matters only to commands that build
            return self._settings.driver or "plain"

    def driver_of(self, further: str) -> str:
        if not Layout(self._settings).has_source(further):
            return self.driver
        if further not in self._drivers:
            self._drivers[further] = driver.choose(self.plan().of(further))
        return self._drivers[further]

    def new(self, plan: Plan | None = None) -> SetBuild:
        plan, runner = plan or self.plan(), None
        if not plan.layout.further:
            runner, self._warm_runner = self._warm_runner, None
        return SetBuild(plan, self.driver_of(plan.further), runner, self._databases)

    def from_nothing(self, builder: Builder, plan: Plan, revision: str | None) -> Entries:
        """A scratch database for each of the set. `revision` is of the main source."""
        try:
            built = self._run(builder, plan, revision)
        except SeveralDatabases as several:
            plan = plan.knowing(several.found)
            built = self._run(builder, replace(plan, along=plan.layout.shared), revision)
        plan.layout.check_sources()
        for name in filter(plan.layout.has_source, plan.layout.further):
            built[name] = self._run(builder, plan.of(name), None)[MAIN]
        return built

    def _run(self, builder: Builder, plan: Plan, revision: str | None) -> Entries:
        inputs = plan.inputs(builder.server_facts)
        with closing(self.new(plan)) as build:
            scratch, _ = builder.build(build, lambda: build.run(inputs, revision))
        return {MAIN: scratch, **build.migrated}

    def warm_up(self) -> None:
        """A new server has no template, so the build does its imports while the server starts."""
        is_useful = not self._warm_runner and not self._settings.databases
        if self._plan and self._plan.source.about.libraries and is_useful:
            self._warm_runner = Runner(self._plan, self.driver)

    def close(self) -> None:
        if self._warm_runner:
            self._warm_runner.close()
