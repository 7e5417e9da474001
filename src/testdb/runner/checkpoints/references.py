"""The keys of all that some code could reach by name, such as `value:["app.rules", "WIDTH"]`.

Where code may reach anything at all, the key is `OPAQUE`, and the whole project counts.
"""

from __future__ import annotations

import ast
import functools
import importlib.util
import json
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

from .. import context
from ..protocol import OPAQUE
from ..tracing import functions, libraries, syntax
from ..tracing.usage import Usage

Path = list[Any]  # a module, and then each an attribute's name, or a list with an item's key

_REACH_ANYTHING = {"eval", "exec", "globals", "__import__"}
_IMPORTERS = {"import_module", "import_string", "resolve_name"}
VARIABLE = re.compile(r"_?[A-Z][A-Z0-9_]+")


def keys(usage: Usage, step_files: dict[str, str]) -> set[str]:
    """For the functions that ran, and for the steps' own modules, each given with its entry."""
    ran = {file: [""] for file in step_files}
    for file, name in (n.rsplit(functions.SEPARATOR, 1) for kind, n in usage if kind == "function"):
        ran.setdefault(file, []).append(name)
    if not ran.keys() <= functions.modules.keys():  # its loader is not Python's own
        return {OPAQUE}
    found: set[str] = set()
    texts: set[str] = set()
    for file, names in ran.items():
        scopes = [_Scope(file, name, is_step=file in step_files) for name in names]
        texts.update(text for scope in scopes for text in scope.texts())
        if file in step_files:
            top_level = scopes.pop(0)
            needed = {step_files[file], *(name for scope in scopes for name in scope.names())}
            found |= top_level.reached_for(needed)
        found.update(key for scope in scopes for key in scope.reached())
    return found | _variables(usage, texts)


def _variables(usage: Usage, texts: set[str]) -> set[str]:
    """Those that were read where it could not be seen: by a library, or from a copy."""
    asked = {name for kind, name in usage if kind == "environ if mentioned"}
    names, words = set(filter(VARIABLE.fullmatch, texts)), set()
    if asked or ("copied", "") in usage:
        data = [
            _start_of(path) for kind, path in usage if kind == "file" and context.is_projects(path)
        ]
        words = set(VARIABLE.findall("\n".join([*texts, *data])))
    if ("copied", "") in usage:  # whose keys may have been put in lower case
        names |= words | {
            name for text in texts if text.isidentifier() for name in (text, text.upper())
        }
    found = {f"environ:{name}" for name in asked & (words | texts)}
    return found | {f"mentioned:{' '.join(sorted(names))}"}


def _start_of(path: str) -> str:
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, errors="replace") as file:
                return file.read(1 << 20)
    return ""


@functools.lru_cache(maxsize=8)
def parsed(file: str) -> tuple[ast.Module, dict[str, syntax.Function]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they were given as it was imported
        tree = ast.parse(functions.sources[file])
    return tree, syntax.functions(tree)


def relative(file: str) -> str:
    return os.path.relpath(file, context.build().root).replace(os.sep, "/")


class _Scope:
    """A function's body, or with no name, a module's top level."""

    def __init__(self, file: str, name: str, is_step: bool) -> None:
        self._file, self._name, self._is_step = file, name, is_step
        self._module = functions.modules[file]
        tree, by_name = parsed(file)
        self._nodes = list(_own_nodes(by_name[name] if name else tree))
        # A step's module counts by its text, so of its globals only the imported ones matter.
        outer: list[ast.AST] = [tree] if is_step and name else []
        outer += [node for each, node in by_name.items() if name.startswith(f"{each}.")]
        self._imports: dict[str, list[Path]] = {}
        for node in (*(node for each in outer for node in _own_nodes(each)), *self._nodes):
            for alias, path in self._imported(node):
                self._imports.setdefault(alias, []).append(path)

    def reached(self) -> Iterator[str]:
        if not self._is_step:
            yield f"function:{relative(self._file)}{functions.SEPARATOR}{self._name}"
            outermost, dot, _ = self._name.partition(".")
            if dot:  # a method reads its class through `self`
                yield from _value([self._home(), outermost.partition("#")[0]])
        inner: set[ast.AST] = set()
        for node in self._nodes:
            if node not in inner and (chain := _chain(node, inner)):
                yield from self._of_chain(*chain)
            if isinstance(node, ast.Call) and _last_name(node.func) in _IMPORTERS:
                target = node.args[0] if len(node.args) + len(node.keywords) == 1 else None
                named = _text(target) in sys.modules
                yield from _value([_text(target)]) if named else [OPAQUE]
            if VARIABLE.fullmatch(name := _looked_up(node)):  # perhaps in a library's copy
                yield f"environ:{name}"

    def reached_for(self, needed: set[str]) -> set[str]:
        """Of a step's top level. Where that only works out plain data, the results stand for it."""
        whole = set(self.reached())
        members = vars(self._module)
        own = needed & members.keys()
        reaches_project = any(key.startswith("value:") for key in whole)
        if reaches_project and all(_is_plain(members[name]) for name in own):
            return {key for name in own for key in _value([self._home(), name])}
        return whole

    def names(self) -> Iterator[str]:
        return (node.id for node in self._nodes if isinstance(node, ast.Name))

    def texts(self) -> Iterator[str]:
        return filter(None, map(_text, self._nodes))

    def _of_chain(self, root: str, links: Path) -> Iterator[str]:
        members = vars(self._module)
        if root in _REACH_ANYTHING and root not in members:
            yield OPAQUE
        for path in self._imports.get(root, []):
            yield from _value([*path, *links])
        if not self._is_step and root in members:
            yield from _value([self._home(), root, *links])
        for path in self._imports.get("*", []):
            if hasattr(sys.modules.get(path[0]), root):
                yield from _value([path[0], root, *links])

    def _home(self) -> str:
        name = self._module.__name__
        return name if sys.modules.get(name) is self._module else f"./{relative(self._file)}"

    def _imported(self, node: ast.AST) -> Iterator[tuple[str, Path]]:
        if isinstance(node, ast.Import):
            for each in node.names:
                name = each.name if each.asname else each.name.partition(".")[0]
                yield each.asname or name, [name]
        elif isinstance(node, ast.ImportFrom):
            origin = "." * node.level + (node.module or "")
            if self._module.__package__:
                origin = importlib.util.resolve_name(origin, self._module.__package__)
            yield from ((each.asname or each.name, [origin, each.name]) for each in node.names)


def _value(path: Path) -> Iterator[str]:
    """Nothing for what is a library's, since its version stands for that."""
    module: Any = sys.modules.get(path[0])
    while path[1:] and isinstance(module, ModuleType) and isinstance(path[1], str):
        inner = vars(module).get(path[1])
        if not isinstance(inner, ModuleType) or sys.modules.get(inner.__name__) is not inner:
            break
        if is_projects(module):
            yield f"module:{json.dumps(path[:2])}"  # which an import could bind to another
        module, path = inner, [inner.__name__, *path[2:]]
    libraries.count(module)
    if path[:2] == ["sys", "modules"]:
        yield OPAQUE
    elif is_projects(module) or path[0].startswith("./") or path[:2] == ["flask", "current_app"]:
        yield f"value:{json.dumps(path)}"


def is_projects(module: object) -> bool:
    place = libraries.place_of(module)
    return bool(place) and context.is_projects(place)


def _is_plain(value: Any, depth: int = 3) -> bool:
    if depth and type(value) in (tuple, list, set, frozenset, dict):
        inner = value.items() if type(value) is dict else value
        return all(_is_plain(each, depth - 1) for each in inner)
    if type(value) is ModuleType:
        return not is_projects(value)
    return type(value) in (type(None), bool, int, float, str, bytes, FunctionType)


def _own_nodes(scope: ast.AST) -> Iterator[ast.AST]:
    """Outer ones first, and without the bodies of inner functions, which have their own marks."""
    pending = [*getattr(scope, "body", ())]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, syntax.FUNCTIONS):
            pending += [*node.decorator_list, node.args]
        elif not isinstance(node, (ast.Name, ast.Constant)):
            pending += ast.iter_child_nodes(node)


def _chain(node: ast.AST, inner: set[ast.AST]) -> tuple[str, Path] | None:
    """A name with the attributes and constant items that follow it. Its parts go into `inner`."""
    links: Path = []
    parts: list[ast.AST] = []
    while not isinstance(node, ast.Name):
        if isinstance(node, ast.Attribute):
            links.insert(0, node.attr)
            node = node.value
        elif isinstance(node, ast.Subscript) and _looked_up(node):
            links.insert(0, [_looked_up(node)])
            node = node.value
        elif isinstance(node, ast.Call) and _last_name(node.func) == "get" and _looked_up(node):
            links.insert(0, [_looked_up(node)])
            parts.append(node.func)
            node = getattr(node.func, "value", ast.Pass())
        else:
            return None
        parts.append(node)
    inner.update(parts)
    return node.id, links


def _looked_up(node: ast.AST) -> str:
    """The text in `x["text"]` or `f("text")`."""
    if isinstance(node, ast.Subscript):
        return _text(node.slice)
    return _text(node.args[0]) if isinstance(node, ast.Call) and node.args else ""


def _text(node: ast.AST | None) -> str:
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def _last_name(node: ast.AST) -> str:
    return getattr(node, "attr", None) or getattr(node, "id", "")
