"""Watches the variables that lead a run to its database, and reports on the guard."""

import os
import warnings
from collections.abc import Mapping

import pytest

from testdb import exports
from testdb.databases.handles import Database
from testdb.errors import IsolationWarning
from testdb.workspace.development import DevelopmentDatabases
from testdb.workspace.guard import Guard


class Variables:
    def __init__(
        self,
        database: Database,
        table: Mapping[str, str],
        development: DevelopmentDatabases,
        guard: Guard | None,
    ) -> None:
        values = exports.native(database.env)
        self._address = {name: values[name] for name in exports.address_variables(table)}
        self._development, self._guard = development, guard
        self._reported: set[str] = set()

    def set_again(self) -> None:
        os.environ.update(self._address)

    def pytest_report_header(self) -> list[str]:
        line = (self._guard and self._guard.describe()) or self._development.warning_for_pytest()
        return [f"testdb: {line}"] if line else []

    def pytest_collection_finish(self) -> None:
        try:
            for message in self._changes():
                warnings.warn(IsolationWarning(message), stacklevel=1)
        except IsolationWarning as error:  # warnings are errors here
            raise pytest.UsageError(f"testdb: {error}") from None

    @pytest.hookimpl(tryfirst=True)
    def pytest_terminal_summary(self, terminalreporter: "pytest.TerminalReporter") -> None:
        lines = [*self._changes(), *(self._guard.report() if self._guard else [])]
        for line in lines:
            terminalreporter.line(f"testdb: {line}", yellow=True)

    def _changes(self) -> list[str]:
        changed = [name for name, value in self._address.items() if os.environ.get(name) != value]
        new = [name for name in changed if name not in self._reported]
        self._reported.update(new)
        if not new:
            return []
        return [
            f"a conftest or the app changed {', '.join(new)} after testdb had set it, perhaps with "
            "load_dotenv(override=True). Code that reads it may not be using the test database."
        ]
