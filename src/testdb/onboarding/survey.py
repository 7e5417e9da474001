"""What can be told of a project by reading its files, without running any of them."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from testdb import files

_LOOKUPS = re.compile(r"(os\.)?(getenv|environ\.get)|config|env(\.\w+)?")


@dataclass(frozen=True)
class Variable:
    name: str
    required: bool
    annotation: str = ""
    has_fallback: bool = False  # as A has in getenv("A") or getenv("B")
    default: str = ""


@dataclass(frozen=True)
class Module:
    path: Path
    name: str
    text: str
    tree: ast.Module


class Survey:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @cached_property
    def modules(self) -> list[Module]:
        modules = []
        for path in files.python_files(self.folder):
            parts = path.relative_to(self.folder).parts
            name = (
                ".".join(parts).removesuffix(".py").removesuffix(".__init__").removeprefix("src.")
            )
            try:
                source = path.read_bytes()
                modules.append(
                    Module(path, name, source.decode(errors="replace"), ast.parse(source))
                )
            except (OSError, SyntaxError, ValueError):
                continue
        return modules

    def connecting(self) -> list[Path]:
        """The modules that make an engine for others to import. A script would do more."""
        making = [module for module in self.modules if any(map(_makes_engine, module.tree.body))]
        return [module.path for module in making if self._is_imported(module)]

    def _is_imported(self, module: Module) -> bool:
        mention = re.compile(rf"(?m)^\s*(from|import) .*\b{re.escape(module.path.stem)}\b")
        return any(mention.search(other.text) for other in self.modules if other is not module)

    def variables(self) -> list[Variable]:
        """What the project's settings read from the environment."""
        found: dict[str, Variable] = {}
        for module in self.modules:
            for variable in (*_fields(module.tree), *_lookups(module.tree, True)):
                if variable.required or variable.name not in found:
                    found[variable.name] = variable
        return list(found.values())


def last_name(node: ast.expr) -> str:
    return ast.unparse(node).rpartition(".")[2]


def _makes_engine(node: ast.stmt) -> bool:
    if not isinstance(node, ast.Assign | ast.AnnAssign) or not isinstance(node.value, ast.Call):
        return False
    return last_name(node.value.func) in ("create_engine", "create_async_engine")


def _text(node: ast.expr | None) -> str:
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def _lookups(node: ast.AST, at_import: bool) -> Iterator[Variable]:
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.Or):
        chain = [variable for value in node.values for variable in _lookups(value, False)]
        yield from (replace(variable, has_fallback=True) for variable in chain[:-1])
        yield from chain[-1:]
        return
    key, required = None, False
    if isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Load):
        key, required = (node.slice if last_name(node.value) == "environ" else None), at_import
    elif isinstance(node, ast.Call) and node.args and _LOOKUPS.fullmatch(ast.unparse(node.func)):
        key = node.args[0]
    if isinstance(key, ast.Constant) and re.fullmatch(r"[A-Z_][A-Z0-9_]*", str(key.value)):
        rest = node.args[1:] if isinstance(node, ast.Call) else []
        yield Variable(str(key.value), required, default=_text(next(iter(rest), None)))
    sure = at_import and not isinstance(
        node, ast.FunctionDef | ast.AsyncFunctionDef | ast.If | ast.Try
    )
    for child in ast.iter_child_nodes(node):
        yield from _lookups(child, sure)


def _fields(tree: ast.Module) -> Iterator[Variable]:
    """The fields of pydantic settings classes."""
    for node in ast.walk(tree):
        if not isinstance(node, ast.ClassDef) or "BaseSettings" not in map(last_name, node.bases):
            continue
        prefix = re.search(r"env_prefix\W+(\w+)['\"]", ast.unparse(node))
        for field in node.body:
            if isinstance(field, ast.AnnAssign) and ast.unparse(field.target)[0] != "_":
                value = ast.unparse(field.value) if field.value else ""
                alias = re.search(r"\b(?:validation_alias|alias|env)='(\w+)'", value)
                name = (
                    alias[1] if alias else (prefix[1] if prefix else "") + ast.unparse(field.target)
                )
                no_default = re.match(r"Field\((\.\.\.|\)|\w+=)", value) and "default" not in value
                required, annotation = not value or bool(no_default), ast.unparse(field.annotation)
                yield Variable(name.upper(), required, annotation, default=_text(field.value))
