"""Which source builds the schema, and in which interpreter."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from testdb import exports
from testdb.builder.layout import Found, Layout
from testdb.fingerprint.interpreter import Interpreter, find_python
from testdb.fingerprint.manifest import Inputs
from testdb.project import Project
from testdb.runner.tracing import digests
from testdb.settings import Settings
from testdb.settings.values import SOURCE_NAMES
from testdb.sources import finding
from testdb.sources.base import Source
from testdb.state import Checkout

# Raise it when testdb itself starts to build a different schema from the same inputs.
_BUILDER_VERSION = "1"
SORTING = "`redirect` or `leave_alone`"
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
    layout: Layout
    further: str = ""  # the database's name, unless it is the main one
    tests_use_models: bool = False  # and not this source
    # For a build: where the set's other databases lead, and which of them it migrates too.
    beside: Mapping[str, str] = field(default_factory=dict)
    along: Collection[str] = ()

    @classmethod
    def make(cls, settings: Settings, checkout: Checkout, arguments: Sequence[str] = ()) -> "Plan":
        """`arguments` are the test runner's."""
        source = finding.for_tests(checkout.root, settings, arguments)
        return cls(settings, checkout, source, Layout(settings))

    def of(self, further: str) -> "Plan":
        """From the main database's plan, that of a further one."""
        settings = self.layout.settings_of(further)
        if self.layout.has_source(further):
            source = finding.for_further(self.root, settings, further)
        else:
            source = finding.for_shared(self.root, settings, self.source)
        return Plan(settings, self.checkout.for_further(further), source, self.layout, further)

    def elsewhere(self, settings: Settings, checkout: Checkout) -> "Plan":
        """For the same database of the set, as another commit builds it."""
        if self.has_main_source:
            source = finding.for_tests(checkout.root, settings)
        else:
            source = finding.for_further(checkout.root, settings, self.further)
        layout = self.layout if self.layout.further else Layout(settings)
        return Plan(settings, checkout, source, layout, self.further)

    def knowing(self, found: Found, build: str = "") -> "Plan":
        """Once the main source has shown its databases."""
        return replace(self, layout=Layout(self.layout.settings, found, build))

    @property
    def name(self) -> str:
        """Of its database, within the set."""
        return self.further or self.layout.main

    @property
    def has_main_source(self) -> bool:
        return not self.layout.has_source(self.further)

    def for_migrations(self) -> "Plan":
        source = finding.as_deployed(self.root, self.settings, self.source, self.has_main_source)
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
        a redis.py that the project imports as `src.redis`, must not hide a library. Nor must
        those of a package that holds the source's config.
        """
        source = self.folder / "src"
        holds_packages = source.is_dir() and not any(source.glob("*.py"))
        first = [self.folder, source] if holds_packages else [self.folder]
        is_a_package = self.folder != self.root and (self.folder / "__init__.py").exists()
        if is_a_package and self.folder in self.source.about.import_roots:
            first = []
        others = (source, *self.source.about.import_roots, self.root, self.root / "src")
        last = [folder for folder in others if folder not in first and folder.is_dir()]
        return list(map(str, first)), list(map(str, dict.fromkeys(last)))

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
        if self.settings.databases or self.further:
            values["databases"] = self._rest_of_the_set()
        values["python"] = self.interpreter.version
        values |= {"alembic": None, **self.source.about.facts}
        facts = {
            f"setting:{name}": digests.of_text(json.dumps(value, sort_keys=True))[:8]
            for name, value in values.items()
        }
        facts |= {f"server:{name}": value for name, value in server.items()}
        table = self.layout.env.items()
        fixed = {name: None if exports.PLACEHOLDER.search(text) else text for name, text in table}
        fixed |= dict.fromkeys(self.source.about.ignored_variables)
        sources = None if exact or not self.settings.incremental else self.sources
        # These decide which aliases are testdb's, so only a build that has met several notes them.
        sorting = json.dumps([self.layout.settings.redirect, self.settings.leave_alone])
        asked = {**self.source.about.asked, SORTING: digests.of_text(sorting)[:8]}
        return Inputs(self.root, self.interpreter, facts, fixed, sources, asked)

    def _rest_of_the_set(self) -> list[object]:
        """Of a database with a source of its own, another's build only sees how to reach it."""
        layout, tables = self.layout, {}
        for name, table in self.settings.databases.items():
            is_whole = self.has_main_source and table.keys() & SOURCE_NAMES <= {"metadata"}
            tables[name] = table if is_whole else [table.get("env"), table.get("redirect")]
        is_found = self.further and self.has_main_source
        return [self.further, layout.build if is_found else "", layout.settings.env, tables]
