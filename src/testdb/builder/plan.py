"""Which source builds the schema, and in which interpreter."""

import json
from collections.abc import Iterable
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
from testdb.sources.alembic import config
from testdb.sources.alembic.source import AlembicSource
from testdb.sources.base import Source
from testdb.sources.command import CommandSource
from testdb.sources.django.source import DjangoSource
from testdb.sources.metadata import MetadataSource
from testdb.sources.sql.source import SqlSource
from testdb.state import Checkout

# Raise it when testdb itself starts to build a different schema from the same inputs.
_BUILDER_VERSION = "1"
_SHAPING = (
    *("alembic_x", "flask_app", "metadata", "imports", "sql", "command", "watch"),
    *("extensions", "before", "after", "role", "postgres", "env"),
)


# In the order in which one is looked for, and in which `init` proposes one.
SOURCES: tuple[type[Source], ...] = (
    AlembicSource,
    CommandSource,
    DjangoSource,
    MetadataSource,
    SqlSource,
)
_BY_NAME = {source.name: source for source in SOURCES}
_MIGRATION_SETTINGS = ("alembic", "sql", "command", "django")


@dataclass(frozen=True)
class Plan:
    settings: Settings
    checkout: Checkout
    source: Source

    @classmethod
    def make(cls, settings: Settings, checkout: Checkout) -> "Plan":
        named = [name for name in _MIGRATION_SETTINGS if getattr(settings, name)]
        if len(named) > 1 and not settings.source:
            raise SettingsError(
                f"several sources are set: {', '.join(named)}",
                f'Say which one builds the template, as in source = "{named[0]}".',
            )
        chosen = settings.source or (named[0] if named else None)
        if source := _first([_BY_NAME[chosen]] if chosen else SOURCES, checkout.root, settings):
            return cls(settings, checkout, source)
        if chosen in (None, AlembicSource.name, DjangoSource.name):
            raise no_source(checkout.root, try_init=not Project(checkout.root).config_file)
        raise SettingsError(f'source = "{chosen}", but `{chosen}` is not set', "Set it too.")

    def for_migrations(self) -> "Plan":
        """The migrations, even if tests are built from the models."""
        if self.source.has_history:
            return replace(self, source=self.source.as_deployed())
        named = [_BY_NAME[name] for name in _MIGRATION_SETTINGS if getattr(self.settings, name)]
        others = [kind for kind in (*named, *SOURCES) if kind.has_history]
        if source := _first(others, self.root, self.settings):
            return replace(self, source=source)
        raise SettingsError(
            "found no migrations to compare the models with",
            "Name them with the `alembic`, `sql` or `command` setting.",
        )

    @property
    def root(self) -> Path:
        return self.checkout.root

    @property
    def folder(self) -> Path:
        """Where the project's code runs."""
        return self.source.folder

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
        others = (source, *self.source.import_roots, self.root, self.root / "src")
        last = [folder for folder in others if folder not in first and folder.is_dir()]
        return list(map(str, first)), list(map(str, dict.fromkeys(last)))

    def check(self) -> None:
        """Raise if a build is sure to fail, without running anything."""
        self.source.check()
        if "sqlalchemy" in self.source.libraries:
            version = self.interpreter.version_of("sqlalchemy")
            if version.startswith(("0.", "1.0.", "1.1.", "1.2.", "1.3.")):
                raise SettingsError(
                    f"the project has SQLAlchemy {version}, and this source needs 1.4 or later",
                    'Upgrade it, or have Alembic run by itself: command = "alembic upgrade head"',
                )

    def has_plugin(self) -> bool:
        """Whether `pytest` finds the database by itself, in a project that has pytest at all."""
        uses_pytest = self.interpreter.has("pytest") and Project(self.root).test_command == "pytest"
        return self.interpreter.has("testdb-cli") or not (self.source.libraries or uses_pytest)

    def inputs(self, server: dict[str, str]) -> Inputs:
        """A fresh look at the project's files, on a server with these facts."""
        values = {name: getattr(self.settings, name) for name in _SHAPING}
        values["source"] = [self.source.name, _BUILDER_VERSION]
        if self.settings.switch_role:  # only then, so that earlier templates still match
            values["switch_role"] = self.settings.switch_role
        values["python"] = self.interpreter.version
        alembic = self.source.alembic
        values["alembic"] = [alembic.location, alembic.config.section] if alembic else None
        values |= self.source.facts()
        facts = {
            f"setting:{name}": digests.of_text(json.dumps(value, sort_keys=True))[:8]
            for name, value in values.items()
        }
        facts |= {f"server:{name}": value for name, value in server.items()}
        table = self.settings.env.items()
        fixed = {name: None if exports.PLACEHOLDER.search(text) else text for name, text in table}
        fixed |= dict.fromkeys(self.source.own_variables())
        return Inputs(self.root, self.interpreter, facts, fixed)


def _first(kinds: Iterable[type[Source]], root: Path, settings: Settings) -> Source | None:
    return next(filter(None, (kind.find(root, settings) for kind in kinds)), None)


def no_source(root: Path, try_init: bool) -> SettingsError:
    return SettingsError(
        f"found nothing that builds a schema in {root}",
        "Looked for Alembic's config or env.py, Django's manage.py, SQL migrations and a dump,",
        f"there and up to {config.DEEPEST} folders below.",
        "Run `testdb init`, or name a source:" if try_init else "Name a source in the settings:",
        '  alembic = "backend/alembic.ini"',
        '  metadata = "app.models:Base"',
        '  sql = ["migrations/*.sql"]',
        '  command = "npx knex migrate:latest"',
    )
