"""Records which environment variables a build reads.

A read by the project's own code is certain. A read by a library counts if the project's files
mention the name. Once the environment has been copied, reads cannot be seen, so every name that
those files mention counts. The fingerprint works out the last two.
"""

from __future__ import annotations

import os
import sys
from types import FrameType
from typing import Any

from ...guard import policy
from ...guard.patching import patch
from .. import context
from . import usage
from .reads import is_paused, paused

_READS_VARIABLES = ("decouple", "environ", "environs", "starlette", "dynaconf", "envparse")
_PLUMBING = ("os", "collections.abc", "_collections_abc", "posixpath")
# These go through all variables, but what they take is known in other ways.
_ACCOUNTED_FOR = ("_testdb", "dotenv", "pydantic", "pydantic_settings", "subprocess")

unset_variables: list[str] = []  # that the project asked for, in order
# For each field of the latest settings classes, by name and by alias: its variable, and itself.
fields: dict[str, tuple[str, Any]] = {}


_copying: set[tuple[object, int]] = set()  # instructions that go through all of os.environ


def install() -> None:
    patch("os:_Environ.__iter__", _watching_copies)
    patch("os:_Environ.__getitem__", _watching_reads)
    for module in ("pydantic_settings.main", "pydantic.env_settings", "pydantic.v1.env_settings"):
        patch(f"{module}:BaseSettings.__init__", _watching_settings_classes)


def _watching_copies(original: Any) -> Any:
    def __iter__(self: Any) -> Any:
        if frame := _asker():
            _copying.add((frame.f_code, frame.f_lasti))
            _note_copy(frame)
        return original(self)

    return __iter__


def _watching_reads(original: Any) -> Any:
    def __getitem__(self: Any, name: Any) -> Any:
        direct = sys._getframe(1).f_code.co_name != "__iter__" and isinstance(name, (str, bytes))
        frame = _asker() if direct else None
        if frame and (frame.f_code, frame.f_lasti) not in _copying:
            with paused():
                _note_read(frame, os.fsdecode(name), is_set=name in self)
        return original(self, name)

    return __getitem__


def _asker() -> FrameType | None:
    """The code that is reading the environment, unless its reads do not matter."""
    frame: FrameType | None = sys._getframe(2)
    while frame and frame.f_globals.get("__name__") in _PLUMBING:
        frame = frame.f_back
    return None if not frame or is_paused() or _package(frame) in _ACCOUNTED_FOR else frame


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def _note_read(frame: FrameType, name: str, is_set: bool) -> None:
    if context.is_projects(frame.f_code.co_filename) or _package(frame) in _READS_VARIABLES:
        policy.note("variable", name)
        usage.add("environ", name)
        if not is_set:
            unset_variables.append(name)
    else:
        policy.note("variable if mentioned", name)
        usage.add("environ if mentioned", name)


def _note_copy(frame: FrameType) -> None:
    policy.note("copied environment", frame.f_code.co_filename)
    usage.add("copied", "")
    # Flask's `from_prefixed_env` and its like take every variable that starts with something.
    for name in ("prefix", "env_prefix", "env_"):
        prefix = frame.f_locals.get(name) if name in frame.f_code.co_varnames else None
        if prefix and isinstance(prefix, str):
            policy.note("variables", prefix.upper())
            usage.add("opaque", "")


def _watching_settings_classes(original: Any) -> Any:
    """pydantic copies all of the environment, so take the names from the fields."""

    def initialise(self: Any, /, *arguments: Any, **keywords: Any) -> None:
        config = _config_of(type(self), keywords)
        for name, variables in _variables_of(type(self), config).items():
            for variable in variables:
                policy.note("variable", variable)
                usage.add("environ", variable)
                if not config["case_sensitive"]:
                    policy.note("variable", variable.lower())
                    usage.add("environ", variable.lower())
                if config["env_nested_delimiter"]:
                    start = (variable + config["env_nested_delimiter"]).upper()
                    policy.note("variables", start)
                    usage.add("opaque", "")
                    _note_nested(start, name, _fields_of(type(self))[name])
            for key in (name, *variables):
                fields[key.lower()] = (variables[0], _fields_of(type(self))[name])
        original(self, *arguments, **keywords)

    return initialise


def _note_nested(start: str, name: str, field: Any) -> None:
    for inner, each in _fields_of(getattr(field, "annotation", None)).items():
        policy.note("variable", start + inner.upper())
        fields[f"{name}.{inner}".lower()] = (start + inner.upper(), each)


def _config_of(settings: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    """pydantic 2 keeps it in a dictionary, and 1 in a class. A call can override either."""
    config = {}
    for name in ("env_prefix", "case_sensitive", "env_nested_delimiter"):
        declared = getattr(settings, "model_config", {}).get(name)
        declared = declared or getattr(getattr(settings, "__config__", None), name, None)
        config[name] = keywords.get(f"_{name}") or declared or ""
    return config


def _fields_of(settings: Any) -> dict[str, Any]:
    declared = getattr(settings, "model_fields", None)
    return dict(getattr(settings, "__fields__", {}) if declared is None else declared)


def _variables_of(settings: Any, config: dict[str, Any]) -> dict[str, list[str]]:
    found = {}
    for name, field in _fields_of(settings).items():
        alias = getattr(field, "validation_alias", None)
        choices = [getattr(a, "path", [a])[0] for a in getattr(alias, "choices", [alias])]
        extra = getattr(getattr(field, "field_info", None), "extra", {})
        names = [*(a for a in choices if isinstance(a, str)), *extra.get("env_names", ())]
        names.append(config["env_prefix"] + name)
        found[name] = names if config["case_sensitive"] else [n.upper() for n in names]
    return found
