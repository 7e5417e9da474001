"""Sets a pytest process up: its database, its variables and its hooks."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

import pytest

from testdb import settings
from testdb.errors import TestdbError
from testdb.guard.policy import AdviceError, Policy
from testdb.isolation import Worker
from testdb.progress import log
from testdb.project import Project
from testdb.pytest_plugin import fixtures
from testdb.pytest_plugin.fixtures import WORKER
from testdb.pytest_plugin.hooks import Hooks
from testdb.pytest_plugin.summary import Summary
from testdb.pytest_plugin.variables import Variables
from testdb.workspace import Workspace
from testdb.workspace.django import DjangoTemplates
from testdb.workspace.guard import pointing_at


def activate(
    config: pytest.Config, project: Project, arguments: list[str], until_exit: bool
) -> Callable[[], None]:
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
            workspace.builds.follow(["pytest", *arguments])
            templates = DjangoTemplates.of(workspace)
            has_django = config.pluginmanager.hasplugin("django")
            clones = templates.first(has_django) if templates else workspace.clones()
            worker = Worker(clones, label, workspace.settings.restore == "copy")
            config.stash[WORKER] = resources.enter_context(closing(worker))
            development = workspace.development_databases(clones.template)
            guard = workspace.guard(development, worker.database, shell=False)
    except TestdbError as error:
        raise pytest.UsageError(f"testdb: {error}\n  --no-testdb runs pytest without it.") from None
    if guard and label and (parent := Policy.inherited()):
        guard.join(parent)
    try:
        resources.enter_context(pointing_at(worker.database, guard, until_exit))
    except AdviceError as error:
        raise pytest.UsageError(str(error)) from None
    variables = Variables(worker.database, development.layout.env, development, guard)
    if templates:
        from testdb.pytest_plugin import django

        resources.enter_context(
            django.serving(config, worker, templates, messages.showing_progress)
        )
    config.pluginmanager.register(variables, "testdb-variables")
    config.stash[fixtures.COMMITS] = workspace.settings.sessions == "commit"
    config.pluginmanager.register(Hooks(worker), "testdb-hooks")
    config.pluginmanager.register(Summary(worker, clones.template), "testdb-summary")
    if not config.pluginmanager.is_registered(fixtures):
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
