"""Django's migrations as a history."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from testdb import files
from testdb.project import in_repository
from testdb.runner import protocol
from testdb.runner.context import library_of
from testdb.runner.django import shape
from testdb.runner.django.shape import Wanted
from testdb.runner.messages import Request
from testdb.runner.protocol import Hazard, History
from testdb.sources.alembic.config import DEPTH
from testdb.sources.base import A, BuildContext, MigrationHistory, Read, Revision
from testdb.sources.django import migration_code, safe_ways
from testdb.sql.online import Statement


@dataclass(frozen=True)
class DjangoHistory(MigrationHistory):
    """A step is named as Django prints it, such as `shop.0002_stock`."""

    ledgers = ("django_migrations",)

    manage_py: Path
    module: str | None  # the settings to build with, unless manage.py chooses them
    wanted: Wanted | None = None  # by the tests. With None, it is built as it is deployed

    def files(self) -> list[Path]:
        paths = files.walk(self.manage_py.parent, DEPTH)
        return [path for path in paths if path.parent.name == "migrations" and path.suffix == ".py"]

    def read(self, context: BuildContext) -> History:
        return self.ask(context, protocol.ReadDjangoHistory())

    def apply(self, context: BuildContext, steps: Sequence[str] | None = None) -> None:
        if steps is None:
            self.ask(context, protocol.MigrateDjango())
        else:
            self.ask(context, protocol.ApplyDjango(list(steps), up=True))

    def undo(self, context: BuildContext, step: str) -> None:
        self.ask(context, protocol.ApplyDjango([step], up=False))

    def load(self, context: BuildContext, with_steps: bool = False) -> bool:
        self.ask(context, protocol.ConnectDjango())
        return False

    def ask(self, context: BuildContext, request: Request[A]) -> A:
        module = None if self.module == shape.CONFIGURED else self.module
        wanted = asdict(self.wanted) if self.wanted else None
        load = protocol.LoadDjango(str(self.manage_py), module, wanted)
        return context.ask(request, lambda: load)

    def deploy(self, context: BuildContext, steps: Sequence[str]) -> None:
        self.ask(context, protocol.DeployDjango(steps[0] if steps else ""))

    def is_installed(self, path: str) -> bool:
        """Or it lies outside the repository, as an editable install may."""
        repository = in_repository(self.manage_py.parent.resolve())
        is_outside = repository and not Path(path).resolve().is_relative_to(repository[-1])
        return bool(library_of(path) or is_outside)

    def steps_among(
        self, history: History, paths: Collection[Path], read: Read
    ) -> dict[str, Revision]:
        """An installed app's are in every commit. Squashed ones go by the name of their squash."""
        today = {name: Path(path) for name, path in history.revisions.items()}
        own = {name: path for name, path in today.items() if not self.is_installed(str(path))}
        apps = {path.resolve().parent: name.partition(".")[0] for name, path in own.items()}
        moved = {folder.parts[-2:]: app for folder, app in apps.items()}
        moved = {key: app for key, app in moved.items() if key[0] == app}
        names = {
            path: f"{app}.{path.stem}"
            for path in paths
            if path.suffix == ".py" and path.name[0] not in "_~"
            if (app := apps.get(path.parent) or moved.get(path.parent.parts[-2:]))
        }
        sources = {names[path]: (path, source) for path, source in read(names).items()}
        found = migration_code.parse_all(sources)
        now = migration_code.parse_all({n: (path, path.read_bytes()) for n, path in own.items()})
        squashes = {old: n for n, each in (*found.items(), *now.items()) for old in each.replaces}
        steps = {name: Revision(str(path)) for name, path in today.items() if name not in own}
        for name, each in now.items():
            if each.replaces and each.replaces <= found.keys():
                found.setdefault(name, each)
        for name, each in found.items():
            if name not in squashes:
                parents = frozenset(
                    squashes.get(parent, parent) for parent in each.revision.parents
                )
                steps[name] = each.revision._replace(parents=parents)
        return steps

    def rehearse(
        self, context: BuildContext, steps: Sequence[str], rows: dict[str, int], seen: list[Hazard]
    ) -> None:
        self.ask(context, protocol.WatchDjango(rows))
        try:
            self.deploy(context, steps)
        finally:
            seen += context.ask(protocol.CollectDjangoHazards())

    def as_code(self, statements: list[Statement]) -> list[str]:
        lines = [f"    migrations.RunSQL({statement.sql!r})," for statement in statements]
        is_atomic = not any(statement.commits_alone for statement in statements)
        return [*([] if is_atomic else ["atomic = False"]), "operations = [", *lines, "]"]

    def safe_way(self, hazard: Hazard) -> tuple[str, list[str]] | None:
        return safe_ways.advise(hazard)
