"""The project's source, ready to run: its plan, its driver and its child processes."""

from collections.abc import Sequence
from functools import cached_property

from testdb.builder import driver
from testdb.builder.build import Build
from testdb.builder.plan import Plan
from testdb.builder.process import Runner
from testdb.errors import TestdbError
from testdb.settings import Settings
from testdb.state import Checkout


class Builds:
    def __init__(self, settings: Settings, checkout: Checkout) -> None:
        self._settings, self._checkout = settings, checkout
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

    def new(self, plan: Plan | None = None) -> Build:
        (plan or self.plan()).check()
        runner, self._warm_runner = self._warm_runner, None
        return Build(plan or self.plan(), self.driver, runner)

    def warm_up(self) -> None:
        """A new server has no template, so the build does its imports while the server starts."""
        if self._plan and self._plan.source.about.libraries and not self._warm_runner:
            self._warm_runner = Runner(self._plan, self.driver)

    def close(self) -> None:
        if self._warm_runner:
            self._warm_runner.close()
