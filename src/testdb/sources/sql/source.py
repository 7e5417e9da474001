"""SQL files as a source: those that the settings name, or the project's one history or dump."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from testdb.errors import SettingsError
from testdb.progress import log
from testdb.runner.protocol import Failure
from testdb.settings import Settings
from testdb.sources import command
from testdb.sources.base import Source
from testdb.sources.sql import layouts, ordering

if TYPE_CHECKING:
    from testdb.builder.build import Build
    from testdb.onboarding.survey import Survey

_MOST_CHOICES = 12


@dataclass(frozen=True)
class SqlSource(Source):
    name = "sql"

    patterns: tuple[str, ...]

    @classmethod
    def find(cls, root: Path, settings: Settings) -> Self | None:
        if settings.sql:
            return cls(root, settings, settings.sql)
        found = layouts.migrations(root)
        if not found and not command.of_known_tool(root):  # beside which a dump is likely stale
            found = layouts.dumps(root)
        if len(found) > 1:
            raise SettingsError(
                "found several sets of SQL files",
                "Choose one in testdb.toml or [tool.testdb], or list several in their order:",
                *(f'  sql = ["{pattern}"]' for pattern in found[:_MOST_CHOICES]),
            )
        source = cls(root, settings, tuple(found)) if found else None
        if source and (programs := layouts.in_code(source.files())):
            raise SettingsError(
                f"the migrations in {found[0]} are not all SQL: there is {programs[0].name}",
                'Have their own tool run them: command = "...", with `watch` for its files.',
                f'Or build the SQL ones alone: sql = ["{found[0]}"]',
            )
        return source

    @classmethod
    def propose(cls, root: Path, settings: Settings, survey: "Survey") -> dict[str, Any] | None:
        found = cls.find(root, settings)
        return {"sql": list(found.patterns)} if found else None

    def describe(self) -> str:
        return f"SQL files ({', '.join(self.patterns)})"

    def facts(self) -> dict[str, Any]:
        return {"sql": self.patterns}

    def build(self, build: "Build", revision: str | None) -> None:
        scripts = self.files()
        if programs := layouts.in_code(scripts):
            log.warning("left out %s, since only its own tool can run it", programs[0].name)
        is_dump = len(scripts) == 1 and (self.root / self.patterns[0]).is_file()
        build.run_sql(scripts, build.target.user, is_dump)

    def check(self) -> None:
        self.files()

    def inputs_before(self) -> list[str]:
        patterns, scripts = list(self.patterns), self.files()
        if any(pattern.endswith(".plan") for pattern in patterns):
            patterns += [os.path.relpath(path, self.root) for path in scripts]
        return patterns + [os.path.relpath(p, self.root) for p in ordering.guides(scripts)]

    def failed_file(self, failure: Failure) -> str | None:
        return os.path.basename(failure.file) or None

    def files(self) -> list[Path]:
        return ordering.find(self.root, self.patterns, "sql")
