"""What shapes a Django test database, seen in the same way by a build and by a test process."""

from __future__ import annotations

import json
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from ...guard import django_settings, policy
from ...guard.drivers import without_address
from ..tracing import digests

PYTEST, MANAGE_PY, OTHER = "pytest", "manage.py test", "another runner"
CONFIGURED = "settings.configure()"  # in place of a module's name
# The two moments at which settings count: as the apps are loaded, and as they are migrated.
LOADING, MIGRATING = "loading", "migrating"
UNSET = ...
# What a build's manifest calls the request, the runner and the `Shape`.
REQUEST, RUNNER, NOTE = "what the tests ask for", "the test runner", "django"

Values = dict[str, Any]  # by "moment:setting:NAME" or "moment:variable:NAME"
_DEEPEST = 8


@dataclass(frozen=True)
class Wanted:
    """What the tests ask a build for."""

    module: str | None = None  # of the settings, unless manage.py chooses it
    runner: str = MANAGE_PY
    migrates: bool = True
    path: list[str] = field(default_factory=list)  # more folders to import from, in the project
    # Where the tests differ from what the settings give by themselves: a digest, and a pickle.
    values: dict[str, list[str]] = field(default_factory=dict)
    varying: list[str] = field(default_factory=list)  # values that differ in each process
    # The `pre_migrate` receivers that only the tests connect: their folders, and their apps.
    connect: dict[str, list[str]] = field(default_factory=dict)
    disconnect: list[str] = field(default_factory=list)
    is_empty: bool = False  # Django is to run the migrations itself

    @property
    def digest(self) -> str:
        """Without the module and the runner, which a manifest has by themselves."""
        values = {key: value[0] for key, value in self.values.items()}
        parts = [self.migrates, self.path, values, self.connect, self.disconnect]
        return digests.of_text(json.dumps(parts, sort_keys=True))[:8]


@dataclass(frozen=True)
class Shape:
    """What a template was built from."""

    module: str
    runner: str | None  # None if the project's code cannot tell
    values: dict[str, str]  # a digest of each that the build read
    unaided: dict[str, str]  # the same, before it took on the values of the tests
    receivers: list[str]  # of `pre_migrate` and `post_migrate`, that it called
    own_receivers: list[str]  # that the project connects without its tests


def settings_module() -> str:
    from django.conf import settings

    return str(settings.SETTINGS_MODULE or CONFIGURED)


def loading() -> Values:
    """Just before `django.setup()`."""
    return _values(LOADING, {})


def migrating(connection: Any) -> Values:
    """Just before `migrate`. Three settings count by their effect."""
    from django.apps import apps
    from django.db import connections

    further = {
        alias: [_session(own), own["TEST"]["MIGRATE"], own["TEST"].get("DEPENDENCIES")]
        for alias, own in connections.settings.items()
        if django_settings.further_name(own) and not own["TEST"]["MIRROR"]
    }
    effective = {
        "INSTALLED_APPS": [config.name for config in apps.get_app_configs()],
        "MIGRATION_MODULES": migration_modules(connection),
        "DATABASES": {
            **_session(connection.settings_dict),
            **({"further": further} if further else {}),
        },
    }
    return _values(MIGRATING, effective)


def _session(database: dict[str, Any]) -> dict[str, Any]:
    options = {k: v for k, v in without_address(database["OPTIONS"]).items() if k != "pool"}
    return {"OPTIONS": options, "TIME_ZONE": database["TIME_ZONE"]}


def migration_modules(connection: Any) -> dict[str, str | None] | None:
    """Those that the settings name. None if no app may have migrations."""
    from django.apps import apps
    from django.conf import settings

    labels, named = [each.label for each in apps.get_app_configs()], settings.MIGRATION_MODULES
    modules = {label: named[label] for label in labels if label in named}
    is_off = (
        modules == dict.fromkeys(labels) or connection.settings_dict["TEST"]["MIGRATE"] is False
    )
    return None if is_off else modules


def _values(moment: str, effective: dict[str, Any]) -> Values:
    from django.conf import settings

    settings.DEBUG  # noqa: B018  # loads them
    holder = settings._wrapped  # which gives no warning of deprecated ones
    found = {name: _copy(getattr(holder, name)) for name in dir(holder) if name.isupper()}
    values = {f"{moment}:setting:{name}": value for name, value in {**found, **effective}.items()}
    variables = {os.fsdecode(k): os.fsdecode(v) for k, v in vars(os.environ)["_data"].items()}
    return values | {f"{moment}:variable:{name}": text for name, text in variables.items()}


def _copy(value: Any, depth: int = _DEEPEST) -> Any:
    """So that a later change in place does not show."""
    if type(value) is dict and depth:
        return {key: _copy(each, depth - 1) for key, each in value.items()}
    if type(value) is list and depth:
        return [_copy(each, depth - 1) for each in value]
    return value


def digest(values: Values, key: str) -> str:
    """Short, since others on the server can read it and it may stand for a secret."""
    return digests.of_text(_spelled(values.get(key, UNSET), _DEEPEST))[:6]


def _spelled(value: Any, depth: int) -> str:
    """The same in each process, whichever test database and checkout it has."""
    kind, rules = type(value), policy.current
    assert rules
    if issubclass(kind, (str, int, os.PathLike)) and not issubclass(kind, Enum):
        text = str(value)
        names = (rules.database, *(each.database for each in rules.further))
        is_address = any(name in text for name in names) or text in (
            rules.password or None,
            str(rules.port),
        )
        return "address" if is_address else repr([kind.__name__, text.replace(rules.root, "")])
    if issubclass(kind, type) or kind.__name__ in ("function", "module"):
        return f"{getattr(value, '__module__', '')}.{value.__name__}"
    if not depth or kind.__module__ == "django.utils.functional":  # looking would wake a lazy one
        return kind.__name__
    if issubclass(kind, Mapping):
        return repr([_spelled(item, depth - 1) for item in value.items()])
    if issubclass(kind, (list, tuple, set, frozenset)):
        parts = [_spelled(each, depth - 1) for each in value]
        return repr(parts if issubclass(kind, (list, tuple)) else sorted(parts))
    if hasattr(value, "__dict__") and not issubclass(kind, Enum):
        public = {name: each for name, each in vars(value).items() if not name.startswith("_")}
        return kind.__name__ + _spelled(public, depth // 2)
    return re.sub(r" at 0x\w+", "", repr(value))


def folder_of(module: str) -> str | None:
    """The one on the path from which it was imported, relative to the project."""
    file = getattr(sys.modules.get(module), "__file__", None)
    if not file or module == "__main__" or not policy.current:
        return None
    steps = module.count(".") + 1 + (os.path.basename(file) == "__init__.py")
    return os.path.relpath(os.path.join(file, *[os.pardir] * steps), policy.current.root)
