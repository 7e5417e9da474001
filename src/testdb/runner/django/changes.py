"""Asks Django's autodetector what `makemigrations` would write."""

from __future__ import annotations

import inspect
from contextlib import suppress
from typing import Any

from .. import context, protocol
from ..protocol import ModelChange, handles
from .project import file_of


@handles(protocol.DetectDjangoChanges)
def detect_changes() -> list[ModelChange]:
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
    return [
        _describe(app, operation, app not in own)
        for app, migrations in sorted(found.items())
        for migration in migrations
        for operation in migration.operations
    ]


def _describe(app: str, operation: Any, in_library: bool) -> ModelChange:
    from django.apps import apps
    from django.db.migrations.operations.fields import FieldOperation

    name = getattr(operation, "model_name", None) or getattr(operation, "name", "")
    table, file, line = f"{app}_{name.lower()}", "", 0
    with suppress(LookupError, OSError, TypeError):
        model = apps.get_model(app, name)
        table = model._meta.db_table
        if not in_library:
            file, line = file_of(model), inspect.getsourcelines(model)[1]
    kind, name = (
        ("column", operation.name) if isinstance(operation, FieldOperation) else ("table", table)
    )
    return ModelChange(app, kind, table, name, operation.describe(), file, line, in_library)
