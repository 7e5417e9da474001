"""Records which of the project's functions run, by a call that is compiled into each of them.

That works alike on every Python. It also passes over the project's .pyc files, which count as
current after an edit that keeps a file's size and second.
"""

from __future__ import annotations

import ast
import builtins
import importlib.util
import marshal
import os
import sys
import zlib
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any

from ...guard import policy
from ...guard.patching import patch
from .. import context
from . import digests, reads, syntax, usage

# Names a folder for compiled code, and for the sources that a later edit is compared with.
VARIABLE = "_TESTDB_SOURCES"
SEPARATOR = "::"  # between a file and a function in it
_MARK = "__testdb_ran__"

modules: dict[str, ModuleType] = {}  # by file, since Alembic's are not in sys.modules
sources: dict[str, bytes] = {}  # as they were compiled


def install() -> None:
    setattr(builtins, _MARK, _ran)
    patch("importlib.machinery:SourceFileLoader.get_code", _marking)
    patch("importlib.machinery:SourceFileLoader.exec_module", _importing)
    patch("inspect:findsource", _reading_as_text)


def name_of(code: CodeType) -> str:
    """The file and name of one of the project's functions. Nothing for a lambda."""
    if _MARK not in code.co_names:
        return ""
    start = os.path.abspath(code.co_filename) + SEPARATOR
    return next((c for c in code.co_consts if isinstance(c, str) and c.startswith(start)), "")


def _ran(function: str) -> None:
    if usage.is_new("function", function):
        usage.add("function", function)
        with reads.paused():
            policy.note("ran", *function.rsplit(SEPARATOR, 1))


def _marking(original: Any) -> Any:
    def get_code(self: Any, name: str) -> Any:
        if not context.is_projects(self.path):
            return original(self, name)
        path = os.path.abspath(self.path)
        with reads.paused():
            source = sources[path] = self.get_data(path)
            policy.note("code", path, digests.of_bytes(source))
            return _compiled(path, self.path, source)

    return get_code


def _compiled(path: str, as_given: str, source: bytes) -> CodeType:
    folder, digest = os.environ.get(VARIABLE), digests.of_bytes(source)
    name = digests.of_text(
        repr([path, as_given, digest, importlib.util.MAGIC_NUMBER, sys.flags.optimize])
    )
    if folder:
        with suppress(OSError, EOFError, ValueError):
            for each in (name, digest):
                os.utime(os.path.join(folder, each))  # or they would be pruned
            with open(os.path.join(folder, name), "rb") as file:
                return marshal.loads(file.read())  # type: ignore[no-any-return]
    tree = compile(source, as_given, "exec", ast.PyCF_ONLY_AST, dont_inherit=True)
    assert isinstance(tree, ast.Module)
    for function_name, function in syntax.functions(tree).items():
        place: dict[str, Any] = {"lineno": function.lineno, "col_offset": 0}
        argument = ast.Constant(f"{path}{SEPARATOR}{function_name}", **place)
        call = ast.Call(ast.Name(_MARK, ast.Load(), **place), [argument], [], **place)
        function.body.insert(syntax.docstring_length(function), ast.Expr(call, **place))
    code = compile(tree, as_given, "exec", dont_inherit=True)
    if folder:
        _store(os.path.join(folder, digest), zlib.compress(source, 1))
        _store(os.path.join(folder, name), marshal.dumps(code))
    return code


def _store(path: str, content: bytes) -> None:
    with suppress(OSError):  # which only costs time later
        with open(f"{path}.{os.getpid()}", "wb") as file:
            file.write(content)
        os.replace(file.name, path)


def _importing(original: Any) -> Any:
    """What runs as a module is imported only makes its values, even in the middle of a step."""

    def exec_module(self: Any, module: ModuleType) -> None:
        if not context.is_projects(self.path):
            original(self, module)
            return
        path = os.path.abspath(self.path)
        modules[path] = module
        usage.add("import", module.__name__)
        with usage.collecting(usage.of_modules.setdefault(path, set())):
            original(self, module)

    return exec_module


def _reading_as_text(original: Any) -> Any:
    """It may answer from `linecache`, and then no file is opened."""
    import inspect

    def findsource(thing: Any) -> Any:
        with suppress(TypeError, OSError):
            reads.read_if_projects(inspect.getfile(thing))
        return original(thing)

    return findsource
