"""Loads a Django project through its own manage.py, migrates it, and asks for its changes."""

from __future__ import annotations

import inspect
import os
import runpy
import sys
from contextlib import suppress
from typing import Any

from ...guard import django_settings, policy
from ...guard.patching import patch
from .. import context, protocol
from ..protocol import ModelChange, ModelChanges, Progress, handles
from ..serve import tell


class _Ready(BaseException):
    """Leaves manage.py once it has prepared everything and would run the command."""


@handles(protocol.LoadDjango)
def load(manage_py: str, settings_module: str | None) -> None:
    import django

    def leaving(original: Any) -> Any:
        def execute(utility: Any) -> None:
            if is_loading:
                raise _Ready
            original(utility)

        return execute

    patch("django.core.management:ManagementUtility.execute", leaving)
    patch("django.db.migrations.executor:MigrationExecutor.apply_migration", _naming)
    if settings_module:
        os.environ["DJANGO_SETTINGS_MODULE"] = settings_module
    sys.argv[:] = [manage_py, "migrate"]
    is_loading = True
    with suppress(_Ready):
        runpy.run_path(manage_py, run_name="__main__")
    is_loading = False
    django.setup()


def _naming(original: Any) -> Any:
    def apply_migration(self: Any, state: Any, migration: Any, *rest: Any, **options: Any) -> Any:
        policy.running = str(migration)
        tell(Progress(f"migration {migration}"))
        try:
            result = original(self, state, migration, *rest, **options)
        except Exception as error:
            error.testdb_file = _file_of(migration)  # type: ignore[attr-defined]
            raise
        policy.running = None
        return result

    return apply_migration


def _file_of(thing: Any) -> str:
    return str(getattr(sys.modules.get(thing.__module__), "__file__", None) or "")


def _alias() -> str:
    from django.db import connections

    alias = django_settings.main_alias(connections.settings)
    if not alias:
        raise policy.AdviceError(
            "Django's settings have no database",
            "Add one to DATABASES, or set DJANGO_SETTINGS_MODULE to settings that have one.",
        )
    return alias


@handles(protocol.ConnectDjango)
def connect() -> None:
    _alias()


@handles(protocol.MigrateDjango)
def migrate() -> None:
    """As Django builds a test database."""
    from django.core.management import call_command
    from django.db import connections

    try:
        call_command("migrate", database=_alias(), run_syncdb=True, interactive=False)
        call_command("createcachetable", database=_alias())
    finally:
        for connection in connections.all(initialized_only=True):
            connection.close()
            if hasattr(connection, "close_pool"):
                connection.close_pool()


@handles(protocol.DetectDjangoChanges)
def detect_changes() -> ModelChanges:
    from django.apps import apps
    from django.conf import settings
    from django.core.management import get_commands, load_command_class
    from django.db.migrations.autodetector import MigrationAutodetector
    from django.db.migrations.loader import MigrationLoader
    from django.db.migrations.questioner import MigrationQuestioner
    from django.db.migrations.state import ProjectState
    from django.utils import translation

    # A project's own command may bring its own autodetector, or teach Django's what to ignore.
    command = load_command_class(get_commands()["makemigrations"], "makemigrations")
    with translation.override(None):
        loader = MigrationLoader(None, ignore_no_migrations=True)
        conflicts = {
            app: [_file_of(loader.get_migration(app, name)) for name in names]
            for app, names in loader.detect_conflicts().items()
        }
        if conflicts:
            return ModelChanges([], conflicts)
        own = {app.label for app in apps.get_app_configs() if context.is_projects(app.path)}
        # `migrate` builds no table for an app that has no migrations at all.
        unmigrated = {
            a for a in own & loader.unmigrated_apps if a not in settings.MIGRATION_MODULES
        }
        detector = getattr(command, "autodetector", MigrationAutodetector)(
            loader.project_state(),
            ProjectState.from_apps(apps),
            MigrationQuestioner(specified_apps=unmigrated),
        )
        found = detector.changes(loader.graph, convert_apps=unmigrated)
    changes = [
        _describe(app, operation, app not in own)
        for app, migrations in sorted(found.items())
        for migration in migrations
        for operation in migration.operations
    ]
    return ModelChanges(changes, {})


def _describe(app: str, operation: Any, in_library: bool) -> ModelChange:
    from django.apps import apps
    from django.db.migrations.operations.fields import FieldOperation

    name = getattr(operation, "model_name", None) or getattr(operation, "name", "")
    table, file, line = f"{app}_{name.lower()}", "", 0
    with suppress(LookupError, OSError, TypeError):
        model = apps.get_model(app, name)
        table = model._meta.db_table
        if not in_library:
            file, line = _file_of(model), inspect.getsourcelines(model)[1]
    kind, name = (
        ("column", operation.name) if isinstance(operation, FieldOperation) else ("table", table)
    )
    return ModelChange(app, kind, table, name, operation.describe(), file, line, in_library)
