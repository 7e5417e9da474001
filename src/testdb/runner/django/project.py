"""Loads a Django project through its own manage.py, and migrates it."""

from __future__ import annotations

import os
import runpy
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from ...guard import policy
from ...guard.patching import patch
from .. import protocol
from ..channel import tell
from ..checkpoints import recording
from ..messages import handles
from ..protocol import History, Problem, Progress
from . import aliases, checkpointing, describing, shape
from .as_tests import Imitation

_tests: Imitation | None = None  # unless the project is loaded as it is deployed


class _Ready(BaseException):
    """Leaves manage.py once it has prepared everything and would run the command."""


@handles(protocol.LoadDjango)
def load(manage_py: str, settings_module: str | None, wanted: dict[str, Any] | None = None) -> None:
    global _tests
    import django

    def leaving(original: Any) -> Any:
        def execute(utility: Any) -> None:
            if is_loading:
                raise _Ready
            original(utility)

        return execute

    patch("django.core.management:ManagementUtility.execute", leaving)
    patch("django.db.migrations.executor:MigrationExecutor.apply_migration", _naming)
    _tests = Imitation(shape.Wanted(**wanted), manage_py) if wanted else None
    policy.note("asked", shape.REQUEST)
    describing.watch_settings()
    if recording.current:
        runner = _tests.runner_if_it_shows if _tests else lambda: None
        checkpointing.install(recording.current, file_of, _close_connections, runner)
    chosen = {"DJANGO_SETTINGS_MODULE": settings_module} if settings_module else {}
    os.environ.update(chosen)
    sys.argv[:] = [manage_py, "migrate"]
    if _tests:
        _tests.before_manage_py()
    is_loading = True
    with suppress(_Ready):
        runpy.run_path(manage_py, run_name="__main__")
    is_loading = False
    if _tests:
        os.environ.update(chosen)  # since some manage.py files overwrite it
        _tests.after_manage_py()
    django.setup()
    with _closing_connections():
        aliases.migrate_those_before()


def _naming(original: Any) -> Any:
    def apply_migration(self: Any, state: Any, migration: Any, *rest: Any, **options: Any) -> Any:
        policy.running = str(migration)
        tell(Progress(f"migration {migration}"))
        try:
            result = original(self, state, migration, *rest, **options)
        except Exception as error:
            error.testdb_file = file_of(migration)  # type: ignore[attr-defined]
            raise
        policy.running = None
        return result

    return apply_migration


def file_of(thing: Any) -> str:
    return str(getattr(sys.modules.get(thing.__module__), "__file__", None) or "")


def _alias() -> str:
    from django.core.exceptions import ImproperlyConfigured
    from django.db import connections

    alias = aliases.own(connections.settings)
    if not alias:
        raise ImproperlyConfigured(
            "Django's settings have no database.\n"
            "Add one to DATABASES, or set DJANGO_SETTINGS_MODULE to settings that have one."
        )
    return alias


@handles(protocol.ConnectDjango)
def connect() -> None:
    _alias()


@handles(protocol.MigrateDjango)
def migrate() -> None:
    """As Django builds a test database."""
    from django.db import connections

    modules = aliases.modules_of_the_others(_alias(), not _tests or _tests.wanted.migrates)
    with (
        _closing_connections(),
        _tests.migrating(connections[_alias()]) if _tests else nullcontext(),
    ):
        for alias in aliases.to_migrate(_alias()):
            aliases.migrate(alias, modules.get(alias) if _tests else None)


@contextmanager
def connected() -> Iterator[Any]:
    """The connection to the database that is being built."""
    from django.db import connections

    with _closing_connections():
        yield connections[_alias()]


@handles(protocol.ReadDjangoHistory)
def history() -> History:
    from django.db.migrations.loader import MigrationLoader

    loader = MigrationLoader(None, ignore_no_migrations=True)
    graph, leaves = loader.graph, loader.graph.leaf_nodes()
    keys = list(dict.fromkeys(key for leaf in leaves for key in graph.forwards_plan(leaf)))
    files = {".".join(key): file_of(graph.nodes[key]) for key in keys}
    problems = []
    for app, names in loader.detect_conflicts().items():
        message = f"{app} has conflicting migrations: {', '.join(sorted(names))}"
        advice = "Put one after the other, or run `manage.py makemigrations --merge`."
        last = f"{app}.{max(names)}"
        problems.append(Problem(last, files[last], message, advice))
    return History(
        revisions=files,
        heads={".".join(leaf): [leaf[0]] for leaf in leaves},
        broken="it has conflicts" if problems else "",
        problems=problems,
        parents={".".join(k): [".".join(p.key) for p in graph.node_map[k].parents] for k in keys},
    )


@contextmanager
def _closing_connections() -> Iterator[None]:
    try:
        yield
    finally:
        _close_connections()


def _close_connections() -> None:
    from django.db import connections

    for connection in connections.all(initialized_only=True):
        connection.close()
        if hasattr(connection, "close_pool"):
            connection.close_pool()
