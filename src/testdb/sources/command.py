"""Any program as a source."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from testdb import files
from testdb.fingerprint.manifest import EVERYTHING
from testdb.progress import log
from testdb.runner import protocol
from testdb.settings import Settings
from testdb.sources.base import Source
from testdb.sources.failures import BuildError
from testdb.sources.sql import layouts

if TYPE_CHECKING:
    from testdb.builder.build import Build
    from testdb.onboarding.survey import Survey

# A file that gives each tool away, its command, and what that reads. Each is given the URL.
_TOOLS = (
    (
        "knexfile.*",
        'npx --no-install knex migrate:latest --connection "$DATABASE_URL"',
        "knexfile.*",
    ),
    (
        ".sequelizerc",
        'npx --no-install sequelize-cli db:migrate --url "$DATABASE_URL"',
        ".sequelizerc",
    ),
    ("node_modules/node-pg-migrate", "npx --no-install node-pg-migrate up", "package.json"),
    ("prisma/schema.prisma", "npx --no-install prisma db push", "prisma/**"),
    ("db/schema.rb", "RAILS_ENV=test bin/rails db:schema:load", "db/schema.rb"),
)
_HAS_OBJECTS = "SELECT EXISTS (SELECT FROM pg_depend WHERE objid >= 16384)"


class CommandSource(Source):
    name = "command"

    @classmethod
    def find(cls, root: Path, settings: Settings) -> Self | None:
        return cls(root, settings) if settings.command else None

    @classmethod
    def propose(cls, root: Path, settings: Settings, survey: "Survey") -> dict[str, Any] | None:
        return None if layouts.migrations(root) else of_known_tool(root)

    def describe(self) -> str:
        return "command"

    def build(self, build: "Build", revision: str | None) -> None:
        command = self.settings.command or ""
        words = command if isinstance(command, str) else list(command)
        if status := build.ask(protocol.RunCommand(words, str(self.root))):
            raise build.fail(f"`command` failed with status {status}", status)
        build.version_tables.update(build.noted("version table"))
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


def of_known_tool(root: Path) -> dict[str, Any] | None:
    """Settings for a tool whose migrations are programs."""
    for sign, command, reads in _TOOLS:
        if any(root.glob(sign)):
            paths = (path.parent.relative_to(root) for path in files.walk(root, 4))
            folders = dict.fromkeys(path.as_posix() for path in paths if path.name == "migrations")
            return {"command": command, "watch": [reads, *folders]}
    return None
