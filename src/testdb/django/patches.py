"""The places where Django would create, copy, flush or destroy a test database."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any, Protocol

from ..guard import policy
from ..guard.django_settings import MARK
from ..guard.patching import after_import


class Keeper(Protocol):
    """Whatever owns the database: the pytest plugin, or `testdb run`."""

    def create(self, worker: str | None) -> str | None:
        """The name of the database for this process or for a worker, unless it is the usual one."""

    def begin(self, database: str) -> None:
        """A test that commits is about to start."""

    def restore(self, database: str) -> None: ...

    def destroy(self, worker: str | None) -> None: ...


keeper: Keeper | None = None
_installed = False
_lacks_tables = False


def install(new: Keeper | None) -> None:
    global keeper, _installed
    keeper = new
    if not _installed:
        _installed = True
        after_import("django.db.backends.base.creation", _patch_creation)
        after_import("django.test.testcases", _patch_test_cases)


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
    return bool(keeper and policy.current and connection.settings_dict.get(MARK))


def _keeper() -> Keeper:
    assert keeper
    return keeper


def _patch_creation(module: Any) -> None:
    def instead_of(name: str, ours: Callable[..., Any]) -> None:
        original = getattr(module.BaseDatabaseCreation, name)

        @functools.wraps(original)
        def method(self: Any, *arguments: Any, **keywords: Any) -> Any:
            if not _is_ours(self.connection):
                return original(self, *arguments, **keywords)
            import inspect

            call = inspect.signature(original).bind(self, *arguments, **keywords)
            call.apply_defaults()
            return ours(self.connection, call.arguments)

        setattr(module.BaseDatabaseCreation, name, method)

    instead_of("create_test_db", _create)
    instead_of("clone_test_db", _clone)
    instead_of("get_test_db_clone_settings", _clone_settings)
    instead_of("destroy_test_db", _destroy)


def _create(connection: Any, call: dict[str, Any]) -> str:
    global _lacks_tables
    _close(connection)
    if name := _keeper().create(None):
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
    return {**connection.settings_dict, "NAME": _keeper().create(str(call["suffix"]))}


def _destroy(connection: Any, call: dict[str, Any]) -> None:
    _close(connection)
    _keeper().destroy(call["suffix"])


def _patch_test_cases(module: Any) -> None:
    case = module.TransactionTestCase
    set_up, tear_down = vars(case)["_fixture_setup"], case._fixture_teardown
    reset_sequences = case._reset_sequences

    def ours(test: Any) -> list[str]:
        aliases = test._databases_names(include_mirrors=False)
        return [alias for alias in aliases if _is_ours(module.connections[alias])]

    def database(alias: str) -> str:
        return str(module.connections[alias].settings_dict["NAME"])

    def _fixture_setup(test: Any) -> None:
        for alias in ours(test)[:1]:
            _keeper().begin(database(alias))
        getattr(set_up, "__func__", set_up)(test)

    def _fixture_teardown(test: Any) -> None:
        restored = ours(test)
        if not restored:
            tear_down(test)
            return
        rest = [a for a in test._databases_names(include_mirrors=False) if a not in restored]
        test._databases_names = lambda **_: rest
        try:
            tear_down(test)
        finally:
            del test._databases_names
        close_connections()
        _keeper().restore(database(restored[0]))

    def _reset_sequences(*arguments: Any) -> None:
        """To just past the rows that are there: unlike a flush, a restore leaves some."""
        connection = module.connections[arguments[-1]]
        if not _is_ours(connection):
            reset_sequences(*arguments)
            return
        tables = set(connection.introspection.table_names())
        models = [
            m
            for m in module.apps.get_models(include_auto_created=True)
            if m._meta.db_table in tables
        ]
        with connection.cursor() as cursor:
            for statement in connection.ops.sequence_reset_sql(module.no_style(), models):
                cursor.execute(statement)

    # Both take an instance up to Django 5.1.
    case._fixture_setup = (
        classmethod(_fixture_setup) if isinstance(set_up, classmethod) else _fixture_setup
    )
    is_static = isinstance(vars(case)["_reset_sequences"], staticmethod)
    case._reset_sequences = staticmethod(_reset_sequences) if is_static else _reset_sequences
    case._fixture_teardown = _fixture_teardown
