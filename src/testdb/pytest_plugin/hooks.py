"""What the plugin does around a run and around each test, once it is active."""

import logging
import os
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import pytest

from testdb import settings
from testdb.errors import IsolationWarning, TestdbError
from testdb.isolation import Worker
from testdb.progress import log
from testdb.project import Project
from testdb.pytest_plugin import fixtures
from testdb.pytest_plugin.fixtures import WORKER
from testdb.pytest_plugin.variables import Variables
from testdb.workspace import Workspace


def activate(config: pytest.Config, project: Project) -> Callable[[], None]:
    """Give this process its database. Returns the function that sets the variables."""
    resources = ExitStack()
    config.add_cleanup(resources.close)
    _interrupt_on_sigterm(resources)
    messages = _Messages(config)
    log.addHandler(messages)
    resources.callback(log.removeHandler, messages)
    label = os.environ.get("PYTEST_XDIST_WORKER", "")
    try:
        with messages.showing_progress():
            workspace = resources.enter_context(Workspace(project, settings.load(project)))
            clones = workspace.clones()
            worker = Worker(clones, label, workspace.settings.restore == "copy")
            config.stash[WORKER] = resources.enter_context(closing(worker))
            own = workspace.own_databases(clones.template)
            guard = workspace.guard(own, worker.database, shell=False)
    except TestdbError as error:
        raise pytest.UsageError(f"testdb: {error}\n  --no-testdb runs pytest without it.") from None
    variables = Variables(
        worker.database, workspace.settings.env, own, guard, is_worker=bool(label)
    )
    resources.enter_context(variables.in_force())
    config.pluginmanager.register(variables, "testdb-variables")
    config.pluginmanager.register(Hooks(config), "testdb-hooks")
    config.pluginmanager.register(fixtures, "testdb-fixtures")
    return variables.set_again


def _interrupt_on_sigterm(resources: ExitStack) -> None:
    """So that a cancelled CI job cleans up, as Ctrl-C does."""
    own = os.getpid()

    def handle(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        if os.getpid() == own:
            raise KeyboardInterrupt
        signal.raise_signal(number)  # a process that a test forked

    is_main = threading.current_thread() is threading.main_thread()
    if is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        resources.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, handle))


@contextmanager
def _ending_the_run_on_failure(item: pytest.Item) -> Iterator[None]:
    """If the database cannot be restored, no later test would start from the template."""
    try:
        yield
    except TestdbError as error:
        item.session.shouldfail = f"testdb: {error.summary}"
        raise pytest.fail.Exception(f"testdb: {error}", pytrace=False) from None


class _Messages(logging.Handler):
    """The core's warnings, and its progress while the run is being set up."""

    def __init__(self, config: pytest.Config) -> None:
        super().__init__(logging.WARNING)
        self._capture: Any = config.pluginmanager.get_plugin("capturemanager")

    def showing_progress(self) -> ExitStack:
        stack = ExitStack()
        if self._capture:
            stack.enter_context(self._capture.global_and_fixture_disabled())
        for leveled in (self, log):
            stack.callback(leveled.setLevel, leveled.level)
            leveled.setLevel(logging.INFO)
        return stack

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "phase", "done") == "done":
            sys.stderr.write(f"testdb: {record.getMessage()}\n")


class Hooks:
    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        self._kept: list[tuple[str, str]] = []

    @property
    def _worker(self) -> Worker:
        return self._config.stash[WORKER]

    def pytest_report_header(self) -> str:
        return f"testdb: {self._worker.describe()}"

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_setup(self, item: pytest.Item) -> Generator[None, None, None]:
        """Before any fixture, since an autouse one may already write to the database."""
        self._worker.failed = False
        if fixtures.SHARING.intersection(getattr(item, "fixturenames", ())):
            with _ending_the_run_on_failure(item):
                self._worker.begin()
        return (yield)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_teardown(self, item: pytest.Item) -> Generator[None, None, None]:
        """After every fixture, since theirs may still need the test's data."""
        try:
            yield
        finally:
            with _ending_the_run_on_failure(item):
                complaints = self._worker.end()
            item.user_properties += [("testdb_kept", name) for name in self._worker.take_kept()]
        for complaint in complaints:
            path, line, _ = item.location
            warning = IsolationWarning(f"{item.nodeid} {complaint}")
            warnings.warn_explicit(warning, IsolationWarning, path, (line or 0) + 1)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self) -> Generator[None, pytest.TestReport, pytest.TestReport]:
        report = yield
        self._worker.failed |= report.failed and self._config.getoption("testdb_keep")
        return report

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        """With xdist this runs in the controller, which is where the summary is printed."""
        kept = [str(value) for name, value in report.user_properties if name == "testdb_kept"]
        self._kept += [(report.nodeid, name) for name in kept if report.when == "teardown"]

    def pytest_terminal_summary(self, terminalreporter: "pytest.TerminalReporter") -> None:
        if self._kept:
            terminalreporter.section("testdb kept the data of failed tests")
            left = self._worker.kept_names()
            for test, name in self._kept:
                if name in left:
                    terminalreporter.line(f"{test}\n  testdb psql {shlex.quote(name)}")
            if dropped := sum(name not in left for _, name in self._kept):
                terminalreporter.line(f"{dropped} earlier ones were dropped to make room.")
