"""Which of Django's aliases a build migrates, and in which order."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from ...guard import django_settings, policy
from ...guard.policy import Further
from .. import context

Modules = dict[str, Any]  # for the setting MIGRATION_MODULES


def own(databases: dict[str, dict[str, Any]]) -> str | None:
    """That of the database being built."""
    main = django_settings.main_alias(databases)
    if not main or not django_settings.further_name(databases[main]):
        return main
    if alias := next((alias for alias, further in _in_order().items() if not further), None):
        return alias
    raise policy.AdviceError(f'Django\'s settings have no database "{context.build().name}"')


def has_model(app: str, name: str) -> bool:
    """Whether the routers put it into the database being built, where there are several.

    The main one also answers for the models that are in none of testdb's.
    """
    from django.apps import apps
    from django.db import connections, router

    if not context.build().name:
        return True
    hints = {"model_name": name.lower()} if name else {}
    with suppress(LookupError):
        hints["model"] = apps.get_model(app, name)
    built = own(connections.settings)
    if router.allow_migrate(built, app, **hints):
        return True
    others = [alias for alias, further in _in_order().items() if further and further.shares_source]
    is_main = built == django_settings.main_alias(connections.settings)
    return is_main and not any(router.allow_migrate(alias, app, **hints) for alias in others)


def to_migrate(built: str) -> list[str]:
    if not any(each.is_migrated for each in context.build().further):
        return [built]
    return [alias for alias, further in _in_order().items() if not further or further.is_migrated]


def migrate_those_before() -> None:
    """Where one database is built alone, its migrations may still use those that it depends on."""
    rules = context.build()
    if not rules.name or any(each.is_migrated for each in rules.further):
        return
    for alias, further in _in_order().items():
        if not further:
            break
        if further.shares_source:
            with suppress(Exception):  # which that one's own build reports
                migrate(alias)
            policy.running = None


def migrate(alias: str, modules: Modules | None = None) -> None:
    from django.conf import settings
    from django.core.management import call_command

    usual = settings.MIGRATION_MODULES
    if modules is not None:
        settings.MIGRATION_MODULES = modules
    call_command("migrate", database=alias, run_syncdb=True, interactive=False)
    call_command("createcachetable", database=alias)
    if modules is not None:
        settings.MIGRATION_MODULES = usual


def modules_of_the_others(built: str, tests_migrate: bool) -> dict[str, Modules]:
    """For each alias whose TEST["MIGRATE"] is not that of the one being built."""
    from django.apps import apps
    from django.conf import settings
    from django.db import connections

    migrates = {a: each["TEST"]["MIGRATE"] is not False for a, each in connections.settings.items()}
    none = dict.fromkeys(config.label for config in apps.get_app_configs())
    return {
        alias: settings.MIGRATION_MODULES if own and tests_migrate else none
        for alias, own in migrates.items()
        if own != migrates[built]
    }


def _in_order() -> dict[str, Further | None]:
    """One alias for each of testdb's databases, as Django would create them. None is the target."""
    from django.test.utils import get_unique_databases_and_mirrors

    further, found = {each.database: each for each in context.build().further}, {}
    for name, (alias, *_) in get_unique_databases_and_mirrors()[0].values():
        # The target's alias keeps the name of the first database that this process was aimed at.
        if name in further or name in django_settings.pointed:
            found[alias] = further.get(name)
    return found
