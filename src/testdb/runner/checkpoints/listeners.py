"""What the project has hung into the libraries that run its migrations, whether or not it fired."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterator
from types import FunctionType, MethodType, ModuleType
from typing import Any

from .. import context
from .references import is_projects

_LIBRARIES = ("sqlalchemy", "alembic", "django.db", "django.contrib.postgres", "psycopg", "asyncpg")

# Each gives the listeners of a framework's own registry.
registries: list[Callable[[], Any]] = []


def everywhere() -> list[Any]:
    """Also monkey patches, compiler extensions and dialects, found by looking for its code."""
    found: dict[str, list[Any]] = {}
    for name, module in list(sys.modules.items()):
        if not name.startswith(_LIBRARIES) or not isinstance(module, ModuleType):
            continue
        members = dict(vars(module))
        for key, kind in list(members.items()):
            if issubclass(type(kind), type) and kind.__module__ == name:
                members |= {f"{key}.{inner}": value for inner, value in vars(kind).items()}
        for key, value in members.items():
            if not key.endswith(("__builtins__", "_proxy")) and (own := [*_projects(value, 3)]):
                found[f"{name}.{key}"] = own
    return [sorted(found.items()), *(registry() for registry in registries)]


def _projects(value: Any, depth: int) -> Iterator[Any]:
    kind = type(value)
    if kind is FunctionType:
        if context.is_projects(value.__code__.co_filename):
            yield value
    elif issubclass(kind, type):
        if is_projects(sys.modules.get(value.__module__)):
            yield value
    elif depth:
        for inner in _held_by(value):
            yield from _projects(inner, depth - 1)


def _held_by(value: Any) -> list[Any]:
    kind = type(value)
    if issubclass(kind, dict):
        return list(dict.values(value))
    if kind is list:
        return list(value)
    if kind in (staticmethod, classmethod, MethodType):
        return [value.__func__]
    if kind is property:
        return [value.fget]
    if kind in (functools.partial, functools.partialmethod):
        return [value.func]
    if kind.__name__ in ("_dispatcher", "Dispatcher"):  # behind @compiles, and Alembic's operations
        return list(vars(value).values())
    return []
