"""Alembic's revisions, as env.py runs them."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from psycopg import sql

from testdb import files
from testdb.runner import protocol
from testdb.runner.messages import Request
from testdb.runner.protocol import Hazard, History, Migrated, Problem
from testdb.servers.connecting import Connection
from testdb.settings import Settings
from testdb.sources.alembic import code, revision_code
from testdb.sources.alembic.config import NOT_OURS, AlembicConfig
from testdb.sources.base import A, BuildContext, MigrationHistory, Read, Revision
from testdb.sources.failures import BuildError
from testdb.sql.online import Statement

_TABLES_NAMED = "SELECT oid::regclass::text FROM pg_class WHERE relname = %s AND relkind = 'r'"


@dataclass(frozen=True)
class AlembicHistory(MigrationHistory):
    config: AlembicConfig
    settings: Settings

    def files(self) -> list[Path]:
        return sorted(self.config.scripts.glob("versions/**/*.py")) if self.config.scripts else []

    def read(self, context: BuildContext) -> History:
        history = self._ask(context, protocol.ReadHistory())
        return replace(history, problems=list(_problems(history)))

    def apply(self, context: BuildContext, steps: Sequence[str] | None = None) -> None:
        if steps is None:
            self.migrate(context, protocol.Upgrade("heads"))
        elif steps:
            self.migrate(context, protocol.Apply(list(steps), up=True))

    def undo(self, context: BuildContext, step: str) -> None:
        self.migrate(context, protocol.Apply([step], up=False))

    def move_to(self, context: BuildContext, target: str, up: bool) -> None:
        self.migrate(context, protocol.Upgrade(target) if up else protocol.Downgrade(target))

    def load(self, context: BuildContext, with_steps: bool = False) -> bool:
        outcomes = self._ask(context, protocol.Look(with_steps))
        context.version_tables |= {outcome.table for outcome in outcomes}
        return any(outcome.heads for outcome in outcomes)

    def steps_among(
        self, history: History, paths: Collection[Path], read: Read
    ) -> dict[str, Revision]:
        """Those in today's folders, and today's own wherever they lay before a move."""
        folders = [Path(folder).resolve() for folder in history.folders]
        inside = {p for p in paths if p.suffix == ".py" and any(map(p.is_relative_to, folders))}
        endings = {Path(path).parts[-2:] for path in history.revisions.values()}
        endings -= {path.parts[-2:] for path in inside}
        sources = read(path for path in paths if path in inside or path.parts[-2:] in endings)
        return {
            name: revision
            for path, source in sources.items()
            for name, revision in revision_code.parse(str(path), source).items()
            if path in inside or name in history.revisions
        }

    def rehearse(
        self, context: BuildContext, steps: Sequence[str], rows: dict[str, int], seen: list[Hazard]
    ) -> None:
        self._ask(context, protocol.WatchForHazards(rows))
        try:
            self.deploy(context, steps)
        finally:
            seen += context.ask(protocol.CollectHazards())

    def as_code(self, statements: list[Statement]) -> list[str]:
        return code.lines(statements)

    def migrate(self, context: BuildContext, request: Request[list[Migrated]]) -> None:
        """Have env.py do something, and make sure that it arrived in the test database."""
        outcomes = self._ask(context, request)
        context.version_tables |= {outcome.table for outcome in outcomes}
        with context.connect() as connection:
            if not all(_arrived(connection, outcome) for outcome in outcomes):
                raise BuildError(
                    "the migrations ran, but their work is not in the test database",
                    "env.py may end without a commit: on SQLAlchemy 2, a statement that it runs",
                    "before context.begin_transaction() needs connection.commit() after it.",
                    'If it connects by a route of its own, set its URL in `env`: NAME = "{url}".',
                )

    def _ask(self, context: BuildContext, request: Request[A]) -> A:
        config = self.config

        def load() -> protocol.LoadAlembic:
            return protocol.LoadAlembic(
                ini=str(config.ini) if config.ini else None,
                toml=str(config.toml) if config.toml else None,
                scripts=str(config.scripts) if config.scripts else None,
                section=config.section,
                x=list(self.settings.alembic_x),
                flask_apps=self._flask_apps(),
                alchemy_modules=self._alchemy_modules(),
                url=context.url,
            )

        return context.ask(request, load)

    def _alchemy_modules(self) -> list[str] | None:
        if "AlembicCommandConfig" not in self.config.env_py():
            return None
        configures = re.compile(rb"SQLAlchemy\w*Config\(|(?m:^\w*alchemy\w* *[:=])")
        paths = (path for path in files.walk(self.config.folder, 6) if path.suffix == ".py")
        own = (p for p in paths if not NOT_OURS & set(p.relative_to(self.config.folder).parts))
        return [str(path) for path in own if configures.search(path.read_bytes())]

    def _flask_apps(self) -> list[str] | None:
        if self.settings.flask_app:
            return [self.settings.flask_app]
        env_py = self.config.env_py()
        if not re.search(r"(?m)^[^#\n]*\bcurrent_app\b", env_py) or "app_context()" in env_py:
            return None
        modules = [p for p in files.walk(self.config.folder, 2) if p.suffix == ".py"]
        apps = [p for p in modules if re.search(rb"\bFlask\(|= *create_app\(", p.read_bytes())]
        return ["", *(str(path) for path in apps if "test" not in path.name + path.parent.name)]


def _problems(history: History) -> Iterator[Problem]:
    if history.broken:
        advice = "Correct `revision` and `down_revision`."
        yield Problem("", "", f"the history is broken: {history.broken}", advice)
    labels = [tuple(labels) for labels in history.heads.values()]
    # Branches that are meant each have a label of their own. The trunk may go without.
    forked = [head for head, own in history.heads.items() if labels.count(tuple(own)) > 1]
    if forked:
        message = f"the history has {len(forked)} heads: {', '.join(forked)}"
        advice = "Put one revision after the other, or run `alembic merge heads`."
        yield Problem(forked[-1], history.revisions[forked[-1]], message, advice)


def _arrived(connection: Connection, outcome: Migrated) -> bool:
    tables = [name for (name,) in connection.execute(_TABLES_NAMED, [outcome.table])]
    queries = (sql.SQL("SELECT version_num FROM {}").format(sql.SQL(name)) for name in tables)
    found = [{version for (version,) in connection.execute(query)} for query in queries]
    return not outcome.heads or any(versions == set(outcome.heads) for versions in found)
