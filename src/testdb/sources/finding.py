"""Chooses the project's source, from its settings or its files."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from testdb.errors import SettingsError
from testdb.project import Project
from testdb.settings import Settings
from testdb.sources import command, metadata
from testdb.sources.alembic import source as alembic
from testdb.sources.alembic.config import DEEPEST
from testdb.sources.base import Source
from testdb.sources.django import source as django
from testdb.sources.sql import source as sql

_MIGRATIONS = ("alembic", "sql", "command", "django")  # each is a setting too


def for_tests(root: Path, settings: Settings, arguments: Sequence[str] = ()) -> Source:
    """`arguments` are the test runner's, which may choose other settings."""
    named = _named(settings)
    if len(named) > 1 and not settings.source:
        raise SettingsError(
            f"several sources are set: {', '.join(named)}",
            f'Say which one builds the template, as in source = "{named[0]}".',
        )
    chosen = settings.source or next(iter(named), None)
    if source := _first([chosen] if chosen else None, root, settings, arguments):
        return source
    if chosen in (None, "alembic", "django"):
        raise no_source(root, try_init=not Project(root).config_file)
    raise SettingsError(f'source = "{chosen}", but `{chosen}` is not set', "Set it too.")


def for_further(root: Path, settings: Settings, name: str) -> Source:
    """Only what its table names, since whatever could be found is the main database's."""
    try:
        if settings.metadata and not _named(settings) and not settings.alembic_section:
            return metadata.alone(root, settings)
        if settings.source and not (_named(settings) or settings.alembic_section):
            source = settings.source
            raise SettingsError(f'source = "{source}", but `{source}` is not set', "Set it too.")
        return for_tests(root, replace(settings, databases={}))
    except SettingsError as error:
        raise SettingsError(f"{error.summary}, in [databases.{name}]", *error.details) from None


def for_shared(root: Path, settings: Settings, main: Source) -> Source:
    """For a further database that the main source builds. Only its models are its own."""
    if main.about.name in _MIGRATIONS:
        return main
    return for_tests(root, replace(settings, source="metadata"))


def as_deployed(root: Path, settings: Settings, for_tests: Source, search: bool = True) -> Source:
    """The migrations as production has them, even if tests are built from the models."""
    if not search and for_tests.about.name in _MIGRATIONS:
        return for_tests
    names = [for_tests.about.name, *_named(settings)]
    names += ["alembic", "command", "django", "sql"] if search or settings.alembic_section else []
    settings = settings if search else replace(settings, databases={})
    if source := _first([name for name in names if name in _MIGRATIONS], root, settings, None):
        return source
    raise SettingsError(
        "found no migrations to compare the models with",
        "Name them with the `alembic`, `sql` or `command` setting.",
    )


def _named(settings: Settings) -> list[str]:
    return [name for name in _MIGRATIONS if getattr(settings, name)]


def _first(
    names: list[str] | None, root: Path, settings: Settings, arguments: Sequence[str] | None
) -> Source | None:
    finders: dict[str, Callable[[], Source | None]] = {
        "alembic": lambda: alembic.find(root, settings),
        "command": lambda: command.find(root, settings),
        "django": lambda: django.find(root, settings, arguments),
        "metadata": lambda: metadata.find(root, settings),
        "sql": lambda: sql.find(root, settings),
    }
    return next(filter(None, (finders[name]() for name in names or finders)), None)


def no_source(root: Path, try_init: bool) -> SettingsError:
    return SettingsError(
        f"found nothing that builds a schema in {root}",
        "Looked for Alembic's config or env.py, Django's manage.py, SQL migrations and a dump,",
        f"there and up to {DEEPEST} folders below.",
        "Run `testdb init`, or name a source:" if try_init else "Name a source in the settings:",
        '  alembic = "backend/alembic.ini"',
        '  metadata = "app.models:Base"',
        '  sql = ["migrations/*.sql"]',
        '  command = "npx knex migrate:latest"',
    )
