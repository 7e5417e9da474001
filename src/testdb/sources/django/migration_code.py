"""What a migration's file does, in a form that a linter's tidying does not change."""

import ast
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from testdb.sources import tidying
from testdb.sources.base import Revision

_NOT_WHAT_IT_DOES = ("dependencies", "replaces", "initial", "run_before")
_BACKWARDS = {"RunPython": "reverse_code", "RunSQL": "reverse_sql"}


class Parsed(NamedTuple):
    revision: Revision
    replaces: set[str]


def parse_all(sources: Mapping[str, tuple[Path, bytes]]) -> dict[str, Parsed]:
    parsed = {name: _parse(*source) for name, source in sources.items()}
    return {name: each for name, each in parsed.items() if each}


def _parse(path: Path, source: bytes) -> Parsed | None:
    tree = tidying.parse(source)
    classes = [n for n in tree.body if isinstance(n, ast.ClassDef) and n.name == "Migration"]
    if not classes:
        return None
    lists: dict[str, set[str]] = {}
    for node in list(classes[-1].body):
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) in _NOT_WHAT_IT_DOES:
            lists[ast.unparse(node.targets[0])] = set(_names(node.value))
            classes[-1].body.remove(node)
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        if backwards := _BACKWARDS.get(getattr(call.func, "attr", "")):  # which may be corrected
            call.args[1:2] = []
            call.keywords = [k for k in call.keywords if k.arg not in (backwards, "elidable")]
    parents = frozenset(lists.get("dependencies", ()))
    code = tidying.digest(tree, lambda name: name == "Migration")
    return Parsed(Revision(str(path), parents, code), lists.get("replaces", set()))


def _names(listed: ast.expr) -> Iterator[str]:
    for pair in getattr(listed, "elts", []):
        parts = [getattr(part, "value", None) for part in getattr(pair, "elts", [])]
        if len(parts) == 2 and all(isinstance(part, str) for part in parts):
            yield f"{parts[0]}.{parts[1]}"
