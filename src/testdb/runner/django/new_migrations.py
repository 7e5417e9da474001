"""Has `makemigrations` write the missing migrations, with each operation in its safe form."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from .. import messages, protocol
from . import changes, project, safe_forms
from .changes import Changes

_CLASS = "class Migration(migrations.Migration):\n"
_NOT_ATOMIC = "    atomic = False\n"


@messages.handles(protocol.WriteDjangoMigrations)
def write(wanted: list[list[str]], large: list[str]) -> dict[str, str]:
    from django.db.migrations.writer import MigrationWriter

    written: list[Any] = []

    def revise(found: Changes) -> None:
        _keep_only(found, wanted)
        written[:] = _in_order([each for own in found.values() for each in own])
        with project.connected() as connection:
            _make_safe(written, connection, large)

    changes.make_migrations(revise, dry_run=False)
    paths = {str(migration): MigrationWriter(migration).path for migration in written}
    for migration in written:
        with open(paths[str(migration)], encoding="utf-8") as file:
            text = file.read()
        if not migration.atomic and _NOT_ATOMIC not in text:  # older writers leave it out
            with open(paths[str(migration)], "w", encoding="utf-8") as file:
                file.write(text.replace(_CLASS, _CLASS + _NOT_ATOMIC, 1))
    return paths


def _keep_only(found: Changes, wanted: list[list[str]]) -> None:
    def is_wanted(app: str, operation: Any) -> bool:
        change = changes.describe(app, operation)
        return [change.table, change.description] in wanted

    dropped = {}  # with what takes each one's place
    for app, migrations in list(found.items()):
        for each in migrations:
            name, suggested = each.name, each.suggest_name()
            each.operations = [step for step in each.operations if is_wanted(app, step)]
            if not each.operations:
                dropped[app, name] = each.dependencies
            elif (renamed := name.replace(suggested, each.suggest_name())) != name:
                each.name, dropped[app, name] = renamed, [(app, renamed)]
        found[app] = [each for each in migrations if each.operations]
        if not found[app]:
            del found[app]

    def without_dropped(keys: list[Any]) -> Iterator[Any]:
        for key in keys:
            yield from without_dropped(dropped[key]) if key in dropped else [key]

    for migration in (each for own in found.values() for each in own):
        migration.dependencies = list(dict.fromkeys(without_dropped(migration.dependencies)))


def _in_order(pending: list[Any]) -> Iterator[Any]:
    while pending:
        keys = {(each.app_label, each.name) for each in pending}
        first = next((each for each in pending if keys.isdisjoint(each.dependencies)), pending[0])
        pending.remove(first)
        yield first


def _make_safe(migrations: list[Any], connection: Any, large: list[str]) -> None:
    """Each operation is run, since Django looks at the database to write the SQL of the next."""
    from django.db import DatabaseError
    from django.db.migrations.loader import MigrationLoader

    def sql_of(run: Any, *states: Any) -> list[str]:
        with connection.schema_editor(collect_sql=True, atomic=False) as editor:
            run(migration.app_label, editor, *states)
        return [text.rstrip(";") for text in editor.collected_sql]

    state = MigrationLoader(None, ignore_no_migrations=True).project_state()
    state.apps  # noqa: B018 (so that its copies have the models too)
    for migration in migrations:
        revised = []
        for operation in migration.operations:
            before = state.clone()
            operation.state_forwards(migration.app_label, state)
            try:
                forwards = sql_of(operation.database_forwards, before, state)
                with connection.cursor() as cursor:
                    for text in forwards:
                        cursor.execute(text)
                backwards = sql_of(operation.database_backwards, state, before)
            except (DatabaseError, ValueError):
                return  # the trial of what was written will show why
            safer = safe_forms.of(operation, forwards, backwards, large)
            revised += safer.operations if safer else [operation]
            migration.atomic &= not safer or safer.is_atomic
        migration.operations = revised
