"""Builds the tables that Django believes its migrations to have made."""

from __future__ import annotations

import inspect
from contextlib import suppress
from typing import Any

from .. import context, messages, protocol
from ..protocol import BuiltModels, Declaration, ModelFacts
from . import project


@messages.handles(protocol.CreateDjangoModels)
def create() -> BuiltModels:
    """From the migrations' state, so that what `makemigrations` finds is not found twice."""
    from django.apps import apps
    from django.conf import settings
    from django.db import DatabaseError, router, transaction
    from django.db.migrations.loader import MigrationLoader

    loader = MigrationLoader(None, ignore_no_migrations=True)
    state = loader.project_state()
    models = [m for m in state.apps.get_models() if not m._meta.proxy]
    for key, declared in state.models.items():
        _drop_doubles(state.apps.get_model(*key)._meta, declared)
    with project.connected() as connection, connection.schema_editor() as editor:
        ours = [
            model
            for model in models
            if model._meta.app_label in loader.migrated_apps
            and model._meta.can_migrate(connection)
            and router.allow_migrate_model(connection.alias, model)
        ]
        for model in ours:
            editor.create_model(model)
        for model in (each for each in models if each not in ours):  # keys may refer to them
            deferred = list(editor.deferred_sql)
            with suppress(DatabaseError), transaction.atomic(connection.alias):
                editor.create_model(model)
            editor.deferred_sql[:] = deferred
        with connection.cursor() as cursor:
            cursor.execute("SELECT current_schema()")
            facts = ModelFacts([], [cursor.fetchone()[0]], [], [], {}, [], [], [], [])
    built = BuiltModels(facts, [], [], [])
    for model in ours:
        _describe(model, built)
    # `migrate` builds the tables of an app without migrations straight from its models.
    others = [
        *models,
        *(m for m in apps.get_models() if m._meta.app_label in loader.unmigrated_apps),
    ]
    tables = {table for model in ours for table in _tables(model)}
    built.left_out = sorted({table for model in others for table in _tables(model)} - tables)
    caches = (each for each in settings.CACHES.values() if "LOCATION" in each)
    built.left_out += [each["LOCATION"] for each in caches if "Database" in each["BACKEND"]]
    return built


def _drop_doubles(meta: Any, declared: Any) -> None:
    """The state can hold a thing twice, which `makemigrations` overlooks since it goes by name."""
    meta.indexes = list({each.name: each for each in meta.indexes}.values())
    meta.constraints = list({each.name: each for each in meta.constraints}.values())
    for name, field in declared.fields.items():  # which another field may have added as well
        doubles = [each for each in meta.local_fields if each.name == name]
        if len(doubles) > 1:
            alike = (each for each in doubles if each.deconstruct()[1:] == field.deconstruct()[1:])
            kept = next(alike, doubles[0])
            meta.local_fields[:] = [f for f in meta.local_fields if f.name != name or f is kept]
            meta._expire_cache()


def _tables(model: Any) -> list[str]:
    through = (field.remote_field.through for field in model._meta.local_many_to_many)
    made = [each for each in through if hasattr(each, "_meta") and each._meta.auto_created]
    return [each._meta.db_table.split('"."')[-1].strip('"') for each in (model, *made)]


def _describe(model: Any, built: BuiltModels) -> None:
    from django.apps import apps

    meta, table = model._meta, _tables(model)[0]
    built.facts.names += [rule.name for rule in (*meta.indexes, *meta.constraints)]
    for field in meta.local_concrete_fields:
        if not hasattr(field, "db_default"):  # before Django 5, only SQL can give one
            built.facts.fetched.append([table, field.column])
        elif field.has_default() or (field.blank and field.empty_strings_allowed):
            built.facts.defaulted.append([table, field.column])
    with suppress(LookupError, OSError, TypeError):
        if not context.is_projects(apps.get_app_config(meta.app_label).path):
            built.installed += _tables(model)
            return
        today = apps.get_model(meta.label)
        line = inspect.getsourcelines(today)[1]
        built.declarations.append(Declaration(None, table, project.file_of(today), line))
