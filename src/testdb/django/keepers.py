"""Whoever owns a test database, and how a Django connection finds it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from ..guard import django_settings


class Keeper(Protocol):
    """The owner of a database and its further ones: a pytest worker, or `testdb run`."""

    @property
    def names(self) -> dict[str, str]:
        """Those of its databases, by their names in the set. The main one's is empty."""

    def for_this_process(self) -> Keeper:
        """Itself, unless it is shared with other processes that run tests."""

    def choose(self, question: dict[str, Any]) -> dict[str, Any]:
        """Asks for a template. With `accept`, the database becomes a copy of it."""

    def worker(self, suffix: str) -> Keeper:
        """That of a clone for Django's `--parallel`."""

    def clone(self, suffix: str) -> None:
        """Makes that clone, of the database as it is now."""

    def hold(self) -> None:
        """The tests begin, so what the runner has loaded is there for each of them."""

    def hold_schema(self, name: str) -> Callable[[], None] | None:
        """If the schema has been changed, restores keep that until the result is called."""

    def begin(self) -> None:
        """A test that commits is about to start."""

    def restore(self) -> None: ...

    def destroy(self) -> None: ...


# Gives the keeper of a database on testdb's server, by its name.
find: Callable[[str], Keeper | None] | None = None


def name_for(connection: Any, keeper: Keeper) -> str:
    """That of the keeper's databases which stands for the one that it has now."""
    return keeper.names[django_settings.further_name(connection.settings_dict)]


def of(connection: Any) -> Keeper | None:
    """By the address that it has now. With none, the database is left to Django."""
    if find and django_settings.is_testdbs(connection):
        return find(connection.settings_dict["NAME"])
    return None


def of_test(test: Any) -> list[Keeper]:
    """Those of the databases that a `TransactionTestCase` may write to."""
    from django.db import connections

    found = (of(connections[alias]) for alias in test._databases_names(include_mirrors=False))
    return list(dict.fromkeys(filter(None, found)))
