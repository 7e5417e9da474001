"""What has been hung into the libraries that run the migrations, whether or not it fired."""

from __future__ import annotations

import functools
import re
import sys
from collections.abc import Callable, Iterator
from types import FunctionType, MethodType, ModuleType
from typing import Any

from .. import context
from ..tracing import libraries

_LIBRARIES = ("sqlalchemy", "alembic", "django.db", "django.contrib.postgres", "psycopg", "asyncpg")
# They import from these, which is no patch.
_THEIR_OWN = re.compile(
    r"sqlalchemy|alembic|django|psycopg(2|_binary|_c|_pool)?|asyncpg"
    r"|asgiref|greenlet|mako|markupsafe|sqlparse|typing_extensions"
)

# Each gives the listeners of a framework's own registry.
registries: list[Callable[[], Any]] = []


def everywhere() -> list[Any]:
    """Also monkey patches, compiler extensions and dialects, found by looking for others' code."""
    found: dict[str, list[Any]] = {}
    for name, module in list(sys.modules.items()):
        if not name.startswith(_LIBRARIES) or not isinstance(module, ModuleType):
            continue
        members = dict(vars(module))
        for key, kind in list(members.items()):
            if issubclass(type(kind), type) and kind.__module__ == name:
                members |= {f"{key}.{inner}": value for inner, value in vars(kind).items()}
        for key, value in members.items():
            if not key.endswith(("__builtins__", "_proxy")) and (own := [*_foreign(value, 3)]):
                found[f"{name}.{key}"] = own
    return [sorted(found.items()), *(registry() for registry in registries)]


def _foreign(value: Any, depth: int) -> Iterator[Any]:
    kind = type(value)
    if kind is FunctionType:
        if _is_foreign(value.__code__.co_filename):
            yield value
    elif issubclass(kind, type):
        if _is_foreign(libraries.place_of(sys.modules.get(value.__module__))):
            yield value
    elif depth:
        for inner in _held_by(value):
            yield from _foreign(inner, depth - 1)


@functools.cache
def _is_foreign(path: str) -> bool:
    """The project's, or another library's."""
    library = None if path.startswith(context.TESTDB) else context.library_of(path)
    if library:
        return not _THEIR_OWN.fullmatch(library)
    return bool(path) and context.is_projects(path)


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
