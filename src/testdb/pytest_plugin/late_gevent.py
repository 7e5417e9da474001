"""Lets a conftest's `patch_all()` reach the libraries that testdb imported before it.

Without the plugin, the project would import them after patching. As it is, they hold on to the
blocking locks and selectors, and psycopg has chosen a way to wait that stops every greenlet.
"""

import importlib
import sys
from collections.abc import Collection
from types import ModuleType
from typing import Any

from testdb.guard.patching import patch

_LEFT_ALONE = {"testdb", "gevent", *sys.stdlib_module_names}


def share_patches_with(modules: Collection[str]) -> None:
    libraries = [name for name in modules if name.partition(".")[0] not in _LEFT_ALONE]

    def wrap(notify: Any) -> Any:
        def notify_and_share(event: Any) -> None:
            if isinstance(event, sys.modules["gevent.events"].GeventDidPatchModuleEvent):
                _rebind(event.target, libraries)
                if event.module_name in ("select", "selectors") and "psycopg.waiting" in libraries:
                    importlib.reload(sys.modules["psycopg.waiting"])  # it chooses on import
            notify(event)

        return notify_and_share

    patch("gevent.events:notify_and_call_entry_points", wrap)


def _rebind(patched: ModuleType, libraries: list[str]) -> None:
    """Where one of them said `from threading import Lock`, it gets gevent's."""
    get_original = sys.modules["gevent.monkey"].get_original
    replacements = {
        id(original): current
        for name, current in vars(patched).items()
        if callable(current) and (original := get_original(patched.__name__, name)) is not current
        if callable(original)
    }
    for library in libraries:
        namespace = getattr(sys.modules.get(library), "__dict__", {})
        for name, value in list(namespace.items()):
            if id(value) in replacements:
                namespace[name] = replacements[id(value)]
