"""Makes every change to Django's tests."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..guard import policy
from ..guard.patching import patch
from . import connections, creation, flush, keepers


def install(find: Callable[[str], keepers.Keeper | None] | None) -> None:
    """`find` gives a database's keeper by its name. With None, Django is on its own again."""
    keepers.find = find
    patch("django:setup", _noting_settings)
    connections.install()
    creation.install()
    flush.install()


def _noting_settings(original: Any) -> Any:
    def setup(*arguments: Any, **keywords: Any) -> None:
        if keepers.find and policy.current:
            from . import matching

            matching.as_loaded()
        original(*arguments, **keywords)

    return setup
