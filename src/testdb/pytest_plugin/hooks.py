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
        self._classes: set[type | None] = set()  # of the tests that use our fixtures

    def pytest_collection_finish(self, session: pytest.Session) -> None:
        ours = [item for item in session.items if _is_isolated(item) or _may_ask_later(item)]
        self._classes = {getattr(item, "cls", None) for item in ours}
        self._worker.layering |= bool(ours)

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
        if name.startswith(_WRITERS) and self._is_left_to_django(request):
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

    def _is_left_to_django(self, request: pytest.FixtureRequest) -> bool:
        """Whether the fixture is a `setUpClass` that must not begin a layer.

        A TransactionTestCase loads its first test's fixtures there. Django's other classes clean
        up by themselves, and a restore between them would reset sequences that Django does not.
        """
        django, case = sys.modules.get("django.test"), request.scope == "class" and request.cls
        if not django or not case or not issubclass(case, django.SimpleTestCase):
            return False
        if issubclass(case, django.TransactionTestCase) and not issubclass(case, django.TestCase):
            return True
        return case not in self._classes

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
