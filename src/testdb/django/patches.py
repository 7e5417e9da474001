"""The places where Django would create, copy, flush or destroy a test database."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

from ..guard import django_settings
from ..guard.patching import patch

_CREATION = "django.db.backends.base.creation:BaseDatabaseCreation"
_TEST_CASE = "django.test.testcases:TransactionTestCase"


class Keeper(Protocol):
    """Whatever owns the database: the pytest plugin, or `testdb run`."""

    def create(self, worker: str | None) -> str | None:
        """The name of the database for this process or for a worker, unless it is the usual one."""

    def begin(self, database: str) -> None:
        """A test that commits is about to start."""

    def restore(self, database: str) -> None: ...

    def destroy(self, worker: str | None) -> None: ...


keeper: Keeper | None = None
_supplied: set[str] = set()  # the aliases for which Django has created nothing to destroy
_lacks_tables = False


def install(new: Keeper | None) -> None:
    global keeper
    keeper = new
    _supplied.clear()
    patch(f"{_CREATION}.create_test_db", partial(_instead, _create))
    patch(f"{_CREATION}.clone_test_db", partial(_instead, _clone))
    patch(f"{_CREATION}.get_test_db_clone_settings", partial(_instead, _clone_settings))
    patch(f"{_CREATION}.destroy_test_db", partial(_instead, _destroy))
    patch(f"{_TEST_CASE}._fixture_setup", _beginning)
    patch(f"{_TEST_CASE}._fixture_teardown", _restoring)
    patch(f"{_TEST_CASE}._reset_sequences", _resetting_sequences)


def close_connections(with_pools: bool = False) -> None:
    """Django opens them again when it needs them."""
    if "django.db" in sys.modules and sys.modules["django.conf"].settings.configured:
        for connection in sys.modules["django.db"].connections.all(initialized_only=True):
            if _is_ours(connection) and not connection.in_atomic_block:
                _close(connection, with_pools)


def _close(connection: Any, with_pool: bool = True) -> None:
    connection.close()
    if with_pool and hasattr(connection, "close_pool"):
        connection.close_pool()


def _is_ours(connection: Any) -> bool:
    return keeper is not None and django_settings.is_testdbs(connection)


def _keeper() -> Keeper:
    assert keeper
    return keeper


def _instead(ours: Callable[..., Any], original: Any) -> Any:
    import inspect

    def method(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if ours is _create and keeper:
            django_settings.redirect_again(self.connection)
        # Django would drop whichever database the settings name by now.
        is_unsafe = ours is _destroy and self.connection.alias in _supplied
        if not _is_ours(self.connection) and not is_unsafe:
            return original(self, *arguments, **keywords)
        call = inspect.signature(original).bind(self, *arguments, **keywords)
        call.apply_defaults()
        return ours(self.connection, call.arguments)

    return method


def _copy_for(worker: str | None) -> str | None:
    if name := _keeper().create(worker):
        django_settings.copies.add(name)
    return name


def _create(connection: Any, call: dict[str, Any]) -> str:
    global _lacks_tables
    _close(connection)
    _supplied.add(connection.alias)
    if name := _copy_for(None):
        connection.settings_dict["NAME"] = name
    introspection = connection.introspection
    needed = introspection.django_table_names(only_existing=False, include_views=False)
    _lacks_tables = not set(needed) <= set(introspection.table_names(include_views=True))
    _complete(connection)
    if call.get("serialize") is True:
        connection._test_serialized_contents = connection.creation.serialize_db_to_string()
    return str(connection.settings_dict["NAME"])


def _complete(connection: Any) -> None:
    """Settings can add apps and caches only under test, which the template then lacks."""
    from django.core.management import call_command

    if _lacks_tables:
        quietly = {"verbosity": 0, "interactive": False, "run_syncdb": True}
        call_command("migrate", database=connection.alias, **quietly)
    call_command("createcachetable", database=connection.alias, verbosity=0)


def _clone(connection: Any, call: dict[str, Any]) -> None:
    settings, usual = connection.settings_dict, connection.settings_dict["NAME"]
    _close(connection)
    settings.update(_clone_settings(connection, call))
    try:
        _complete(connection)
    finally:
        _close(connection)
        settings["NAME"] = usual


def _clone_settings(connection: Any, call: dict[str, Any]) -> dict[str, Any]:
    return {**connection.settings_dict, "NAME": _copy_for(str(call["suffix"]))}


def _destroy(connection: Any, call: dict[str, Any]) -> None:
    _close(connection)
    _keeper().destroy(call["suffix"])
    if call["suffix"] is None:
        _supplied.discard(connection.alias)


def _our_databases(test: Any) -> dict[str, str]:
    """Those that a test may write to, by alias."""
    from django.db import connections

    used = (connections[alias] for alias in test._databases_names(include_mirrors=False))
    return {each.alias: each.settings_dict["NAME"] for each in used if _is_ours(each)}


def _beginning(original: Any) -> Any:
    def set_up(test: Any) -> None:
        for database in set(_our_databases(test).values()):
            _keeper().begin(database)
        original(test)

    return set_up


def _restoring(original: Any) -> Any:
    def tear_down(test: Any) -> None:
        ours = _our_databases(test)
        rest = [a for a in test._databases_names(include_mirrors=False) if a not in ours]
        test._databases_names = lambda **_: rest
        try:
            original(test)
        finally:
            del test._databases_names
        for database in set(ours.values()):
            close_connections()
            _keeper().restore(database)

    return tear_down


def _resetting_sequences(original: Any) -> Any:
    def reset(*arguments: Any) -> None:
        """To just past the rows that are there: unlike a flush, a restore leaves some."""
        from django.apps import apps
        from django.core.management.color import no_style
        from django.db import connections

        connection = connections[arguments[-1]]  # after `self`, up to Django 5.1
        if not _is_ours(connection):
            original(*arguments)
            return
        tables = set(connection.introspection.table_names())
        models = apps.get_models(include_auto_created=True)
        present = [model for model in models if model._meta.db_table in tables]
        with connection.cursor() as cursor:
            for statement in connection.ops.sequence_reset_sql(no_style(), present):
                cursor.execute(statement)

    return reset
