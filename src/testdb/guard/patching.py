"""Changing a module as soon as it is imported, without importing it."""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _Loader:
    """Stands in for one import, since the real loader may serve other modules too."""

    def __init__(self, loader: Any, patch: Callable[[Any], None]) -> None:
        self._loader, self._patch = loader, patch

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        self._patch(module)


class _Finder:
    def __init__(self, name: str, patch: Callable[[Any], None]) -> None:
        self._name, self._patch, self._searching = name, patch, False

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != self._name or self._searching:
            return None
        self._searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is None or spec.loader is None:
            return None
        spec.loader = _Loader(spec.loader, self._patch)
        return spec  # type: ignore[no-any-return]


def after_import(name: str, patch: Callable[[Any], None]) -> None:
    if name not in sys.modules:
        sys.meta_path.insert(0, _Finder(name, patch))
        return
    module = sys.modules[name]
    before = dict(vars(module))
    patch(module)
    changed = {id(old): vars(module)[k] for k, old in before.items() if vars(module)[k] is not old}
    if changed:
        _rebind(changed)


def _rebind(changed: dict[int, Any]) -> None:
    """Modules that said `from driver import connect` before the patch get the new one too."""
    for module in list(sys.modules.values()):
        if type(module) is ModuleType and not changed.keys().isdisjoint(
            map(id, vars(module).values())
        ):
            for key, value in list(vars(module).items()):
                if id(value) in changed:
                    setattr(module, key, changed[id(value)])
