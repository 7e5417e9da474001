"""Gathers the settings. Those that have not changed are not checked again."""

import difflib
import io
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from testdb import files
from testdb.errors import SettingsError
from testdb.progress import log
from testdb.project import Project
from testdb.settings.values import DRIFT_NAMES, NAMES, Settings
from testdb.state import Checkout

_NAMES = (
    *(name for name in NAMES if name not in ("drift", "databases")),
    *(f"drift_{name}" for name in DRIFT_NAMES),
)


def load(project: Project, flags: Mapping[str, Any] | None = None) -> Settings:
    dotenv = project.root / ".env"
    in_dotenv = read_dotenv(dotenv)
    if in_dotenv.get("TESTDB_HOME") and "TESTDB_HOME" not in os.environ:
        log.warning("TESTDB_HOME in %s has no effect: set it in the environment", dotenv)
    layers = {
        str(project.config_file): project.config(),
        str(dotenv): _from_variables(in_dotenv, str(dotenv)),
        "the TESTDB_* variables": _from_variables(os.environ, "the environment"),
        "the command line": {k: v for k, v in (flags or {}).items() if v is not None},
    }
    given = {origin: layer for origin, layer in layers.items() if layer != {}}
    settings = Settings()
    for layer, changes in zip(given.values(), _check(given, Checkout(project.root)), strict=True):
        settings = settings.overlaid(layer | changes)
    return settings


def _check(given: dict[str, Any], checkout: Checkout) -> list[dict[str, Any]]:
    """What checking changes in each layer. Only that is cached, and never a password."""
    key = {"changes": list(given.values())}
    changes: list[dict[str, Any]] | None = checkout.cached("settings", key) if given else []
    if changes is None:
        from testdb.settings import checking  # pydantic takes longer to import than all the rest

        changes = []
        for origin, layer in given.items():
            checked = checking.check(layer, origin)
            changes.append({k: v for k, v in checked.items() if repr(v) != repr(layer[k])})
        if checkout.folder.exists() and not re.search("(?i)@|password", str(changes)):
            checkout.cache("settings", key, changes)
    return changes


def read_dotenv(path: Path) -> dict[str, str]:
    """A .env file. It is the app's, so only what is wrong with testdb's own lines is an error."""
    if not path.is_file():
        return {}
    from dotenv.main import resolve_variables
    from dotenv.parser import parse_stream

    pairs = []
    for line in parse_stream(io.StringIO(files.read_text(path, errors="replace"))):
        text = line.original.string
        damaged = line.error or "\ufffd" in (line.value or "")
        if damaged and re.match(r"\s*(export\s+)?TESTDB_", text):
            number = line.original.line + text[: -len(text.lstrip())].count("\n")
            raise SettingsError(
                f"cannot read line {number} of {path}",
                "Write it as NAME=value, close its quotes, and save the file as UTF-8.",
            )
        if line.key:
            pairs.append((line.key, line.value))
    return {k: v for k, v in resolve_variables(pairs, override=False).items() if v is not None}


def _from_variables(variables: Mapping[str, str], origin: str) -> dict[str, Any]:
    layer: dict[str, Any] = {}
    for variable, value in variables.items():
        if not re.match("TESTDB_(?!URL_)", variable) or not value.strip():
            continue
        name = variable.removeprefix("TESTDB_").lower().replace("__", "_")
        if name in _NAMES and name.startswith("drift_"):
            layer.setdefault("drift", {})[name.removeprefix("drift_")] = value
        elif name in _NAMES:
            layer[name] = value
        elif near := difflib.get_close_matches(name, _NAMES, 1, cutoff=0.82):
            # Only a near miss is a typo: other programs use this prefix too.
            raise SettingsError(
                f"unknown setting {variable} in {origin}",
                f"Did you mean TESTDB_{near[0].upper()}?",
            )
    return layer
