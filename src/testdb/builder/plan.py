"""Which source builds the schema, and in which interpreter."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from testdb import exports
from testdb.errors import SettingsError
from testdb.fingerprint.interpreter import Interpreter, find_python
from testdb.fingerprint.manifest import Inputs
from testdb.project import Project
from testdb.runner.tracing import digests
from testdb.settings import Settings
from testdb.sources import finding
from testdb.sources.base import Source
from testdb.state import Checkout

# Raise it when testdb itself starts to build a different schema from the same inputs.
_BUILDER_VERSION = "1"
_SHAPING = (
    *("alembic_x", "flask_app", "metadata", "imports", "sql", "command", "watch"),
    *("extensions", "before", "after", "role", "postgres", "env"),
)


# Worth importing before the project's own code, wherever there are models.
_SQLALCHEMY = (
    "sqlalchemy.orm",
    "sqlalchemy.dialects.postgresql",
    "_testdb.runner.sqlalchemy.models",
)


@dataclass(frozen=True)
class Plan:
    settings: Settings
    checkout: Checkout
    source: Source
    tests_use_models: bool = False  # and not this source

    @classmethod
    def make(cls, settings: Settings, checkout: Checkout, arguments: Sequence[str] = ()) -> "Plan":
        """`arguments` are the test runner's."""
        return cls(settings, checkout, finding.for_tests(checkout.root, settings, arguments))

    def for_migrations(self) -> "Plan":
        source = finding.as_deployed(self.root, self.settings, self.source)
        is_another = source.about.name != self.source.about.name
        return replace(self, source=source, tests_use_models=is_another)

    @property
    def uses_sqlalchemy(self) -> bool:
        return "sqlalchemy" in self.source.about.libraries or bool(self.settings.metadata)

    @property
    def preload(self) -> list[str]:
        return [*(_SQLALCHEMY if self.uses_sqlalchemy else ()), *self.source.about.preload]

    @property
    def root(self) -> Path:
        return self.checkout.root

    @property
    def folder(self) -> Path:
        """Where the project's code runs."""
        return self.source.about.folder

    @property
    def sources(self) -> Path:
        """Where builds keep the project's modules as they read them."""
        return self.checkout.folder / "sources"

    @cached_property
    def interpreter(self) -> Interpreter:
        program = find_python(self.root, self.folder, self.settings.python)
        return Interpreter.inspect(program, self.checkout)

    def import_path(self) -> tuple[list[str], list[str]]:
        """What goes before the interpreter's own path, and what after it.

        This checkout's code must win over an installed copy. But loose modules in `src`, such as
        a redis.py that the project imports as `src.redis`, must not hide a library.
        """
        source = self.folder / "src"
        holds_packages = source.is_dir() and not any(source.glob("*.py"))
        first = [self.folder, source] if holds_packages else [self.folder]
        others = (source, *self.source.about.import_roots, self.root, self.root / "src")
        last = [folder for folder in others if folder not in first and folder.is_dir()]
        return list(map(str, first)), list(map(str, dict.fromkeys(last)))

    def check(self) -> None:
        """Raise if a build is sure to fail, without running anything."""
        if "sqlalchemy" in self.source.about.libraries:
            version = self.interpreter.version_of("sqlalchemy")
            if version.startswith(("0.", "1.0.", "1.1.", "1.2.", "1.3.")):
                raise SettingsError(
                    f"the project has SQLAlchemy {version}, and this source needs 1.4 or later",
                    'Upgrade it, or have Alembic run by itself: command = "alembic upgrade head"',
                )

    def has_plugin(self) -> bool:
        """Whether `pytest` finds the database by itself, in a project that has pytest at all."""
        uses_pytest = self.interpreter.has("pytest") and Project(self.root).test_command == "pytest"
        return self.interpreter.has("testdb-cli") or not (
            self.source.about.libraries or uses_pytest
        )

    def inputs(self, server: dict[str, str], exact: bool = False) -> Inputs:
        """A fresh look at the project's files, on a server with these facts.

        With `exact`, every edit counts.
        """
        values = {name: getattr(self.settings, name) for name in _SHAPING}
        values["source"] = [self.source.about.name, _BUILDER_VERSION]
        if self.settings.switch_role:  # only then, so that earlier templates still match
            values["switch_role"] = self.settings.switch_role
        values["python"] = self.interpreter.version
        values |= {"alembic": None, **self.source.about.facts}
        facts = {
            f"setting:{name}": digests.of_text(json.dumps(value, sort_keys=True))[:8]
            for name, value in values.items()
        }
        facts |= {f"server:{name}": value for name, value in server.items()}
        table = self.settings.env.items()
        fixed = {name: None if exports.PLACEHOLDER.search(text) else text for name, text in table}
        fixed |= dict.fromkeys(self.source.about.ignored_variables)
        sources = None if exact or not self.settings.incremental else self.sources
        return Inputs(self.root, self.interpreter, facts, fixed, sources, self.source.about.asked)
