"""Wraps a function in another library as soon as that is imported, without importing it."""

from __future__ import annotations

import functools
import importlib.machinery
import importlib.util
import sys
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

from . import patches
from .policy import AdviceError

# Takes the original function, and returns the one to put in its place.
Wrap = Callable[[Any], Any]

_wraps: dict[str, Wrap] = {}


def patch(name: str, wrap: Wrap) -> None:
    """Make one of the patches that `patches` lists. Asking again changes nothing."""
    assert name in patches.REQUIRED or name in patches.IN_BUILDS, f"{name} is not listed"
    if name in _wraps:
        return
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
    module = _module_of(name)
    if module in sys.modules:
        _apply(name, wrap, holders="")
    elif _package_of(module) in sys.modules:
        _check_exists(name)
    _wraps[name] = wrap


def _module_of(name: str) -> str:
    return name.partition(":")[0]


def _package_of(module: str) -> str:
    return module.partition(".")[0]


def _apply(name: str, wrap: Wrap, holders: str) -> None:
    """Modules whose names start with `holders` may have imported the function already."""
    *path, attribute = name.partition(":")[2].split(".")
    try:
        owner = functools.reduce(getattr, path, sys.modules[_module_of(name)])
        original = getattr(owner, attribute)
    except (AttributeError, ImportError):
        _give_up(name)
        return
    kind = type(vars(owner).get(attribute))
    function = original.__func__ if kind is classmethod else original
    new = wrap(function)
    if isinstance(new, FunctionType):
        functools.update_wrapper(new, function)
    setattr(owner, attribute, kind(new) if kind in (classmethod, staticmethod) else new)
    if not path:
        _rebind(original, new, holders)


def _rebind(old: object, new: object, holders: str) -> None:
    for name, module in list(sys.modules.items()):
        is_builtin = name in sys.builtin_module_names  # the import system calls `posix.stat`
        if name.startswith(holders) and type(module) is ModuleType and not is_builtin:
            for key in [key for key, value in list(vars(module).items()) if value is old]:
                setattr(module, key, new)


def _check_exists(name: str) -> None:
    """A module that is gone would never be imported, so nothing would miss its patch."""
    package, *parts = _module_of(name).split(".")
    folders = getattr(sys.modules[package], "__path__", None)
    for part in parts:
        spec = importlib.machinery.PathFinder.find_spec(part, list(folders or []))
        if not spec:
            _give_up(name)
            return
        folders = spec.submodule_search_locations


def _give_up(name: str) -> None:
    package = _package_of(_module_of(name))
    is_a_library = getattr(sys.modules[package], "__file__", None)  # and not a folder of that name
    if name in patches.REQUIRED and is_a_library:
        raise AdviceError(
            f"testdb cannot guard this version of {package}",
            f"It has no {name.replace(':', '.')}, so tests could reach a development database.",
            f"Upgrade testdb, or install an earlier {package}.",
        )


def _after_import(module: str) -> None:
    for name, wrap in list(_wraps.items()):
        home = _module_of(name)
        if home == module:
            _apply(name, wrap, holders=_package_of(module))
        elif _package_of(home) == module and home not in sys.modules:
            _check_exists(name)


class _Finder:
    _searching: set[str] = set()  # noqa: RUF012

    @classmethod
    def find_spec(cls, module: str, path: object = None, target: object = None) -> Any:
        is_patched = any(name.startswith((f"{module}:", f"{module}.")) for name in list(_wraps))
        if not is_patched or module in cls._searching:
            return None
        cls._searching.add(module)
        try:
            spec: Any = importlib.util.find_spec(module)
        finally:
            cls._searching.discard(module)
        if spec and spec.loader:
            spec.loader = _Loader(spec.loader)
        return spec


class _Loader:
    """Stands in for one import, since the real loader may serve other modules too."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _after_import(module.__spec__.name)
