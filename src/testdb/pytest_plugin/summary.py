"""What the plugin says before and after a run. With xdist this runs in the controller."""

import shlex

import pytest

from testdb.databases.templates import Template
from testdb.isolation import Worker

_MOST_SWAPS_NAMED = 20


class Summary:
    def __init__(self, worker: Worker, template: Template | None) -> None:
        self._worker, self._template = worker, template
        self._kept: list[tuple[str, str]] = []
        self._swaps: list[str] = []

    def pytest_report_header(self) -> list[str]:
        lines = [self._worker.describe(), self._template and self._template.policy_warning]
        return [f"testdb: {line}" for line in lines if line]

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.when == "teardown":
            kept = [str(value) for name, value in report.user_properties if name == "testdb_kept"]
            self._kept += [(report.nodeid, name) for name in kept]
        self._swaps += [f"{report.nodeid}: {why}" for why in getattr(report, "testdb_swaps", [])]

    def pytest_terminal_summary(self, terminalreporter: "pytest.TerminalReporter") -> None:
        if self._swaps:
            terminalreporter.section("testdb had to swap in a fresh clone")
            terminalreporter.line("A swap is slower than a restore, and cuts open connections.")
            shown = self._swaps[: None if terminalreporter.verbosity > 0 else _MOST_SWAPS_NAMED]
            for line in shown:
                terminalreporter.line(line)
            if more := len(self._swaps) - len(shown):
                terminalreporter.line(f"And {more} more, which -v shows.")
        if self._kept:
            terminalreporter.section("testdb kept the data of failed tests")
            left = self._worker.kept_names()
            for test, name in self._kept:
                if name in left:
                    terminalreporter.line(f"{test}\n  testdb psql {shlex.quote(name)}")
            if dropped := sum(name not in left for _, name in self._kept):
                terminalreporter.line(f"{dropped} earlier ones were dropped to make room.")
