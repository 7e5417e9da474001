"""Any program as a source."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from testdb import files
from testdb.progress import log
from testdb.settings import Settings
from testdb.sources.base import About, BuildContext, Source
from testdb.sources.failures import BuildError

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


def find(root: Path, settings: Settings) -> Source | None:
    if not settings.command:
        return None
    words = settings.command if isinstance(settings.command, str) else list(settings.command)
    return _Command(About("command", "command", root), words=words, is_watched=bool(settings.watch))


@dataclass(frozen=True, kw_only=True)
class _Command(Source):
    words: str | list[str]
    is_watched: bool

    def build(self, context: BuildContext) -> None:
        if not self.is_watched:
            log.warning("`command` has no `watch`, so a change to any file rebuilds the template")
        context.run_command(self.words)
        if not self.is_watched:
            context.depend_on([files.EVERYTHING])  # only now, since it may write files too
        context.version_tables.update(context.noted("version table"))
        with context.connect() as connection:
            arrived = connection.execute(_HAS_OBJECTS).fetchall()[0][0]
        if not arrived:
            raise BuildError(
                "`command` succeeded, but the test database is still empty",
                "It should use DATABASE_URL or the PG* variables. If it reads another,",
                'fill that in through the `env` table: NAME = "{url}".',
            )


def of_known_tool(root: Path) -> dict[str, Any] | None:
    """Settings for a tool whose migrations are programs."""
    for sign, command, reads in _TOOLS:
        if any(root.glob(sign)):
            paths = (path.parent.relative_to(root) for path in files.walk(root, 4))
            folders = dict.fromkeys(path.as_posix() for path in paths if path.name == "migrations")
            return {"command": command, "watch": [reads, *folders]}
    return None
