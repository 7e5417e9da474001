"""SQL files as a source: those that the settings name, or the project's one history or dump."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from testdb.errors import SettingsError
from testdb.files import relative
from testdb.progress import log
from testdb.runner.hazards import Observer
from testdb.runner.protocol import Hazard, History
from testdb.settings import Settings
from testdb.sources import command
from testdb.sources.base import About, BuildContext, MigrationHistory, Read, Revision, Source
from testdb.sources.sql import flyway, layouts, ordering
from testdb.sql.code import Code
from testdb.sql.commands import needs_autocommit
from testdb.sql.online import Statement

_MOST_CHOICES = 12


def find(root: Path, settings: Settings) -> Source | None:
    patterns = settings.sql or tuple(guess(root))
    if not patterns:
        return None
    title, options = f"SQL files ({', '.join(patterns)})", frozenset({"base", "hazards"})
    about = About("sql", title, root, facts={"sql": patterns}, options=options)
    return Source(about, SqlHistory(root, patterns))


def guess(root: Path) -> list[str]:
    """The pattern of the project's one history or dump, if it has any."""
    found = layouts.migrations(root)
    if not found and not command.of_known_tool(root):  # with such a tool, a dump is likely stale
        found = layouts.dumps(root)
    if len(found) > 1:
        raise SettingsError(
            "found several sets of SQL files",
            "Choose one in testdb.toml or [tool.testdb], or list several in their order:",
            *(f'  sql = ["{pattern}"]' for pattern in found[:_MOST_CHOICES]),
        )
    if programs := layouts.in_code(ordering.find(root, found, "sql")):
        raise SettingsError(
            f"the migrations in {found[0]} are not all SQL: there is {programs[0].name}",
            'Have their own tool run them: command = "...", with `watch` for its files.',
            f'Or build the SQL ones alone: sql = ["{found[0]}"]',
        )
    return found


@dataclass(frozen=True)
class SqlHistory(MigrationHistory):
    """A step is a file, and is named by its path."""

    comment = "--"

    root: Path
    patterns: tuple[str, ...]

    def files(self) -> list[Path]:
        return ordering.find(self.root, self.patterns, "sql")

    def read(self, context: BuildContext) -> History:
        steps = self._steps()
        names = list(steps)
        parents = {name: names[index - 1 : index] for index, name in enumerate(names)}
        paths = {name: str(path) for name, path in steps.items()}
        return History(paths, heads={name: [] for name in names[-1:]}, parents=parents)

    def apply(self, context: BuildContext, steps: Sequence[str] | None = None) -> None:
        if steps is not None:
            context.run_sql(self._paths(steps), is_dump=False)
            return
        scripts = self.files()
        # A pattern that names sqitch's plan matches none of the scripts.
        planned = scripts if any(pattern.endswith(".plan") for pattern in self.patterns) else []
        more = (relative(path, self.root) for path in [*planned, *ordering.journals(scripts)])
        context.depend_on([*self.patterns, *more])
        if programs := layouts.in_code(scripts):
            log.warning("left out %s, since only its own tool can run it", programs[0].name)
        # Flyway's repeatable scripts and callbacks follow the history, and run anew on top of it.
        versioned = [n for n, path in enumerate(scripts, 1) if flyway.is_versioned(path.name)]
        names = list(self._steps())[: max(versioned, default=len(scripts))]
        is_dump = len(scripts) == 1 and (self.root / self.patterns[0]).is_file()
        context.run_sql(scripts, is_dump, steps=names)

    def steps_among(
        self, history: History, paths: Collection[Path], read: Read
    ) -> dict[str, Revision]:
        """By name alone, since some files are meant to be edited, as repeatable scripts are."""
        steps = history.revisions.items()
        return {name: Revision(path) for name, path in steps if Path(path).resolve() in paths}

    def rehearse(
        self, context: BuildContext, steps: Sequence[str], rows: dict[str, int], seen: list[Hazard]
    ) -> None:
        observer = Observer(rows)
        try:
            context.run_sql(self._paths(steps), is_dump=False, observer=observer)
        finally:
            seen += observer.results()

    def as_code(self, statements: list[Statement]) -> list[str]:
        lines = []
        for statement in statements:
            if statement.commits_alone and not needs_autocommit(Code.of(statement.sql)):
                lines += ["COMMIT;", f"{statement.sql};", "COMMIT;"]
            else:
                lines.append(f"{statement.sql};")
        return lines

    def _steps(self) -> dict[str, Path]:
        steps: dict[str, Path] = {}
        for path in self.files():
            name = relative(path, self.root)  # Flyway runs its callbacks many times
            steps[f"{name} ({len(steps)})" if name in steps else name] = path
        return steps

    def _paths(self, names: Sequence[str]) -> list[Path]:
        steps = self._steps()
        return [steps[name] for name in names]
