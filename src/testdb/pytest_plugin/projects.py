"""Which project a pytest run belongs to. It can only be one, since the variables are shared."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

import pytest

from testdb.errors import TestdbError
from testdb.project import Project


def choose(config: pytest.Config) -> Project | None:
    """The one that the arguments or `testpaths` lie in, or else the current folder's."""
    here = config.invocation_params.dir
    named = [argument.partition("::")[0] for argument in config.known_args_namespace.file_or_dir]
    if not named and here == config.rootpath:
        patterns = config.getini("testpaths")
        named = [path for p in patterns for path in glob.iglob(p, root_dir=here, recursive=True)]
    paths = [here / name for name in named if os.path.exists(here / name)]
    found = _active(path if path.is_dir() else path.parent for path in paths) or _active([here])
    if len(found) > 1:
        raise _usage_error("these tests belong to several projects", found)
    return found[0] if found else None


class OneProject:
    """Stops a run that has collected another project's tests, which nothing would guard."""

    def __init__(self, served: Project | None) -> None:
        self._served = served

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(
        self, config: pytest.Config, items: list[pytest.Item]
    ) -> None:
        served = [self._served] if self._served else []
        found = _active(item.path.parent for item in items)
        others = [project for project in found if project.root not in (p.root for p in served)]
        if others and not config.option.collectonly:
            summary = "these tests belong to several projects"
            if not served and len(others) == 1:
                summary = "these tests belong to a project that the arguments do not name"
            raise _usage_error(summary, served + others)


def _active(folders: Iterable[Path]) -> list[Project]:
    """The projects of these folders that have a config, or that `testdb up` was run for."""
    found: dict[Path, Project] = {}
    for folder in dict.fromkeys(folders):
        try:
            project = Project.find(folder)
            if project.root not in found and project.is_active:
                found[project.root] = project
        except (TestdbError, OSError):  # trouble in a project that never asked for testdb
            continue
    return list(found.values())


def _usage_error(summary: str, projects: list[Project]) -> pytest.UsageError:
    lines = [
        f"testdb: {summary}",
        "A run has one project's database and variables. Run each by itself, or set `testpaths`:",
        *(f"  pytest {os.path.relpath(project.root)}" for project in projects),
        "--no-testdb runs pytest without it.",
    ]
    return pytest.UsageError("\n  ".join(lines))
