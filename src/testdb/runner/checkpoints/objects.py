"""Takes an object apart, into the values that make it what it is."""

from __future__ import annotations

import contextvars
import copyreg
import functools
import gc
import io
import sys
import threading
import weakref
from collections.abc import Callable, Iterable
from types import BuiltinFunctionType, MethodType, ModuleType
from typing import Any

from .. import context
from ..tracing import libraries
from .references import is_projects

# Connections and the like. What they lead to is either the database or has keys of its own.
_INERT = {
    *("Logger", "LoggerAdapter", "lock", "RLock", "_Environ", "_abc_data", "LazySettings"),
    *("Engine", "AsyncEngine", "Connection", "Session", "AsyncSession", "scoped_session"),
}
# What each holds. In a library's object they are left out, since it keeps its caches in them.
_HOLDERS: dict[type, Callable[[Any], Any]] = {
    weakref.WeakSet: set,
    weakref.WeakKeyDictionary: dict,
    weakref.WeakValueDictionary: dict,
    contextvars.ContextVar: lambda variable: _held_by(variable),
    threading.local: vars,
}

# For instances of a library's class, by its package and name: the parts that make one up.
parts_of: dict[tuple[str, str], Callable[[Any], Any]] = {}


class IncomparableError(Exception):
    pass


def parts(value: Any) -> Iterable[Any]:
    kind = type(value)
    for base in kind.__mro__:
        if describe := parts_of.get((base.__module__.partition(".")[0], base.__name__)):
            return kind, describe(value)
        if base.__name__ in _INERT and not is_projects(sys.modules.get(base.__module__)):
            if base.__module__ == "sqlite3":  # a source of data, which testdb has not seen
                raise IncomparableError
            return ()
    if kind is io.TextIOWrapper and value.writable():
        return ()
    if kind is BuiltinFunctionType:
        return value.__name__, value() if value.__name__ == "__subclasses__" else value.__self__
    is_own = is_projects(sys.modules.get(kind.__module__))
    if not is_own and (place := _library_place(value)):
        return kind, sys.modules[place[0]], place[1]
    if kind is MethodType:
        return value.__func__, value.__self__
    if isinstance(value, (staticmethod, classmethod)):
        return [value.__func__]
    if isinstance(value, property):
        return kind, value.fget, value.fset, value.fdel
    if isinstance(value, weakref.ref):
        return [value()]
    if isinstance(value, functools._lru_cache_wrapper):  # a step may get a result made earlier
        held = [each for each in gc.get_referents(value) if type(each) not in (type, object)]
        return [value.__wrapped__, *(_results(each) for each in held if each is not vars(value))]
    for holder, content in _HOLDERS.items():
        if isinstance(value, holder):
            return kind, content(value)
    # The project's own class may keep attributes from pickle, and its methods still see them.
    return [*_pickled(value), vars(value) if is_own and hasattr(value, "__dict__") else None]


def _library_place(value: Any) -> tuple[str, str] | None:
    """The module and name under which a library holds it, where that is what identifies it."""
    if not is_library_global(value):
        return None
    holders = [module for module, ids in _library_ids().items() if id(value) in ids]
    places = [(m, k) for m in holders for k, v in vars(sys.modules[m]).items() if v is value]
    home = type(value).__module__
    package = home.partition(".")[0]
    if not context.library_of(libraries.place_of(sys.modules.get(home))):
        # Python shares time zones and patterns among all who ask for the same one.
        places = [place for place in places if place[0].partition(".")[0] == package]
    return min(places, key=lambda place: (not place[0].startswith(package), place), default=None)


def _pickled(value: Any) -> list[Any]:
    registered = copyreg.dispatch_table.get(type(value))  # as a compiled pattern is
    try:
        how: Any = registered(value) if registered else value.__reduce_ex__(4)
    except Exception:
        raise IncomparableError from None
    if isinstance(how, str):
        return [type(value), how]
    return [*how[:2], _without_holders(how[2:3]), *(list(items or ()) for items in how[3:5])]


def _without_holders(state: Any) -> Any:
    if type(state) is tuple:  # the attributes, and the slots
        return [_without_holders(part) for part in state]
    if type(state) is dict:
        return {name: each for name, each in state.items() if type(each) not in _HOLDERS}
    return state


def _held_by(variable: contextvars.ContextVar[Any]) -> list[Any]:
    try:
        return [variable.get()]
    except LookupError:
        return []


def _results(held: Any) -> Any:
    """A bounded cache keeps each in a link of its list, and also refers to it directly."""
    if type(held) is dict:
        return [v for v in held.values() if type(v).__name__ != "_lru_list_elem"]
    return held


def is_library_global(value: Any) -> bool:
    """Whether a library holds it at its top level. Its version then stands for it."""
    return id(value) in _all_library_ids()


@functools.cache
def _all_library_ids() -> set[int]:
    return set[int]().union(*_library_ids().values())


@functools.cache
def _library_ids() -> dict[str, set[int]]:
    """Of the values at the top level of each module that is not the project's."""
    return {
        name: set(map(id, vars(module).values()))
        for name, module in list(sys.modules.items())
        if isinstance(module, ModuleType) and not is_projects(module)
    }
