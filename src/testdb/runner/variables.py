"""Records which environment variables the project's own code reads."""

from __future__ import annotations

import functools
import os
import sys
from typing import Any

from . import context
from .patching import after_import
from .tracing import is_paused, paused

_READS_VARIABLES = ("decouple", "environ", "environs", "starlette", "dynaconf", "envparse")

unset_variables: list[str] = []  # that the project asked for, in order
field_variables: dict[str, str] = {}  # the variable behind each field of a settings class


def install() -> None:
    environ: Any = type(os.environ)
    get, iterate = environ.__getitem__, environ.__iter__
    copying: set[tuple[object, int]] = set()  # instructions that go through all of os.environ

    def asker() -> Any:
        plumbing = ("os", "collections.abc", "_collections_abc", "posixpath")
        frames = (f for f in context.callers() if f.f_globals.get("__name__") not in plumbing)
        return next(frames, None)

    def __iter__(self: Any) -> Any:
        if frame := asker():
            copying.add((frame.f_code, frame.f_lasti))
        return iterate(self)

    def __getitem__(self: Any, name: Any) -> Any:
        frame = sys._getframe(1)
        direct = not frame.f_code.co_filename.startswith(context.RUNNER)
        direct &= frame.f_code.co_name != "__iter__" and not is_paused()
        if direct and isinstance(name, str) and (frame := asker()):
            package = frame.f_globals.get("__name__", "").partition(".")[0]
            theirs = context.is_projects(frame.f_code.co_filename) or package in _READS_VARIABLES
            if theirs and (frame.f_code, frame.f_lasti) not in copying:
                with paused():
                    context.note("variable", name)
                    if name not in self:
                        unset_variables.append(name)
        return get(self, name)

    environ.__iter__, environ.__getitem__ = __iter__, __getitem__
    for module in ("pydantic_settings.main", "pydantic.env_settings"):
        after_import(module, _watch_settings_classes)


def _watch_settings_classes(module: Any) -> None:
    """pydantic copies all of the environment, so take the names from the fields."""
    original = getattr(module, "BaseSettings", None) and module.BaseSettings.__init__
    if not original:
        return

    @functools.wraps(original)
    def initialise(self: Any, /, *arguments: Any, **keywords: Any) -> None:
        for name, variables in _variables_of(type(self)).items():
            for variable in variables:
                context.note("variable", variable)
            field_variables[name.lower()] = variables[0]
        original(self, *arguments, **keywords)

    module.BaseSettings.__init__ = initialise


def _variables_of(settings: Any) -> dict[str, list[str]]:
    config = getattr(settings, "model_config", None) or vars(getattr(settings, "Config", object))
    fields = getattr(settings, "model_fields", None)
    found = {}
    for name, field in (getattr(settings, "__fields__", {}) if fields is None else fields).items():
        alias = getattr(field, "validation_alias", None)
        aliases = [a for a in getattr(alias, "choices", [alias]) if isinstance(a, str)]
        names = aliases or [config.get("env_prefix", "") + name]
        found[name] = names if config.get("case_sensitive") else [n.upper() for n in names]
    return found
