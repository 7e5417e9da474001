"""Django's tests under pytest, whose worker restores their database."""

from collections.abc import Iterator
from contextlib import contextmanager

from testdb.django import patches
from testdb.errors import SettingsError
from testdb.isolation import Worker


@contextmanager
def restoring_instead_of_flushing(worker: Worker) -> Iterator[None]:
    worker.layering = True  # for what `django_db_setup` and its like load
    worker.on_swap = lambda: patches.close_connections(with_pools=True)
    patches.install(_ByWorker(worker))
    try:
        yield
    finally:
        patches.install(None)


class _ByWorker:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def create(self, worker: str | None) -> None:
        if worker:
            raise SettingsError(
                "Django's --parallel cannot run inside pytest",
                "Use pytest's -n, or: testdb run -- python manage.py test --parallel",
            )

    def begin(self, database: str) -> None:
        self._worker.begin()
        self._worker.may_commit = True

    def restore(self, database: str) -> None:
        """Now, since Hypothesis runs many examples in one test. A failed one's data is kept."""
        if not self._worker.failed:
            self._worker.database.restore()

    def destroy(self, worker: str | None) -> None:
        pass
