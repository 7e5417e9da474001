"""Which source builds the schema, and in which interpreter."""

import json
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from testdb import exports
from testdb.errors import SettingsError
from testdb.schema import discovery
from testdb.schema.discovery import Alembic
from testdb.schema.fingerprint import Inputs
from testdb.schema.interpreter import Interpreter, find_python
from testdb.schema.runner import digests
from testdb.settings import Settings
from testdb.state import Checkout

# Raise it when testdb itself starts to build a different schema from the same inputs.
_BUILDER_VERSION = "1"
_SHAPING = (
    *("alembic_x", "flask_app", "metadata", "imports", "sql", "command", "watch"),
    *("extensions", "before", "after", "role", "postgres", "env"),
)


@dataclass(frozen=True)
class Plan:
    settings: Settings
    checkout: Checkout
    source: str
    alembic: Alembic | None

    @classmethod
    def make(cls, settings: Settings, checkout: Checkout) -> "Plan":
        named = [name for name in ("alembic", "sql", "command") if getattr(settings, name)]
        if len(named) > 1 and not settings.source:
            raise SettingsError(
                f"several sources are set: {', '.join(named)}",
                f'Say which one builds the template, as in source = "{named[0]}".',
            )
        source = settings.source or (named[0] if named else None)
        alembic = None
        if source not in ("sql", "command"):
            alembic = discovery.find(checkout.root, settings.alembic, settings.alembic_section)
        if not alembic and (source == "alembic" or not (source or settings.metadata)):
            raise no_source(checkout.root, "Run `testdb init`, or name a source in the settings:")
        source = source or ("alembic" if alembic else "metadata")
        if not getattr(settings, source) and not alembic:
            raise SettingsError(f'source = "{source}", but `{source}` is not set', "Set it too.")
        return cls(settings, checkout, source, alembic)

    def for_migrations(self) -> "Plan":
        """The migrations, even if tests are built from the models."""
        if self.source != "metadata":
            return self
        others = [name for name in ("sql", "command") if getattr(self.settings, name)]
        if not others and not self.alembic:
            raise SettingsError(
                "found no migrations to compare the models with",
                "Name them with the `alembic`, `sql` or `command` setting.",
            )
        if others and not self.settings.alembic:
            return replace(self, source=others[0], alembic=None)
        return replace(self, source="alembic")

    @property
    def root(self) -> Path:
        return self.checkout.root

    @property
    def folder(self) -> Path:
        """Where the project's code runs."""
        return self.alembic.folder if self.alembic else self.root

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
        first = [self.folder, *[source] * holds_packages]
        last = [f for f in (source, self.root, self.root / "src") if f not in first and f.is_dir()]
        return list(map(str, first)), list(map(str, dict.fromkeys(last)))

    def describe(self) -> str:
        if self.alembic and self.source == "alembic":
            return f"Alembic ({os.path.relpath(self.alembic.location, self.root)})"
        if self.source == "metadata":
            return f"create_all ({', '.join(self.settings.metadata) or 'target_metadata'})"
        return f"SQL files ({', '.join(self.settings.sql)})" if self.source == "sql" else "command"

    def inputs(self, server: dict[str, str]) -> Inputs:
        """A fresh look at the project's files, on a server with these facts."""
        values = {name: getattr(self.settings, name) for name in _SHAPING}
        values["source"] = [self.source, _BUILDER_VERSION]
        values["python"] = self.interpreter.version
        values["alembic"] = self.alembic and [
            Path(os.path.relpath(self.alembic.location, self.root)).as_posix(),
            self.alembic.section,
        ]
        facts = {
            f"setting:{name}": digests.of_text(json.dumps(value, sort_keys=True))[:8]
            for name, value in values.items()
        }
        facts |= {f"server:{name}": value for name, value in server.items()}
        table = self.settings.env.items()
        fixed = {name: None if exports.PLACEHOLDER.search(text) else text for name, text in table}
        return Inputs(self.root, self.interpreter, facts, fixed)


def no_source(root: Path, advice: str) -> SettingsError:
    return SettingsError(
        f"found nothing that builds a schema in {root}",
        "Looked for alembic.ini, [tool.alembic] in pyproject.toml and a migrations folder",
        f"with env.py, there and up to {discovery.DEPTH} folders below.",
        advice,
        '  alembic = "backend/alembic.ini"',
        '  metadata = "app.models:Base"',
        '  sql = ["migrations/*.sql"]',
        '  command = "npx prisma migrate deploy"',
    )
