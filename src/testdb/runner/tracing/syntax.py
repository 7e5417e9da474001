"""Names the functions of a module, the same way in a build and when checking it later."""

from __future__ import annotations

import ast
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Union

Function = Union[ast.FunctionDef, ast.AsyncFunctionDef]
FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_BLOCKS = ("body", "orelse", "finalbody", "handlers", "cases")


def functions(tree: ast.Module) -> dict[str, Function]:
    """By their dotted names, outer ones first. The second `total` is `total#2`."""
    seen: Counter[str] = Counter()

    def inside(parent: ast.AST, prefix: str) -> Iterator[tuple[str, Function]]:
        for node in (node for block in _BLOCKS for node in getattr(parent, block, ())):
            if not isinstance(node, (*FUNCTIONS, ast.ClassDef)):
                yield from inside(node, prefix)
                continue
            name = prefix + node.name
            seen[name] += 1
            name += f"#{seen[name]}" if seen[name] > 1 else ""
            if isinstance(node, FUNCTIONS):
                yield name, node
            yield from inside(node, f"{name}.")

    return dict(inside(tree, ""))


def docstring_length(function: Function) -> int:
    return int(ast.get_docstring(function, clean=False) is not None)


def outline(source: bytes, ran: Collection[str]) -> str:
    """A module without its comments, its layout, and the bodies of functions that did not run.

    A docstring stays, since it is a value, and so does whether a function is a generator.
    """
    tree = ast.parse(source)
    for name, function in functions(tree).items():
        if name not in ran:
            inner = (node for line in function.body for node in ast.walk(line))
            yields = any(isinstance(node, (ast.Yield, ast.YieldFrom)) for node in inner)
            function.body[docstring_length(function) :] = [ast.Expr(ast.Constant(yields))]
    return ast.dump(tree)
