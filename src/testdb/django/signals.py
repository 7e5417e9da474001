"""`pre_migrate` and `post_migrate`, on a database that already has what their receivers wrote."""

from __future__ import annotations

import inspect
import sys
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

    def call(name: str, function: Any, /, **arguments: Any) -> Any:
        if not has_rows_of(arguments["using"], name) or inspect.iscoroutinefunction(function):
            return function(**{**arguments, **extra})
        if not receivers.is_djangos(name):  # those take long, and `clear_caches` stands for them
            _undoing(function, **arguments)
        return None

    return receivers.replaced(lambda name, function: partial(call, name, function))


def clear_caches() -> None:
    """As Django's own receivers do when they make the content types and the default site anew."""
    for app, model in (("contenttypes", "ContentType"), ("sites", "Site")):
        if found := getattr(sys.modules.get(f"django.contrib.{app}.models"), model, None):
            found.objects.clear_cache()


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
