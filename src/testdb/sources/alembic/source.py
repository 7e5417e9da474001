"""Puts Alembic's history and its autogenerate together as a source."""

from dataclasses import dataclass
from pathlib import Path

from testdb import files
from testdb.runner import protocol
from testdb.runner.protocol import Operation, SchemaObject
from testdb.settings import Settings
from testdb.sources.alembic import config
from testdb.sources.alembic.history import AlembicHistory
from testdb.sources.base import About, BuildContext, Models, Source

_OPTIONS = frozenset({"revision", "stamp", "base", "hazards", "roundtrip", "alembic", "fix"})


def find(root: Path, settings: Settings) -> Source | None:
    tables = [table for table in settings.databases.values() if "alembic_section" not in table]
    taken = [root / table["alembic"] for table in tables if "alembic" in table]
    found = config.find(root, settings.alembic, settings.alembic_section, taken)
    if not found:
        return None
    location = files.relative(found.location, root)
    about = About(
        name="alembic",
        title=f"Alembic ({location})",
        folder=found.folder,
        libraries=("sqlalchemy", "alembic"),
        preload=("alembic.command",),
        import_roots=found.import_roots(root),
        config_files=[found.location, (found.scripts or found.folder) / "env.py"],
        urls=found.urls(),
        facts={"alembic": [location, found.section]},
        options=_OPTIONS,
    )
    history = AlembicHistory(found, settings)
    return Source(about, history, _Autogenerate(history))


@dataclass(frozen=True)
class _Autogenerate(Models):
    history: AlembicHistory

    def exist(self, context: BuildContext, are_optional: bool) -> bool:
        return not are_optional or context.ask(protocol.HasTargetMetadata())

    def operations(self, context: BuildContext) -> list[Operation]:
        return context.ask(protocol.Autogenerate([*context.version_tables]))

    def has_filters(self) -> bool:
        return "include_" in self.history.config.env_py()

    def excluded(self, context: BuildContext, objects: list[SchemaObject]) -> list[int]:
        return context.ask(protocol.FindExcluded(objects))

    def write_step(self, context: BuildContext, step: protocol.WriteRevision) -> tuple[str, Path]:
        self.history.load(context)
        name, path = context.ask(step)
        return name, Path(path)
