"""The step of Django's flush that is testdb's: a restore, in place of emptying the tables."""

from __future__ import annotations

from typing import Any

from ..guard.patching import patch
from . import class_tables, connections, creation, keepers

_TEST_CASE = "django.test.testcases:TransactionTestCase"
_restored: list[keepers.Keeper] = []  # in this teardown, which flushes alias by alias
_tearing_down = 0  # a flush that a test itself asks for is a real one


def install() -> None:
    patch("unittest.suite:TestSuite.run", _running_suite)
    patch("django.test.testcases:SimpleTestCase._setup_and_call", _calling)
    patch("django.test.testcases:SimpleTestCase.setUpClass", _holding)
    patch(f"{_TEST_CASE}._fixture_setup", _beginning)
    patch(f"{_TEST_CASE}._fixture_teardown", _ending)
    patch(f"{_TEST_CASE}._reset_sequences", _resetting_sequences)
    patch("django.core.management.commands.flush:Command.handle", _restoring)


def _running_suite(original: Any) -> Any:
    def run(*arguments: Any, **keywords: Any) -> Any:
        class_tables.is_run_by_unittest = True
        return _holding(original)(*arguments, **keywords)

    return run


def _holding(original: Any) -> Any:
    def run(*arguments: Any, **keywords: Any) -> Any:
        """Before any test has run, so that what one leaves behind is not taken for the runner's."""
        for keeper in creation.keepers_in_use():
            keeper.hold()
        return original(*arguments, **keywords)

    return run


def _beginning(original: Any) -> Any:
    def set_up(test: Any) -> None:
        in_use = keepers.of_test(test)
        class_tables.before_fixtures(test, in_use)
        for keeper in in_use:
            keeper.begin()
        if not class_tables.has_fixtures(test):
            original(test)

    return set_up


def _calling(original: Any) -> Any:
    def call(test: Any, *arguments: Any, **keywords: Any) -> Any:
        class_tables.after_set_up_class(test)
        return original(test, *arguments, **keywords)

    return call


def _ending(original: Any) -> Any:
    def tear_down(test: Any) -> None:
        global _tearing_down
        _tearing_down += 1
        _restored.clear()
        try:
            original(test)
        finally:
            _tearing_down -= 1

    return tear_down


def _restoring(original: Any) -> Any:
    def handle(self: Any, **options: Any) -> Any:
        import django.db
        from django.core.management.sql import emit_post_migrate_signal

        connection = django.db.connections[options["database"]]
        keeper = keepers.of(connection) if _tearing_down else None
        if not keeper or connection.in_atomic_block:
            return original(self, **options)
        from . import signals

        if keeper not in _restored:
            _restored.append(keeper)
            connections.close_all()
            keeper.restore()
        if not options.get("inhibit_post_migrate"):
            with signals.without_writing_twice(creation.has_rows_of):
                emit_post_migrate_signal(options["verbosity"], False, connection.alias)
            signals.clear_caches()
        return None

    return handle


def _resetting_sequences(original: Any) -> Any:
    def reset(*arguments: Any) -> None:
        """To just past the rows that are there: unlike a flush, a restore leaves some."""
        from django.apps import apps
        from django.core.management.color import no_style
        from django.db import connections

        connection = connections[arguments[-1]]  # after `self`, up to Django 5.1
        original(*arguments)
        if not keepers.of(connection):
            return
        tables = set(connection.introspection.table_names())
        models = apps.get_models(include_auto_created=True)
        present = [model for model in models if model._meta.db_table in tables]
        with connection.cursor() as cursor:
            for statement in connection.ops.sequence_reset_sql(no_style(), present):
                cursor.execute(statement)

    return reset
