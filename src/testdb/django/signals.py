"""`pre_migrate` and `post_migrate`, on a database that already has what their receivers wrote."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Any

from ..runner.django import receivers


def without_writing_twice(
    has_rows_of: Callable[[str, str], bool], **extra: Any
) -> AbstractContextManager[None]:
    """Where an alias has a receiver's rows, that is only called for what it does in this process.

    The others are called as usual, with `extra`.
    """
    from django.apps import apps

    last = [config for config in apps.get_app_configs() if config.models_module][-1:]

    def call(name: str, function: Any, /, **arguments: Any) -> Any:
        if not has_rows_of(arguments["using"], name) or inspect.iscoroutinefunction(function):
            return function(**{**arguments, **extra})
        # All that Django's own leave here is a cache, which they clear anew for each app.
        if not receivers.is_djangos(name) or arguments["sender"] in last:
            _undoing(function, **arguments)
        return None

    return receivers.replaced(lambda name, function: partial(call, name, function))


def send_both(alias: str, verbosity: int) -> None:
    """As a `migrate` with nothing to do would."""
    from django.apps import apps
    from django.core.management import sql

    for send in (sql.emit_pre_migrate_signal, sql.emit_post_migrate_signal):
        send(verbosity, False, alias, apps=apps, plan=[])


def _undoing(function: Any, /, **arguments: Any) -> None:
    """It has succeeded once, and may well fail on finding its own rows."""
    from django.db import transaction

    with suppress(Exception), transaction.atomic(using=arguments["using"]):
        function(**arguments)
        transaction.set_rollback(True, using=arguments["using"])
