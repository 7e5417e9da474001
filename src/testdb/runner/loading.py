"""Importing what the settings name: `module:object`, `file.py:object`, or a whole package."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import os
import sys
from contextlib import suppress
from types import ModuleType
from typing import Any

from ..guard import policy
from . import context
from .messages import handles
from .protocol import TryImports
from .tracing import digests

_NOT_MODELS = ("__init__", "__main__", "conftest", "tests", "migrations", "alembic", "setup")


def resolve(reference: str, setting: str) -> Any:
    name, _, attribute = reference.rpartition(":")
    if not name or not attribute:
        raise policy.AdviceError(
            f'"{reference}" in `{setting}` names no object', 'Write it as "module:name".'
        )
    found = module(name)
    try:
        return functools.reduce(getattr, attribute.split("."), found)
    except AttributeError:
        raise policy.AdviceError(
            f'{name} has no "{attribute}"', f"Correct the `{setting}` setting."
        ) from None


def module(name: str) -> ModuleType:
    if not name.endswith(".py"):
        return importlib.import_module(name)
    path = os.path.normpath(os.path.join(context.build().root, name))
    if not os.path.isfile(path):
        raise policy.AdviceError(f"{name} does not exist", "Paths start at the project's root.")
    # Under its real name if it has one: a second copy of a module declares its models twice.
    for folder in sorted(filter(None, sys.path), key=len, reverse=True):
        parts = path[len(folder) + 1 : -3].split(os.sep)
        if path.startswith(folder + os.sep) and all(part.isidentifier() for part in parts):
            try:
                spec = importlib.util.find_spec(".".join(parts))
            except ModuleNotFoundError:
                continue
            if spec and spec.origin == path:
                return importlib.import_module(spec.name)
    file: Any = importlib.util.spec_from_file_location(f"_testdb_{digests.of_text(path)}", path)
    sys.modules[file.name] = loaded = importlib.util.module_from_spec(file)
    file.loader.exec_module(loaded)
    return loaded


def import_all(name: str) -> None:
    """A module, or a package with all that is in it, even in folders with no __init__.py."""
    found = module(name)
    for folder in getattr(found, "__path__", []):
        for entry in sorted(digests.names_in(folder)):
            stem, suffix = os.path.splitext(entry)
            importable = suffix == ".py" or os.path.isdir(os.path.join(folder, entry))
            if importable and stem.isidentifier() and stem not in _NOT_MODELS:
                import_all(f"{name}.{stem}")


@handles(TryImports)
def try_imports(paths: list[str]) -> None:
    for path in paths:
        with suppress(Exception, SystemExit):
            module(path)
