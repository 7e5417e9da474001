"""testdb without pytest."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from testdb.databases.handles import Database, EmptyDatabase
from testdb.drift_check.check import Options
from testdb.drift_check.reports import Report
from testdb.isolation import IsolatedDatabase, ManualBaseline
from testdb.workspace import Workspace

Folder = str | os.PathLike[str] | None


def _open(project: Folder, server: str | None) -> Workspace:
    return Workspace.open(Path(project) if project else None, {"server": server})


@contextmanager
def clone(project: Folder = None, *, server: str | None = None) -> Iterator[Database]:
    """A copy of the template, dropped afterwards. The project is found from the current folder."""
    with _open(project, server) as workspace:
        clones = workspace.clones()
        entry = clones.clone()
        always_copy = workspace.settings.restore == "copy"
        with (
            closing(IsolatedDatabase(clones, entry, always_copy)) as isolated,
            closing(clones.handles.open(entry)) as database,
        ):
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
) -> Report:
    """What `testdb drift` finds. In a test: `report = testdb.drift(); assert report.ok, report`."""
    patterns = (ignore,) if isinstance(ignore, str) else tuple(ignore)
    other = os.fspath(against) if against else None
    with _open(project, server) as workspace:
        return workspace.drift(Options(strict, alembic, roundtrip, base, other, ignore=patterns))
