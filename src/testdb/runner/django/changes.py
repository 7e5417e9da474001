"""Runs the project's own `makemigrations`, to learn what it would write or to have it write."""

from __future__ import annotations

import inspect
import io
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ...guard.patching import patch
from .. import context, protocol
from ..messages import handles
from ..protocol import ModelChange
from . import aliases
from .project import file_of

Changes = dict[str, list[Any]]  # new migrations, by app
_QUESTIONER = "django.db.migrations.questioner:NonInteractiveMigrationQuestioner"
_on_writing: Callable[[Changes], None] | None = None  # while the command runs
_detected: list[Changes] = []


@handles(protocol.DetectDjangoChanges)
def detect_changes() -> list[ModelChange]:
    return [
        describe(app, operation)
        for app, migrations in sorted(make_migrations(_detected.append, dry_run=True).items())
        for migration in migrations
        for operation in migration.operations
        if aliases.has_model(app, model_of(operation))
    ]


def make_migrations(on_writing: Callable[[Changes], None], dry_run: bool) -> Changes:
    """`on_writing` may alter the changes before they are written."""
    global _on_writing
    from django.core.management import CommandError, call_command
    from django.core.management.commands.makemigrations import Command

    patch("django.db.migrations.autodetector:MigrationAutodetector.changes", _noting)
    patch("django.core.management.commands.makemigrations:Command.write_migration_files", _writing)
    patch("django.db.migrations.loader:MigrationLoader.check_consistent_history", _unasked)
    patch(f"{_QUESTIONER}.ask_not_null_addition", _unasked)
    patch(f"{_QUESTIONER}.ask_auto_now_add_addition", _unasked)
    options = {"dry_run": dry_run, "interactive": False, "stdout": io.StringIO()}
    _on_writing = on_writing
    _detected.clear()
    try:
        # A project's command may insist on a name, or refuse to run in this way at all.
        for more in (options, {**options, "name": "match_the_models"}):
            with suppress(CommandError, SystemExit, TypeError):
                call_command("makemigrations", **more)
            if _detected:
                return _detected[-1]
        call_command(Command(), **options)
        return _detected[-1]
    finally:
        _on_writing = None


def _noting(original: Any) -> Any:
    def changes(*arguments: Any, **keywords: Any) -> Any:
        _detected.append(original(*arguments, **keywords))
        return _detected[-1]

    return changes


def _writing(original: Any) -> Any:
    def write_migration_files(command: Any, changes: Changes, *rest: Any, **options: Any) -> None:
        if _on_writing:
            _on_writing(changes)
        if not (_on_writing and command.dry_run):
            original(command, changes, *rest, **options)

    return write_migration_files


def _unasked(original: Any) -> Any:
    """Where the command would give up for want of a default, or look into other databases."""
    from django.db.models import NOT_PROVIDED

    def ask(*arguments: Any, **keywords: Any) -> Any:
        return NOT_PROVIDED if _on_writing else original(*arguments, **keywords)

    return ask


def model_of(operation: Any) -> str:
    return str(getattr(operation, "model_name", None) or getattr(operation, "name", ""))


def describe(app: str, operation: Any) -> ModelChange:
    from django.apps import apps
    from django.db.migrations.operations.fields import FieldOperation

    name = model_of(operation)
    table, file, line, in_library = f"{app}_{name.lower()}", "", 0, False
    with suppress(LookupError, OSError, TypeError):
        in_library = not context.is_projects(apps.get_app_config(app).path)
        model = apps.get_model(app, name)
        table = model._meta.db_table
        if not in_library:
            file, line = file_of(model), inspect.getsourcelines(model)[1]
    kind, name = (
        ("column", operation.name) if isinstance(operation, FieldOperation) else ("table", table)
    )
    return ModelChange(app, kind, table, name, operation.describe(), file, line, in_library)
