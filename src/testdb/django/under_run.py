"""Django's tests under `testdb run`, which restores their database through its reset URL."""

from __future__ import annotations

import os

from ..guard import reset_client
from . import patches


def install() -> None:
    if reset_client.VARIABLE in os.environ:
        patches.install(_ByUrl(os.environ[reset_client.VARIABLE]))


class _ByUrl:
    def __init__(self, url: str) -> None:
        self._url = url
        self._workers: dict[str, str] = {}  # the reset URL of each worker's database
        self._held: set[str] = set()

    def create(self, worker: str | None) -> str | None:
        worker = worker or os.environ.get("PYTEST_XDIST_WORKER")
        if not worker:
            return None
        name = str(reset_client.post(f"{self._url}/workers/{worker}/create")["database"])
        self._workers[name] = f"{self._url}/workers/{worker}"
        return name

    def begin(self, database: str) -> None:
        """Whatever the project's runner has loaded is there for every test."""
        url = self._workers.get(database, self._url)
        if url not in self._held:
            self._held.add(url)
            self._post(f"{url}/hold")

    def restore(self, database: str) -> None:
        self._post(self._workers.get(database, self._url))

    def destroy(self, worker: str | None) -> None:
        worker = worker or os.environ.get("PYTEST_XDIST_WORKER")
        if worker:
            self._post(f"{self._url}/workers/{worker}/drop")
        elif self._url in self._held:
            self._post(f"{self._url}/release")
        self._held.discard(f"{self._url}/workers/{worker}" if worker else self._url)

    def _post(self, url: str) -> None:
        if reset_client.post(url)["connections_cut"]:
            patches.close_connections(with_pools=True)
