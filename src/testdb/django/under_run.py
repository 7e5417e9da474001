"""Django's tests under `testdb run`, which keeps their database through its reset URL."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from ..guard import django_settings, policy, reset_client
from . import connections, patches

_known: dict[str, _ByUrl] = {}  # by their URLs


def install() -> None:
    if reset_client.VARIABLE in os.environ and policy.current:
        url, rules = os.environ[reset_client.VARIABLE], policy.current
        _known[url] = _ByUrl(url)
        _known[url].names = {"": rules.database, **{f.name: f.database for f in rules.further}}
        patches.install(_find)


def _find(name: str) -> _ByUrl | None:
    return next((keeper for keeper in _known.values() if name in keeper.names.values()), None)


class _ByUrl:
    def __init__(self, url: str, is_workers: bool = False) -> None:
        self.names: dict[str, str] = {}
        self._url, self._is_workers = url, is_workers
        self._layers = self._theirs = 0  # all that are held, and those from before the tests
        self._has_begun = False

    def for_this_process(self) -> _ByUrl:
        worker = os.environ.get("PYTEST_XDIST_WORKER")
        return self.worker(worker) if worker and not self._is_workers else self

    def choose(self, question: dict[str, Any]) -> dict[str, Any]:
        answer = self._post("/template", question)
        self._theirs, self._has_begun = self._layers, False
        self._learn_names(answer)
        return answer

    def worker(self, suffix: str) -> _ByUrl:
        url = f"{self._url}/workers/{suffix}"
        keeper = _known.setdefault(url, _ByUrl(url, is_workers=True))
        keeper._learn_names(reset_client.post(f"{url}/create"))
        return keeper

    def _learn_names(self, answer: dict[str, Any]) -> None:
        self.names = {"": answer["database"], **answer.get("further", {})}
        if self._is_workers:
            django_settings.copies.update({name: key for key, name in self.names.items()})

    def clone(self, suffix: str) -> None:
        if reset_client.post(f"{self._url}/workers/{suffix}/clone")["connections_cut"]:
            connections.note_swap()

    def hold(self) -> None:
        if not self._has_begun:
            self._has_begun = True
            self._post("/hold")

    begin = hold

    def hold_schema(self, name: str) -> Callable[[], None] | None:
        before = self._layers
        self._post("/hold_schema")
        return self._release if self._layers > before else None

    def _release(self) -> None:
        self._post("/release")

    def restore(self) -> None:
        self._post("")

    def destroy(self) -> None:
        self._post("/drop" if self._is_workers else "")
        while not self._is_workers and self._layers > self._theirs:
            self._release()

    def _post(self, action: str, content: dict[str, Any] | None = None) -> dict[str, Any]:
        answer = reset_client.post(self._url + action, content)
        self._layers = answer["layers"]
        if answer["connections_cut"]:
            connections.note_swap()
        return answer
