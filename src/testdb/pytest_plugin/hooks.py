"""Tells the worker when tests begin and end, and fixtures that outlive them."""

import sys
import warnings
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any

import pytest

from testdb.errors import IsolationWarning, TestdbError
from testdb.isolation import Scope, Worker
from testdb.pytest_plugin.fixtures import SESSIONS, SHARING

# Their fixtures never touch a database, apart from those that call setUpClass and its like.
_BYSTANDERS = ("_pytest.", "pytest_asyncio.", "anyio.", "pytest_django.", "xdist.", "testdb.")
_WRITERS = ("_xunit_", "_unittest_", "xunit_", "unittest_", "django_db_setup")


class Hooks:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._isolated = False  # whether the current test is
        self._tearing_down: pytest.Item | None = None  # a test that the worker has yet to end
        self._report: dict[str, list[str]] = {}

    def pytest_collection_finish(self, session: pytest.Session) -> None:
        self._worker.layering |= any(_is_isolated(i) or _may_ask_later(i) for i in session.items)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_setup(self, item: pytest.Item) -> Generator[None, None, None]:
        self._isolated = _is_isolated(item)
        with _ending_the_run_on_failure(item.session):
            self._worker.between_tests()
        yield
        self._begin(item)

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_fixture_setup(
        self, fixturedef: Any, request: pytest.FixtureRequest
    ) -> Generator[None, object, object]:
        if request.scope == "function":
            self._begin(request.node)  # before any of them, since an autouse one may write
            return (yield)
        name, module = fixturedef.argname, getattr(fixturedef.func, "__module__", None) or ""
        if module.startswith(_BYSTANDERS) and not name.startswith(_WRITERS):
            return (yield)
        if name.startswith(_WRITERS) and _loads_data_for_each_test(request):
            return (yield)
        scope = Scope(f"the {request.scope} fixture `{name}`")
        # Finalizers run last first, so the fixture's own clean-up comes between these two.
        request.addfinalizer(lambda: self._worker.tear_down(scope))
        with _ending_the_run_on_failure(request.session), self._worker.setting_up(scope):
            scope.value = yield
        request.addfinalizer(self._end)
        return scope.value

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_teardown(self, item: pytest.Item) -> Generator[None, None, None]:
        self._tearing_down = item
        try:
            yield
        finally:
            self._end()
            events = self._worker.take_events()
            item.user_properties += [("testdb_kept", name) for name in events.kept]
            self._report = {"testdb_swaps": events.swaps} if events.swaps else {}
        for complaint in events.complaints:
            path, line, _ = item.location
            warning = IsolationWarning(f"{item.nodeid} {complaint}")
            warnings.warn_explicit(warning, IsolationWarning, path, (line or 0) + 1)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(
        self, item: pytest.Item
    ) -> Generator[None, pytest.TestReport, pytest.TestReport]:
        report = yield
        if failure := self._worker.deadlocks.take_failure():  # even if the app swallowed the error
            report.longrepr = f"testdb: {failure}\n\n{report.longreprtext}".rstrip()
            report.outcome = "failed"
        self._worker.failed |= report.failed and item.config.getoption("testdb_keep")
        vars(report).update(self._report)  # xdist sends these on to the controller
        self._report = {}
        return report

    def _begin(self, item: pytest.Item) -> None:
        self._worker.enter()
        if self._isolated:
            self._isolated = False
            with _ending_the_run_on_failure(item.session):
                self._worker.begin()
            self._worker.may_commit |= SESSIONS.isdisjoint(getattr(item, "fixturenames", ()))

    def _end(self) -> None:
        """After the test's own fixtures, which may still need its data, and before wider ones."""
        item, self._tearing_down = self._tearing_down, None
        if item:
            with _ending_the_run_on_failure(item.session):
                self._worker.end()


def _is_isolated(item: pytest.Item) -> bool:
    names = getattr(item, "fixturenames", ())
    return not SHARING.isdisjoint(names) or item.get_closest_marker("testdb") is not None


def _loads_data_for_each_test(request: pytest.FixtureRequest) -> bool:
    """Django's TransactionTestCase loads its first test's fixtures in setUpClass."""
    django = sys.modules.get("django.test")
    if not django or request.scope != "class" or not request.cls:
        return False
    return issubclass(request.cls, django.TransactionTestCase) and not issubclass(
        request.cls, django.TestCase
    )


def _may_ask_later(item: pytest.Item) -> bool:
    """Whether it, or a fixture of its, names one of ours for `request.getfixturevalue`."""
    definitions = getattr(getattr(item, "_fixtureinfo", None), "name2fixturedefs", {})
    functions = [getattr(item, "function", None), *(d[-1].func for d in definitions.values() if d)]
    values = [*getattr(getattr(item, "callspec", None), "params", {}).values()]
    for function in functions:
        values += getattr(getattr(function, "__code__", None), "co_consts", ())
    return any(type(value) is str and value in SHARING for value in values)


@contextmanager
def _ending_the_run_on_failure(session: pytest.Session) -> Iterator[None]:
    """If the database cannot be restored, no later test would start from its baseline."""
    try:
        yield
    except TestdbError as error:
        session.shouldfail = f"testdb: {error.summary}"
        raise pytest.fail.Exception(f"testdb: {error}", pytrace=False) from None
