"""What can be told of a project by reading its files, without running any of them."""

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from testdb import files
from testdb.builder.variable_names import conceivable_placeholder, dummy_values, placeholder_for
from testdb.errors import SettingsError
from testdb.project import in_repository
from testdb.settings import read_dotenv
from testdb.urls import is_url

_LOOKUPS = re.compile(r"(os\.)?(getenv|environ\.get)|config|env(\.\w+)?")
_ALWAYS_SET = re.compile(r"(TEST_)?DATABASE_URL|PG[A-Z]+|TESTDB_.*")
_OF_A_SERVER = re.compile(r"(?!TESTDB_)(\w+_)?(PG|POSTGRES|POSTGRESQL)_(URL|URI|DSN)")
_BY_TYPE = {
    r"\bint\b|\bfloat\b": "1",
    r"\bbool\b": "false",
    "Email": "tests@example.com",
    "Url|Dsn": "http://localhost",
}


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
        return list(self._read(files.python_files(self.folder)))

    def _read(self, paths: Iterable[Path]) -> Iterator[Module]:
        for path in paths:
            name = files.relative(path, self.folder).removesuffix(".py").replace("/", ".")
            name = name.removesuffix(".__init__").removeprefix("src.")
            with suppress(OSError, SyntaxError, ValueError):
                source = path.read_bytes()
                yield Module(path, name, source.decode(errors="replace"), ast.parse(source))

    def connecting(self) -> list[Path]:
        """The modules that make an engine for others to import. A script would do more."""
        making = [module for module in self.modules if any(map(_makes_engine, module.tree.body))]
        return [module.path for module in making if files.is_imported(module.path, self.folder)]

    def env_table(self, root: Path) -> dict[str, str]:
        """Variables that surely hold the database's address, and those that the app cannot start
        without. A build may never load the code that reads them.
        """
        table, known = {}, _in_dotenvs(self.folder, root)
        for variable in self._variables():
            name = variable.name
            if _ALWAYS_SET.fullmatch(name) or (variable.has_fallback and name not in known):
                continue
            usual = known.get(name) or variable.default
            if is_url(usual) and conceivable_placeholder(name) == "{url}":
                table[name] = "{url}"
            elif (part := placeholder_for(name, prefixed=False)) and not _is_a_file(usual):
                table[name] = part
            elif variable.required and name not in known:
                table[name] = _dummy_value(variable, [self.folder, root])
        return table | dict.fromkeys(self._urls_of_tests(root), "{url}")

    def _urls_of_tests(self, root: Path) -> Iterator[str]:
        """A suite may have a variable of its own for the server on which it creates databases."""
        for module in self._read(p for p in files.walk(root, 4) if p.name == "conftest.py"):
            for variable in _lookups(module.tree, False):
                if _OF_A_SERVER.fullmatch(variable.name) and not variable.has_fallback:
                    yield variable.name

    def _variables(self) -> list[Variable]:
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
    may_not_run = isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.If | ast.Try)
    for child in ast.iter_child_nodes(node):
        yield from _lookups(child, at_import and not may_not_run)


def _fields(tree: ast.Module) -> Iterator[Variable]:
    """The fields of pydantic settings classes."""
    for node in ast.walk(tree):
        if not isinstance(node, ast.ClassDef) or "BaseSettings" not in map(last_name, node.bases):
            continue
        found = re.search(r"env_prefix\W+(\w+)['\"]", ast.unparse(node))
        prefix = found[1] if found else ""
        for field in node.body:
            if isinstance(field, ast.AnnAssign) and ast.unparse(field.target)[0] != "_":
                value = ast.unparse(field.value) if field.value else ""
                alias = re.search(r"\b(?:validation_alias|alias|env)='(\w+)'", value)
                name = alias[1] if alias else prefix + ast.unparse(field.target)
                no_default = re.match(r"Field\((\.\.\.|\)|\w+=)", value) and "default" not in value
                required, annotation = not value or bool(no_default), ast.unparse(field.annotation)
                yield Variable(name.upper(), required, annotation, default=_text(field.value))


def _is_a_file(value: str) -> bool:
    return "://" not in value and bool(re.search(r"/|\.(db|sqlite3?|mmdb)$", value))


def _dummy_value(variable: Variable, folders: list[Path]) -> str:
    fitting = (value for kind, value in _BY_TYPE.items() if re.search(kind, variable.annotation))
    return dummy_values(variable.name, next(fitting, ""), folders)[0]


def _in_dotenvs(folder: Path, root: Path) -> dict[str, str]:
    """From the project's folder up to the top of its repository."""
    found: dict[str, str] = {}
    for each in in_repository(folder) or [folder, root, root.parent]:
        with suppress(SettingsError):
            found = read_dotenv(each / ".env") | found
    return found
