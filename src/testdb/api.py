"""testdb without pytest."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from testdb.databases.handles import Database, EmptyDatabase
from testdb.drift_check.check import Options
from testdb.drift_check.report.formats import Report
from testdb.isolation import IsolatedSet, ManualBaseline
from testdb.workspace import Workspace
from testdb.workspace.guard import pointing_at

Folder = str | os.PathLike[str] | None


def _open(project: Folder, server: str | None) -> Workspace:
    return Workspace.open(Path(project) if project else None, {"server": server})


@contextmanager
def clone(
    project: Folder = None, *, server: str | None = None, set_env: bool = False
) -> Iterator[Database]:
    """A copy of the template, dropped afterwards. The project is found from the current folder.

    With `set_env`, this process has the variables and the guard meanwhile, as under pytest.
    """
    with _open(project, server) as workspace, ExitStack() as stack:
        clones = workspace.clones()
        isolated = IsolatedSet(clones, clones.clone(), workspace.settings.restore == "copy")
        stack.enter_context(closing(isolated))
        database = stack.enter_context(closing(isolated.open()))
        if set_env:
            guard = workspace.guard(
                workspace.development_databases(clones.template), database, shell=False
            )
            stack.enter_context(pointing_at(database, guard))
        yield database.attach(ManualBaseline(isolated))


@contextmanager
def empty(project: Folder = None, *, server: str | None = None) -> Iterator[EmptyDatabase]:
    """A database with no schema, dropped afterwards."""
    with _open(project, server) as workspace:
        clones = workspace.clones(template=False)
        with closing(clones.handles.open_empty(clones.empty())) as database:
            yield database


def drift(
    project: Folder = None,
    *,
    server: str | None = None,
    strict: bool = False,
    alembic: bool = False,
    roundtrip: bool = False,
    base: str | None = None,
    against: str | os.PathLike[str] | None = None,
    ignore: Sequence[str] = (),
    hazards: bool = False,
    sizes: str | os.PathLike[str] | None = None,
) -> Report:
    """What `testdb drift` finds. In a test: `report = testdb.drift(); assert report.ok, report`."""
    patterns = (ignore,) if isinstance(ignore, str) else tuple(ignore)
    other, known = (os.fspath(given) if given else None for given in (against, sizes))
    with _open(project, server) as workspace:
        return workspace.drift(
            Options(
                strict,
                alembic,
                roundtrip,
                base,
                other,
                ignore=patterns,
                hazards=hazards,
                sizes=known,
            )
        )
