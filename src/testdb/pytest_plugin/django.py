"""Django's tests under pytest, whose worker keeps their database."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NoReturn, Self

import pytest

from testdb.django import connections, patches
from testdb.errors import SettingsError
from testdb.isolation import Worker
from testdb.pytest_plugin.fixtures import SHARING
from testdb.workspace.django import DjangoTemplates, noting_variables

Showing = Callable[[], AbstractContextManager[object]]


@contextmanager
def serving(
    config: pytest.Config, worker: Worker, templates: DjangoTemplates, showing_progress: Showing
) -> Iterator[None]:
    worker.layering = True  # for what `django_db_setup` and its like load
    worker.on_swap = connections.note_swap
    keeper = _ByWorker(worker, templates, showing_progress)
    config.pluginmanager.register(_FailedBuild(templates), "testdb-django")
    patches.install(lambda name: keeper if name in keeper.names.values() else None)
    try:
        with noting_variables():
            yield
    finally:
        patches.install(None)


class _FailedBuild:
    """The run began on an empty database, and only Django asks for a better one."""

    def __init__(self, templates: DjangoTemplates) -> None:
        self._templates = templates

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_call(self, item: pytest.Item) -> None:
        names = {*SHARING, "testdb_clone", "testdb_factory", "django_db_setup"}
        if self._templates.failure and not names.isdisjoint(getattr(item, "fixturenames", ())):
            pytest.exit(f"testdb: {self._templates.failure}", pytest.ExitCode.USAGE_ERROR)


class _ByWorker:
    def __init__(self, worker: Worker, templates: DjangoTemplates, showing: Showing) -> None:
        self._worker, self._templates, self._showing_progress = worker, templates, showing

    @property
    def names(self) -> dict[str, str]:
        main = self._worker.database
        return {"": main.name, **{name: each.name for name, each in main.further.items()}}

    def for_this_process(self) -> Self:
        return self

    def choose(self, question: dict[str, Any]) -> dict[str, Any]:
        with self._showing_progress():
            answer, clones = self._templates.answer(question)
        if clones:
            self._worker.move_to(clones)
        return answer

    def worker(self, suffix: str) -> NoReturn:
        raise SettingsError(
            "Django's --parallel cannot run inside pytest",
            "Use pytest's -n, or: testdb run -- python manage.py test --parallel",
        )

    clone = worker

    def hold(self) -> None:
        """Each fixture's data is a layer already."""

    def hold_schema(self, name: str) -> Callable[[], None] | None:
        return self._worker.hold_schema(name)

    def begin(self) -> None:
        self._worker.begin()
        self._worker.may_commit = True

    def restore(self) -> None:
        """Now, since Hypothesis runs many examples in one test. A failed one's data is kept."""
        if not self._worker.failed:
            self._worker.database.restore()

    def destroy(self) -> None:
        """It goes with the worker."""
