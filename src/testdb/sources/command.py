"""Any program as a source."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from testdb.progress import log
from testdb.runner import protocol
from testdb.settings import Settings
from testdb.sources.base import Source
from testdb.sources.failures import BuildError
from testdb.sources.fingerprint import EVERYTHING

if TYPE_CHECKING:
    from testdb.sources.build import Build
    from testdb.sources.survey import Survey

_HAS_OBJECTS = "SELECT EXISTS (SELECT FROM pg_depend WHERE objid >= 16384)"


class CommandSource(Source):
    name = "command"

    @classmethod
    def find(cls, root: Path, settings: Settings) -> Self | None:
        return cls(root, settings) if settings.command else None

    @classmethod
    def propose(cls, root: Path, settings: Settings, survey: "Survey") -> dict[str, Any] | None:
        if (root / "prisma" / "migrations").is_dir():
            return {"command": "npx prisma migrate deploy", "watch": ["prisma/**"]}
        return None

    def describe(self) -> str:
        return "command"

    def build(self, build: "Build", revision: str | None) -> None:
        command = self.settings.command or ""
        words = command if isinstance(command, str) else list(command)
        if status := build.ask(protocol.RunCommand(words, str(self.root))):
            raise build.fail(f"`command` failed with status {status}", status)
        with build.connect() as connection:
            arrived = connection.execute(_HAS_OBJECTS).fetchall()[0][0]
        if not arrived:
            raise BuildError(
                "`command` succeeded, but the test database is still empty",
                "It should use DATABASE_URL or the PG* variables. If it reads another,",
                'fill that in through the `env` table: NAME = "{url}".',
            )

    def inputs_before(self) -> list[str]:
        if not self.settings.watch:
            log.warning("`command` has no `watch`, so a change to any file rebuilds the template")
        return []

    def inputs_after(self) -> list[str]:
        return [] if self.settings.watch else [EVERYTHING]
