"""Alembic as a source: the project's own env.py, unedited."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from psycopg import sql

from testdb import files
from testdb.runner import protocol
from testdb.runner.protocol import Failure, Migrated, Request
from testdb.servers.connecting import Connection
from testdb.settings import Settings
from testdb.sources.alembic import config
from testdb.sources.alembic.config import AlembicConfig
from testdb.sources.base import SQLALCHEMY_MODULES, Source
from testdb.sources.failures import BuildError

if TYPE_CHECKING:
    from testdb.builder.build import Build
    from testdb.onboarding.survey import Survey

A = TypeVar("A")

_TABLES_NAMED = "SELECT oid::regclass::text FROM pg_class WHERE relname = %s AND relkind = 'r'"
_UNDEFINED_TABLE = "42P01"


@dataclass(frozen=True)
class AlembicSource(Source):
    name = "alembic"
    has_revisions = True

    config: AlembicConfig

    @classmethod
    def find(cls, root: Path, settings: Settings) -> Self | None:
        found = config.find(root, settings.alembic, settings.alembic_section)
        return cls(root, settings, found) if found else None

    @classmethod
    def propose(cls, root: Path, settings: Settings, survey: "Survey") -> dict[str, Any] | None:
        found = cls.find(root, settings)
        if not found:
            return None
        return {} if found.folder == root else {"alembic": found.location}

    @property
    def location(self) -> str:
        return Path(os.path.relpath(self.config.location, self.root)).as_posix()

    @property
    def folder(self) -> Path:
        return self.config.folder

    @property
    def alembic(self) -> Self:
        return self

    @property
    def libraries(self) -> tuple[str, ...]:
        return ("sqlalchemy", "alembic")

    @property
    def preload(self) -> tuple[str, ...]:
        return (*SQLALCHEMY_MODULES, "alembic.command")

    def describe(self) -> str:
        return f"Alembic ({self.location})"

    def build(self, build: "Build", revision: str | None) -> None:
        self.migrate(build, protocol.Upgrade(revision or "heads"))

    def look(self, build: "Build") -> None:
        self.ask(build, protocol.Look())

    def files(self) -> list[Path]:
        return sorted(self.config.scripts.glob("versions/**/*.py")) if self.config.scripts else []

    def advise(self, failure: Failure) -> list[str]:
        if failure.revision and failure.sqlstate == _UNDEFINED_TABLE:
            return ['Correct it. If the history cannot start from empty, set source = "metadata".']
        return []

    def migrate(self, build: "Build", request: Request[list[Migrated]]) -> None:
        """Have env.py do something, and make sure that it arrived in the test database."""
        outcomes = self.ask(build, request)
        build.version_tables |= {outcome.table for outcome in outcomes}
        with build.connect() as connection:
            if not all(_arrived(connection, outcome) for outcome in outcomes):
                raise BuildError(
                    "the migrations ran, but their work is not in the test database",
                    "env.py may end without a commit: on SQLAlchemy 2, a statement that it runs",
                    "before context.begin_transaction() needs connection.commit() after it.",
                    'If it connects by a route of its own, set its URL in `env`: NAME = "{url}".',
                )

    def ask(self, build: "Build", request: Request[A]) -> A:
        """A request that needs the project's Alembic config."""
        config = self.config
        build.load_once(
            lambda: protocol.LoadAlembic(
                ini=str(config.ini) if config.ini else None,
                toml=str(config.toml) if config.toml else None,
                scripts=str(config.scripts) if config.scripts else None,
                section=config.section,
                x=list(self.settings.alembic_x),
                flask_apps=self._flask_apps(),
                alchemy_modules=self._alchemy_modules(),
                url=build.target.address.url(build.driver),
            )
        )
        return build.ask(request)

    def _alchemy_modules(self) -> list[str] | None:
        if "AlembicCommandConfig" not in self.config.env_py():
            return None
        configures = re.compile(rb"SQLAlchemy\w*Config\(|(?m:^\w*alchemy\w* *[:=])")
        paths = (path for path in files.walk(self.folder, 6) if path.suffix == ".py")
        own = (p for p in paths if not config.NOT_OURS & set(p.relative_to(self.folder).parts))
        return [str(path) for path in own if configures.search(path.read_bytes())]

    def _flask_apps(self) -> list[str] | None:
        if self.settings.flask_app:
            return [self.settings.flask_app]
        env_py = self.config.env_py()
        if not re.search(r"(?m)^[^#\n]*\bcurrent_app\b", env_py) or "app_context()" in env_py:
            return None
        modules = [p for p in files.walk(self.folder, 2) if p.suffix == ".py"]
        apps = [p for p in modules if re.search(rb"\bFlask\(|= *create_app\(", p.read_bytes())]
        return ["", *(str(path) for path in apps if "test" not in path.name + path.parent.name)]


def _arrived(connection: Connection, outcome: Migrated) -> bool:
    tables = [name for (name,) in connection.execute(_TABLES_NAMED, [outcome.table])]
    queries = (sql.SQL("SELECT version_num FROM {}").format(sql.SQL(name)) for name in tables)
    found = [{version for (version,) in connection.execute(query)} for query in queries]
    return not outcome.heads or any(versions == set(outcome.heads) for versions in found)
