"""Finds the template that matches this process, whose settings are the truth."""

from __future__ import annotations

import base64
import functools
import os
import pickle
import sys
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from ..guard import django_settings, policy
from ..guard.places import name_beside
from ..runner import context
from ..runner.django import receivers, shape
from ..runner.django.shape import LOADING, Shape, Values, Wanted
from .keepers import Keeper

_MOST_BUILDS = 4  # with the values of the tests, a build may read settings that it did not before
# Their values at the two moments are not alike in any case.
_LEFT_TO_THE_BUILD = (
    *(":INSTALLED_APPS", ":DATABASES"),
    *(":DEBUG", ":ALLOWED_HOSTS", ":EMAIL_BACKEND", ":MAILERS"),  # by `setup_test_environment`
)


class _Loaded(NamedTuple):
    module: str
    values: Values
    path: list[str]


@functools.cache
def as_loaded() -> _Loaded:
    """Called as `django.setup()` begins."""
    assert policy.current
    module, root = shape.settings_module(), policy.current.root
    usual = {os.curdir, os.path.relpath(policy.current.folder, root)}
    folders = filter(context.is_projects, map(os.path.abspath, sys.path))
    inside = [os.path.relpath(each, root) for each in folders if each.startswith(root + os.sep)]
    path = {*inside, shape.folder_of(module) or os.curdir} - usual
    return _Loaded(module, shape.loading(), sorted(path))


def supply(keeper: Keeper, connection: Any, keepdb: bool) -> Shape | None:
    """Has the keeper put the right template in place. With None, the database is empty."""
    tests = _Tests(connection)
    answer = keeper.choose({})
    tried: list[Wanted] = []
    while True:
        wanted, built = Wanted(**answer["wanted"]), answer["shape"] and Shape(**answer["shape"])
        differing = tests.differences(wanted, built) if built else []
        if built and not differing:
            _accept(keeper, replace(wanted, runner=tests.runner), "", keepdb)
            return built
        tried.append(wanted)
        better, names = tests.request(wanted, built), ", ".join(differing)
        if len(tried) > _MOST_BUILDS or any(_is_same(better, each) for each in tried):
            reason = answer.get("failure") or f"a build cannot take on their {names}"
            _accept(keeper, replace(better, is_empty=True), reason, keepdb)
            return None
        reason = f"the tests differ from the template in {names}" if built else ""
        answer = keeper.choose({"wanted": asdict(better), "reason": reason})
        if built and answer["shape"] and tests.is_built_alike(built):
            answer["wanted"]["varying"] += tests.varying(built, Shape(**answer["shape"]))


def _is_same(one: Wanted, other: Wanted) -> bool:
    return (one.module, one.runner, one.digest) == (other.module, other.runner, other.digest)


def _accept(keeper: Keeper, wanted: Wanted, reason: str, keepdb: bool) -> None:
    rules = policy.current
    assert rules
    file = getattr(sys.modules.get(as_loaded().module), "__file__", None) or rules.root
    question = {"accept": True, "wanted": asdict(wanted), "reason": reason, "keep": keepdb}
    answer = keeper.choose({**question, "file": file})
    # Other settings may name other databases.
    development = [] if rules.mode == policy.OFF else answer["development"]
    earlier = {each.name: each.development for each in rules.further}
    further = [
        policy.Further(
            name, name_beside(rules.database, name), earlier.get(name, []) + urls, shares
        )
        for name, (urls, shares) in answer["routes"].items()
    ]
    known = list(dict.fromkeys([*rules.development, *development]))
    policy.current = rules._replace(development=known, further=further)
    os.environ[policy.VARIABLE] = policy.current.as_json()


class _Tests:
    """This process, at the moment when Django would create the database."""

    def __init__(self, connection: Any) -> None:
        self._loaded = as_loaded()
        self._values = self._loaded.values | shape.migrating(connection)
        self._migrates = shape.migration_modules(connection) is not None
        self._receivers = receivers.connected()
        self.runner = shape.PYTEST if "_pytest.main" in sys.modules else shape.OTHER
        if sys.argv[1:2] == ["test"] and "pytest" not in sys.argv[0].rpartition(os.sep)[2]:
            self.runner = self.runner if "PYTEST_CURRENT_TEST" in os.environ else shape.MANAGE_PY

    def is_built_alike(self, built: Shape) -> bool:
        return built.module == self._loaded.module and built.runner in (None, self.runner)

    def differences(self, wanted: Wanted, built: Shape) -> list[str]:
        """In words. A further `post_migrate` receiver is none, since it can be called here."""
        if built.module != self._loaded.module:
            return [f"their settings, {self._loaded.module}"]
        if not self.is_built_alike(built):
            return [f"their runner, {self.runner}"]
        keys = [key for key in self._unlike(built.values) if key not in wanted.varying]
        names = [key.rpartition(":")[2] for key in keys]
        gone = [name for name in built.receivers if name not in self._receivers]
        for signal, _, function in map(str.split, [*gone, *self._early_beside(built.receivers)]):
            names.append(f"{signal} receiver {function}")
        return list(dict.fromkeys(names))

    def request(self, earlier: Wanted, built: Shape | None) -> Wanted:
        """One that should do better than the earlier one, which gave `built` unless it failed."""
        module, _, path = self._loaded
        keys = self._configured() if module == shape.CONFIGURED else []
        own, varying = [], []
        if built and self.is_built_alike(built):
            own, varying = built.own_receivers, earlier.varying
            keys += [key for key in self._unlike(built.unaided) if key not in varying]
        elif not built and module != shape.CONFIGURED:
            keys += self._changed_since_loading()
        if not self._migrates:
            keys = [key for key in keys if not key.endswith(":MIGRATION_MODULES")]
        values = {key: [shape.digest(self._values, key), self._pickled(key)] for key in keys}
        connect = {
            name: [folder, *self._receivers[name].apps]
            for name in self._early_beside(own)
            if not receivers.is_djangos(name) and (folder := self._folder_of(name))
        }
        gone = [name for name in own if name not in self._receivers]
        return Wanted(module, self.runner, self._migrates, path, values, varying, connect, gone)

    def varying(self, first: Shape, second: Shape) -> list[str]:
        """Such as a random key or a temporary folder. It counts only if a migration reads it."""
        unlike = [key for key in self._unlike(second.unaided) if key.startswith(LOADING)]
        return [k for k in unlike if first.unaided.get(k, second.unaided[k]) != second.unaided[k]]

    def _unlike(self, digests: dict[str, str]) -> list[str]:
        return [key for key, digest in digests.items() if shape.digest(self._values, key) != digest]

    def _early_beside(self, known: list[str]) -> list[str]:
        return [n for n in self._receivers if n.startswith(receivers.PRE) and n not in known]

    def _configured(self) -> list[str]:
        from django.conf import global_settings

        start = f"{LOADING}:setting:"
        defaults = {start + name: value for name, value in vars(global_settings).items()}
        keys = [key for key in self._values if key.startswith(start)]
        return [k for k in keys if shape.digest(defaults, k) != shape.digest(self._values, k)]

    def _changed_since_loading(self) -> list[str]:
        """For want of a build that tells which of them matter."""
        start, values = f"{shape.MIGRATING}:setting:", self._values
        return [
            key
            for key in values
            if key.startswith(start) and not key.endswith(_LEFT_TO_THE_BUILD)
            if shape.digest(values, key)
            != shape.digest(values, key.replace(shape.MIGRATING, LOADING))
        ]

    def _pickled(self, key: str) -> str:
        value = self._values.get(key, shape.UNSET)
        if key == f"{LOADING}:setting:DATABASES":
            value = {alias: _without_secrets(each) for alias, each in value.items()}
        with suppress(Exception):
            return base64.b64encode(pickle.dumps(value, protocol=4)).decode()
        return ""

    def _folder_of(self, name: str) -> str | None:
        """Of a receiver that a build can import."""
        _, module, path = name.split()
        with suppress(KeyError, AttributeError):
            found = functools.reduce(getattr, path.split("."), sys.modules[module])
            if found == self._receivers[name].function:
                return shape.folder_of(module)
        return None


def _without_secrets(database: dict[str, Any]) -> dict[str, Any]:
    """The request is remembered, and testdb's own address is another by the next build."""
    assert policy.current
    is_testdbs = database.get("NAME") == policy.current.database
    dropped = ("PASSWORD", *(("NAME", "HOST", "PORT", "USER") if is_testdbs else ()))
    kept = {key: value for key, value in database.items() if key not in dropped}
    if "NAME" in database and (further := django_settings.further_name(database)):
        kept.update(NAME=name_beside(policy.NOT_STARTED, further), HOST="", PORT="", USER="")
    return kept
