"""Pauses Django's own `migrate` after a migration, so that testdb can copy the database."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...guard.patching import patch
from ..checkpoints.recording import Recorder
from ..protocol import Starting
from . import describing

_LEDGER = "django_migrations"


def install(
    recorder: Recorder,
    file_of: Callable[[Any], str],
    close: Callable[[], None],
    runner: Callable[[], str | None],
) -> None:
    """Before the project is loaded. `close` closes every connection."""

    def syncing(original: Any) -> Any:
        def sync_apps(command: Any, connection: Any, labels: Any) -> None:
            with recorder.unwatched():
                before = set(connection.introspection.table_names())
                original(command, connection, labels)
                recorder.recreated |= set(connection.introspection.table_names()) - before

        return sync_apps

    def migrating(original: Any) -> Any:
        def migrate(executor: Any, *arguments: Any, **keywords: Any) -> Any:
            if recorder.has_begun or not recorder.is_on:
                return original(executor, *arguments, **keywords)
            loader, apply = executor.loader, executor.apply_migration
            plan = executor.migration_plan(loader.graph.leaf_nodes(), clean_start=True)
            order = [migration for migration, _ in plan]
            if loader.replacements.keys() - loader.graph.nodes.keys():
                recorder.obstacle = "a squashed migration stands for some that have run"

            def query(text: str) -> list[Any]:
                with executor.connection.cursor() as cursor:
                    cursor.execute(text)
                    return list(cursor.fetchall())

            def apply_migration(state: Any, migration: Any, *rest: Any, **options: Any) -> Any:
                with recorder.step(str(migration), file_of(migration), "Migration"):
                    state = apply(state, migration, *rest, **options)
                is_committed = not executor.connection.in_atomic_block
                if is_committed and recorder.stops_after(str(migration), query):
                    with recorder.unwatched():
                        _renumber(executor.connection, order)
                    close()
                    recorder.checkpoint()
                return state

            if getattr(executor.connection.ops, "postgis", False):
                # Django sends this only where it is lacking, and so not on a checkpoint.
                recorder.notice("CREATE EXTENSION IF NOT EXISTS postgis")
            starting = Starting({str(each): file_of(each) for each in order}, in_any_order=True)
            recorder.begin(
                starting, _LEDGER, query, describing.lookups(executor.connection, runner)
            )
            executor.apply_migration = apply_migration
            state = original(executor, *arguments, **keywords)
            recorder.end()
            return state

        return migrate

    describing.install()
    patch("django.core.management.commands.migrate:Command.sync_apps", syncing)
    patch("django.db.migrations.executor:MigrationExecutor.migrate", migrating)


def _renumber(connection: Any, order: list[Any]) -> None:
    """A new migration of one app runs last on a checkpoint, and before later apps from nothing."""
    places = {
        tuple(key): place
        for place, each in enumerate(order)
        for key in (*each.replaces, (each.app_label, each.name))
    }
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT id, app, name, applied FROM {_LEDGER} ORDER BY id")
        rows = cursor.fetchall()
        ordered = sorted(rows, key=lambda row: places.get((row[1], row[2]), len(order)))
        if ordered != rows:
            cursor.execute(f"TRUNCATE {_LEDGER}")
            renumbered = [(old[0], *new[1:]) for old, new in zip(rows, ordered)]
            insert = f"INSERT INTO {_LEDGER} (id, app, name, applied) VALUES (%s, %s, %s, %s)"
            cursor.executemany(insert, renumbered)
