"""Makes a build's process like the one that runs the tests, and notes what shaped the database."""

from __future__ import annotations

import base64
import functools
import importlib
import json
import os
import pickle
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

from ...guard import policy
from ...guard.patching import patch
from .. import context
from ..tracing import digests, reads, usage
from . import describing, pytest_variables, receivers, shape
from .shape import LOADING, MIGRATING, Shape, Values, Wanted

# Reads of these cannot be watched, so the text has to tell.
_ASKS_FOR_THE_RUNNER = re.compile(
    rb"(?<!execute_from_command_line\(sys\.)\bargv\b|\bsys\.modules\b|\bPYTEST_"
)
# The database has a key of its own, and Django makes the cache's tables again in any case.
_NOT_COMPARED = ("setting:DATABASES", "setting:CACHES", "variable:DJANGO_SETTINGS_MODULE")
# Django's own reads count only while it migrates, so those that it makes earlier are listed.
_OF_MODELS = (
    *("INSTALLED_APPS", "AUTH_USER_MODEL", "DEFAULT_AUTO_FIELD"),
    *("DEFAULT_TABLESPACE", "DEFAULT_INDEX_TABLESPACE"),
)
_OF_MIGRATING = ("INSTALLED_APPS", "MIGRATION_MODULES", "DATABASE_ROUTERS", "TIME_ZONE", "USE_TZ")


class Imitation:
    def __init__(self, wanted: Wanted, manage_py: str) -> None:
        self.wanted, self._manage_py = wanted, manage_py
        self._module = ""
        self._unaided: Values = {}
        self._values: Values = {}
        self._read: set[str] = set()
        self._own_receivers: list[str] = []
        patch("django:setup", self._setting_up)

    def before_manage_py(self) -> None:
        root = context.build().root
        sys.path += [os.path.normpath(os.path.join(root, each)) for each in self.wanted.path]
        if self.wanted.runner == shape.MANAGE_PY:
            sys.argv[1:] = ["test"]
        if self.wanted.runner == shape.PYTEST:
            with suppress(ImportError), reads.paused():
                os.environ["PYTEST_VERSION"] = importlib.import_module("pytest").__version__
            with suppress(Exception):  # pytest itself says what is wrong with its config
                pytest_variables.take_on(self._manage_py)
        if self.wanted.module == shape.CONFIGURED:
            from django.conf import settings

            settings.configure(**self._asked(LOADING, "setting"))

    def after_manage_py(self) -> None:
        if self.wanted.runner == shape.PYTEST:
            sys.argv[:] = [os.path.join(os.path.dirname(sys.executable), "pytest")]

    def _setting_up(self, original: Any) -> Any:
        def setup(*arguments: Any, **keywords: Any) -> None:
            if not self._module:
                self._take_on_before_loading()
            original(*arguments, **keywords)

        return setup

    def _take_on_before_loading(self) -> None:
        """The variables are set before the settings read them, and after a .env file has."""
        from django.conf import settings

        before = {name: os.environ.get(name, shape.UNSET) for name in self._asked(LOADING)}
        _set_variables(asked := self._asked(LOADING))
        self._module, self._unaided = shape.settings_module(), shape.loading()
        for name, text in before.items():
            if self._unaided.get(key := f"{LOADING}:variable:{name}", shape.UNSET) == asked[name]:
                self._unaided[key] = text
        _set_variables(asked)
        for name, value in self._asked(LOADING, "setting").items():
            if value is not shape.UNSET:
                setattr(settings, name, value)
            elif hasattr(settings, name):
                delattr(settings, name)
        self._values = shape.loading()

    @contextmanager
    def migrating(self, connection: Any) -> Iterator[None]:
        """Around the command `migrate`, as `create_test_db` calls it."""
        from django.test.utils import setup_test_environment

        self._note_reads(LOADING, {*describing.named_settings, *_OF_MODELS})
        with suppress(RuntimeError):  # it has been called already
            setup_test_environment(debug=False)
        if self.wanted.runner == shape.PYTEST:
            os.environ["PYTEST_CURRENT_TEST"] = "testdb (setup)"
        self._unaided |= shape.migrating(connection)
        self._take_on_before_migrating(connection)
        self._values |= shape.migrating(connection)
        self._own_receivers = list(receivers.connected())
        for name, (folder, *labels) in self.wanted.connect.items():
            if name not in self._own_receivers:
                _connect(name, folder, labels)
        left_out = self.wanted.disconnect
        usage.everything.clear()
        with receivers.replaced(lambda name, function: None if name in left_out else function):
            called = list(receivers.connected())
            yield
        read = {name for kind, name in usage.everything if kind == "django setting"}
        self._note_reads(MIGRATING, {*read, *_OF_MIGRATING})
        self._note_shape(called)

    def _take_on_before_migrating(self, connection: Any) -> None:
        from django.apps import apps
        from django.conf import settings
        from django.test.utils import override_settings

        _set_variables(self._asked(MIGRATING))
        asked = self._asked(MIGRATING, "setting")
        if "DATABASES" in asked:
            connection.close()
            connection.settings_dict.update(asked.pop("DATABASES"))
            for name in ("timezone", "timezone_name"):
                vars(connection).pop(name, None)
        modules = asked.pop("MIGRATION_MODULES", shape.migration_modules(connection))
        connection.settings_dict["TEST"]["MIGRATE"] = True  # `modules` stands for it
        override_settings(**{k: v for k, v in asked.items() if v is not shape.UNSET}).enable()
        for name in (name for name, value in asked.items() if value is shape.UNSET):
            delattr(settings, name)
        if modules is None or not self.wanted.migrates:
            modules = {config.label: None for config in apps.get_app_configs()}
        settings.MIGRATION_MODULES = modules

    def _asked(self, moment: str, kind: str = "variable") -> dict[str, Any]:
        """One that cannot be had here is left out, which the tests then see in the `Shape`."""
        found, start = {}, f"{moment}:{kind}:"
        for key, (_, pickled) in self.wanted.values.items():
            if key.startswith(start) and key not in self.wanted.varying:
                with suppress(Exception):
                    found[key[len(start) :]] = pickle.loads(base64.b64decode(pickled))
        return found

    def _note_reads(self, moment: str, settings: set[str]) -> None:
        variables = {name for kind, name in usage.everything if kind == "environ"}
        names = [f"variable:{name}" for name in variables if not digests.VOLATILE.fullmatch(name)]
        names += [f"setting:{name}" for name in settings]
        self._read |= {f"{moment}:{name}" for name in names if name not in _NOT_COMPARED}

    def _note_shape(self, called: list[str]) -> None:
        keys = sorted({*self._read, f"{MIGRATING}:setting:DATABASES"})
        with reads.paused():
            values = {key: shape.digest(self._values, key) for key in keys}
            unaided = {key: shape.digest(self._unaided, key) for key in keys}
        if runner := self.runner_if_it_shows():
            policy.note("asked", shape.RUNNER)
        built = Shape(self._module, runner, values, unaided, called, self._own_receivers)
        policy.note("note", shape.NOTE, json.dumps(asdict(built)))

    def runner_if_it_shows(self) -> str | None:
        """Where no code of the project's could tell, one template serves every runner."""
        with reads.paused():
            modules = [vars(m) for m in list(sys.modules.values()) if type(m) is type(sys)]
            files = {self._manage_py, *(str(each.get("__file__") or "<") for each in modules)}
            for path in filter(context.is_projects, files):
                with suppress(OSError), open(path, "rb") as file:
                    if _ASKS_FOR_THE_RUNNER.search(file.read()):
                        return self.wanted.runner
        return None


def _set_variables(variables: dict[str, Any]) -> None:
    for name, text in variables.items():
        if text is shape.UNSET:
            os.environ.pop(name, None)
        else:
            os.environ[name] = text


def _connect(name: str, folder: str, labels: list[str]) -> None:
    """One that is gone by now is left out."""
    from django.apps import apps
    from django.db.models.signals import pre_migrate

    _, module, path = name.split()
    sys.path.append(os.path.normpath(os.path.join(context.build().root, folder)))
    with suppress(ImportError, AttributeError):
        function = functools.reduce(getattr, path.split("."), importlib.import_module(module))
        if name not in receivers.connected():  # as it may be by the import
            for config in (each for each in apps.get_app_configs() if each.label in labels):
                pre_migrate.connect(function, sender=config)
