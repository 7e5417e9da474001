"""Django's migrations and its autodetector, reached through manage.py."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from testdb import files
from testdb.errors import ChoiceError, SettingsError
from testdb.runner.django import shape
from testdb.runner.django.shape import Wanted
from testdb.settings import Settings
from testdb.sources.alembic.config import DEPTH, NOT_OURS
from testdb.sources.base import About, BuildContext, Source
from testdb.sources.django import memory
from testdb.sources.django import settings as modules
from testdb.sources.django.history import DjangoHistory
from testdb.sources.django.models import DjangoModels
from testdb.sources.failures import BuildError

_OPTIONS = frozenset({"base", "hazards", "roundtrip", "fix"})
_USES_DJANGO = re.compile(rb"(from|import) django|DJANGO_SETTINGS_MODULE|execute_from_command_line")


def find(root: Path, settings: Settings, arguments: Sequence[str] | None = ()) -> Source | None:
    if settings.metadata and not (settings.django or settings.source):
        return None
    found = [root / settings.django] if settings.django else _candidates(root)
    if len(found) > 1:
        paths = [path.relative_to(root).as_posix() for path in found]
        raise ChoiceError("found several Django projects", "django", paths)
    if not found:
        return None
    manage_py = found[0] / "manage.py" if found[0].is_dir() else found[0]
    if not manage_py.is_file():
        raise SettingsError(f"{manage_py} does not exist", "Correct the `django` setting.")
    if arguments is None:
        return _source(root, DjangoHistory(manage_py, modules.as_deployed(settings)))
    run = modules.invocation(settings, arguments, manage_py.parent, root)
    wanted = memory.recall(root, run) or modules.expected(run, manage_py.parent, root)
    return _Variants(root, manage_py, run, wanted).source_for(wanted)


@dataclass(frozen=True)
class _Variants:
    """The same project, built as one set of tests or another would build it."""

    root: Path
    manage_py: Path
    invocation: memory.Invocation
    expected: Wanted

    @property
    def runs_tests(self) -> bool:
        return bool(self.invocation.runner)

    def source_for(self, wanted: Wanted) -> Source:
        history = DjangoHistory(self.manage_py, wanted.module, wanted)
        return replace(_source(self.root, history), variants=self)

    def remember(self, wanted: Wanted, file: str) -> None:
        memory.remember(self.root, self.invocation, wanted, file)


def _source(root: Path, history: DjangoHistory) -> Source:
    manage_py, wanted = history.manage_py, history.wanted
    title = f"Django ({files.relative(manage_py, root)})"
    # By the module itself, so that it makes no difference who has named it.
    module = history.module or modules.of_manage_py(manage_py)
    about = About(
        name="django",
        title=title,
        folder=manage_py.parent,
        libraries=("django",),
        drivers=("psycopg", "psycopg2"),
        preload=("django.core.management.base",),
        facts={"django": f"{title} {module}{', empty' if wanted and wanted.is_empty else ''}"},
        asked={shape.REQUEST: wanted.digest, shape.RUNNER: wanted.runner} if wanted else {},
        ignored_variables=(modules.VARIABLE,),
        rewrites_settings=True,
        migrates_in_turn=True,
        vacuums_empty_tables=False,
        options=_OPTIONS,
    )
    kind = _Unmigrated if wanted and wanted.is_empty else Source
    return kind(about, history, DjangoModels(history))


class _Unmigrated(Source):
    def build(self, context: BuildContext) -> None:
        """Only to learn of the development databases, if the project can be loaded at all."""
        with suppress(BuildError):
            self.load(context)


def _candidates(root: Path) -> list[Path]:
    """The shallowest manage.py files that are Django's."""
    paths = [path for path in files.walk(root, DEPTH) if path.name == "manage.py"]
    ours = [path for path in paths if not NOT_OURS & set(path.relative_to(root).parts)]
    found = [path for path in ours or paths if _USES_DJANGO.search(path.read_bytes())]
    return [path for path in found if len(path.parts) == len(found[0].parts)]
