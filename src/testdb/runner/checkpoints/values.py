"""Sums up a value by its content, so that another process can tell whether it has the same.

A function counts by its name and what it closes over. Its body has a key of its own, if it ran.
"""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Callable, Iterable
from types import (
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    ModuleType,
)
from typing import Any, ClassVar

from ...guard import policy
from .. import context
from ..tracing import digests, functions, libraries
from . import objects
from .objects import IncomparableError, is_library_global
from .references import VARIABLE, is_projects, relative

_MOST_VALUES = 200_000
_PLAIN = (type(None), bool, int, float, complex, bytes, range, type(...))
# These say where or when something was made, or are worked out from the rest.
_INCIDENTAL = {
    *("__firstlineno__", "__static_attributes__", "__signature__", "__slotnames__"),
    *("__annotate_func__", "__annotations_cache__", "_creation_order", "creation_counter"),
}

# Each gives what listens to a class or an object of the project's.
listening_to: list[Callable[[Any], Any]] = []


class Summary:
    """Of one value, with all that it holds."""

    saw_environment = False  # a copy of it, in any value so far
    saw_names: ClassVar[set[str]] = set()  # texts that could be the names of variables

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, str]] = {}  # which also keeps each alive, with its id

    def of(self, value: Any) -> str:
        kind = type(value)
        if kind is str:
            if VARIABLE.fullmatch(value):
                self.saw_names.add(value)
            return repr(portable(value))
        if kind in _PLAIN:
            return repr(value)
        if id(value) not in self._known:
            if len(self._known) > _MOST_VALUES:
                raise IncomparableError
            self._known[id(value)] = value, "itself"
            parts = self._parts(unwrapped(value))
            parts += [self.of(found) for each in listening_to if (found := each(value))]
            self._known[id(value)] = value, digests.of_text(repr([kind.__name__, *parts]))
        return self._known[id(value)][1]

    def _all(self, values: Iterable[Any]) -> list[str]:
        return [self.of(value) for value in values]

    def _parts(self, value: Any) -> list[str]:
        kind = type(value)
        if kind in (list, tuple):
            return self._all(value)
        if kind in (set, frozenset):
            return sorted(self._all(value))
        if kind in (dict, MappingProxyType):
            return self._items(value)
        if issubclass(kind, ModuleType):
            libraries.count(value)
            own = {k: v for k, v in vars(value).items() if not k.startswith("__")}
            return [value.__name__, *(self._items(own) if is_projects(value) else ())]
        if issubclass(kind, type):
            return self._class(value)
        if kind is FunctionType:
            return self._function(value)
        if kind is CodeType:
            return self._all([value.co_code, value.co_consts, value.co_names])
        if kind in (GetSetDescriptorType, MemberDescriptorType) or kind.__module__ == "typing":
            return [repr(value)]
        return self._all(objects.parts(value))

    def _items(self, mapping: Any) -> list[str]:
        items = [(k, v) for k, v in mapping.items() if type(k) is not str or k not in _INCIDENTAL]
        if policy.VARIABLE in mapping:  # a copy of the environment, of which little is used
            Summary.saw_environment = True
            items = [(k, v) for k, v in items if k not in os.environ or v != os.environ[k]]
        return self._all(part for item in items for part in item)

    def _class(self, kind: type) -> list[str]:
        name = f"{kind.__module__}.{kind.__qualname__}"
        home = sys.modules.get(kind.__module__)
        libraries.count(home)
        if home and not is_projects(home) and is_library_global(kind):
            return [name]
        members = {
            key: _ClassAttribute(value) if key == "metadata" else value
            for key, value in vars(kind).items()
            if not key.startswith("__pydantic_") or key == "__pydantic_fields__"
        }
        return [name, *self._all([type(kind), *kind.__bases__]), *self._items(members)]

    def _function(self, function: Any) -> list[str]:
        code = function.__code__
        if not context.is_projects(code.co_filename):
            libraries.count_file(code.co_filename)
            name = f"{function.__globals__.get('__name__')}.{code.co_name}"
            return [name] if is_library_global(function) else [name, self.of(state(function))]
        if name := functions.name_of(code).rpartition(functions.SEPARATOR)[2]:
            return [relative(code.co_filename), name, self.of(state(function))]
        names = set(_names_in(code))  # a lambda has no mark, so it counts as if it had run
        used = [(n, _as_used(v, names)) for n, v in function.__globals__.items() if n in names]
        return self._all([code, used, state(function)])


class _ClassAttribute:
    """A model's `metadata`, which does not make every other table a part of that model."""

    def __init__(self, value: Any) -> None:
        is_metadata = hasattr(value, "naming_convention")
        self.value = (dict(value.naming_convention), value.schema) if is_metadata else value


def state(function: Any) -> list[Any]:
    cells = [gc.get_referents(cell) for cell in function.__closure__ or ()]  # some are empty
    return [function.__defaults__, function.__kwdefaults__, vars(function), cells]


def _names_in(code: CodeType) -> Iterable[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _as_used(value: Any, names: set[str], depth: int = 4) -> Any:
    """Of a module, the members with these names."""
    if not is_projects(value) or not depth:
        return value
    used = {k: _as_used(v, names, depth - 1) for k, v in vars(value).items() if k in names}
    return used or value


def unwrapped(value: Any) -> Any:
    """What one of Flask's proxies stands for."""
    is_proxy = type(value).__name__ == "LocalProxy"
    return value._get_current_object() if is_proxy else value


def portable(text: str) -> str:
    """Without what differs from one build or machine to the next."""
    build = context.build()
    text = text.replace(build.root, "{root}")
    if build.database in text or text in (build.password, str(build.port), build.host):
        return "{address}"
    return text
