"""The steps of Django's `create_test_db`, `clone_test_db` and `destroy_test_db` that are testdb's.

They are those that would send CREATE DATABASE or DROP DATABASE. Django's own code does the rest.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from ..guard import django_settings
from ..guard.patching import patch
from ..guard.policy import AdviceError
from . import connections, keepers
from .keepers import Keeper

_BASE = "django.db.backends.base.creation:BaseDatabaseCreation"
_AS_TESTDB_CREATES = re.compile(
    r"""(?i)^WITH\b|ENCODING '(utf-?8|unicode)'|TEMPLATE "template[01]\""""
)


@dataclass
class _Supplied:
    keeper: Keeper
    built_with: set[str]  # the receivers that the template's build called
    receivers: set[str]  # those whose rows the database has, once `migrate` has finished it
    is_finished: bool


_supplied: dict[str, _Supplied] = {}  # by alias
_in_use: list[Keeper] = []  # that Django has asked for in this process


def keepers_in_use() -> list[Keeper]:
    """Those of Django's connections, once the runner has set them up."""
    if not _in_use:
        return []
    from django.db import connections

    found = map(keepers.of, connections.all())
    return [keeper for keeper in found if keeper and keeper in _in_use]


def has_rows_of(alias: str, receiver: str) -> bool:
    """Whether a restore leaves what this `post_migrate` receiver writes."""
    from django.db import connections

    state = _supplied.get(alias)
    return receiver in state.receivers if state else bool(keepers.of(connections[alias]))


def install() -> None:
    _supplied.clear()
    _in_use.clear()
    patch(f"{_BASE}._get_test_db_name", _naming)
    patch(f"{_BASE}._create_test_db", _creating)
    patch(f"{_BASE}.get_test_db_clone_settings", _naming_clones)
    patch(f"{_BASE}._destroy_test_db", _destroying)
    patch("django.db.backends.postgresql.creation:DatabaseCreation._clone_test_db", _cloning)
    patch("django.core.management.commands.migrate:Command.handle", _finishing)


def _naming(original: Any) -> Any:
    def name(self: Any) -> Any:
        if keepers.find:
            django_settings.redirect_again(self.connection)
        keeper = keepers.of(self.connection)
        return keeper.for_this_process().name if keeper else original(self)

    return name


def _creating(original: Any) -> Any:
    def create(self: Any, verbosity: int, autoclobber: bool, keepdb: bool = False) -> Any:
        if not (shared := keepers.of(self.connection)):
            return original(self, verbosity, autoclobber, keepdb)
        from ..runner.django import receivers
        from . import matching

        _check_options(self)
        keeper = shared.for_this_process()
        connections.close(self.connection)
        built = matching.supply(keeper, self.connection, keepdb)
        called, connected = set(built.receivers if built else ()), set(receivers.connected())
        _supplied[self.connection.alias] = _Supplied(keeper, called, connected, not built)
        _in_use.append(keeper)
        return keeper.name

    return create


def _check_options(creation: Any) -> None:
    """TEST's CHARSET and TEMPLATE. Django itself refuses a COLLATION here."""
    if rest := _AS_TESTDB_CREATES.sub("", creation.sql_table_creation_suffix()).strip():
        raise AdviceError(
            f"testdb cannot create the test database with {rest}",
            f'DATABASES["{creation.connection.alias}"]["TEST"] asks for it, but testdb\'s '
            "databases are in UTF8, and begin empty.",
            "Put what a TEMPLATE holds into testdb's `extensions` or `before` setting, and set",
            'the key only `if "TESTDB_URL" not in os.environ`.',
        )


def _finishing(original: Any) -> Any:
    def handle(self: Any, *arguments: Any, **options: Any) -> Any:
        """Loading the migrations can take seconds, so that is left out unless it is needed."""
        state = _supplied.get(options.get("database", ""))
        if not state or state.is_finished:
            return original(self, *arguments, **options)
        from django.db import connections
        from django.db.migrations.executor import MigrationExecutor

        from . import signals

        state.is_finished, connection = True, connections[options["database"]]
        if state.receivers == state.built_with and not _lacks_tables(connection):
            with signals.without_writing_twice(lambda *_: True):
                return signals.send_both(connection.alias, options["verbosity"])
        executor = MigrationExecutor(connection)
        plan = executor.migration_plan(executor.loader.graph.leaf_nodes(), clean_start=True)
        with signals.without_writing_twice(lambda _, name: name in state.built_with, plan=plan):
            return original(self, *arguments, **options)

    return handle


def _lacks_tables(connection: Any) -> bool:
    """Such as those of models that a test module defines."""
    needed = connection.introspection.django_table_names(include_views=False)
    return not set(needed) <= set(connection.introspection.table_names(include_views=True))


def _naming_clones(original: Any) -> Any:
    def clone_settings(self: Any, suffix: str) -> Any:
        if not (keeper := keepers.of(self.connection)):
            return original(self, suffix)
        _in_use.append(worker := keeper.worker(str(suffix)))
        return {**self.connection.settings_dict, "NAME": worker.name}

    return clone_settings


def _cloning(original: Any) -> Any:
    def clone(self: Any, suffix: str, verbosity: int, keepdb: bool = False) -> None:
        if keeper := keepers.of(self.connection):
            connections.close(self.connection)
            keeper.clone(str(suffix))
        else:
            original(self, suffix, verbosity, keepdb)

    return clone


def _destroying(original: Any) -> Any:
    def destroy(self: Any, name: str, verbosity: int) -> None:
        """Never Django's own for a supplied one: it drops whatever the settings name by now."""
        state, is_ours = _supplied.get(self.connection.alias), keepers.of(self.connection)
        if not state and not is_ours:
            original(self, name, verbosity)
            return
        named = keepers.find(name) if is_ours and keepers.find else None
        if keeper := named or (state.keeper if state else None):
            keeper.destroy()
        if state and keeper is state.keeper:
            del _supplied[self.connection.alias]
            _in_use.clear()

    return destroy
