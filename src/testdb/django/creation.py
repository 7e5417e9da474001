"""The steps of Django's `create_test_db`, `clone_test_db` and `destroy_test_db` that are testdb's.

They are those that would send CREATE DATABASE or DROP DATABASE. Django's own code does the rest.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..guard import django_settings, policy
from ..guard.patching import patch
from ..guard.policy import AdviceError
from . import connections, keepers
from .keepers import Keeper

if TYPE_CHECKING:
    from ..runner.django.shape import Shape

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
    built: Shape | None
    has_own_source: bool  # so Django's migrations are not for it


_supplied: dict[str, _Supplied] = {}  # by alias
_asked_for: list[str] = []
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
    _asked_for.clear()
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
            _ask_for_its_set(self.connection)
        keeper = keepers.of(self.connection)
        if keeper:
            return keepers.name_for(self.connection, keeper.for_this_process())
        django_settings.note_test_database(self.connection.settings_dict, own := original(self))
        return own

    return name


def _ask_for_its_set(connection: Any) -> None:
    """For an alias that the expected template lacks. Django may create it before the main one."""
    is_lacking = django_settings.further_name(connection.settings_dict) and not keepers.of(
        connection
    )
    if is_lacking and not _asked_for and (keeper := keepers.of(_main())):
        from . import matching

        _asked_for.append(connection.alias)
        matching.supply(keeper.for_this_process(), _main(), keepdb=True)


def _creating(original: Any) -> Any:
    def create(self: Any, verbosity: int, autoclobber: bool, keepdb: bool = False) -> Any:
        if not (shared := keepers.of(self.connection)):
            return original(self, verbosity, autoclobber, keepdb)
        from ..runner.django import receivers
        from . import matching

        _check_options(self)
        keeper = shared.for_this_process()
        connections.close(self.connection)
        alias, name = self.connection.alias, keepers.name_for(self.connection, keeper)
        # One template serves the whole set, and asking again would undo what is there by now.
        earlier = [] if alias in _supplied else _supplied_by(keeper)
        built = earlier[0].built if earlier else matching.supply(keeper, _main(), keepdb)
        called, connected = set(built.receivers if built else ()), set(receivers.connected())
        has_own_source = _has_own_source(self.connection)
        is_finished = not built and not has_own_source
        _supplied[alias] = _Supplied(keeper, called, connected, is_finished, built, has_own_source)
        _in_use.append(keeper)
        return name

    return create


def _supplied_by(keeper: Keeper) -> list[_Supplied]:
    return [state for state in _supplied.values() if state.keeper is keeper]


def _main() -> Any:
    from django.db import connections

    return connections[django_settings.main_alias(connections.settings)]


def _has_own_source(connection: Any) -> bool:
    name = django_settings.further_name(connection.settings_dict)
    further = policy.current.further if policy.current else ()
    return any(each.name == name and not each.shares_source for each in further)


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
        is_as_built = state.receivers == state.built_with
        if state.has_own_source or (is_as_built and not _lacks_tables(connection)):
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
        return {**self.connection.settings_dict, "NAME": keepers.name_for(self.connection, worker)}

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
        keeper = named or (state.keeper if state else None)
        is_last = not state or len(_supplied_by(state.keeper)) == 1  # a set goes all at once
        if keeper and is_last:
            keeper.destroy()
        if state and keeper is state.keeper:
            del _supplied[self.connection.alias]
            _in_use.clear()

    return destroy
