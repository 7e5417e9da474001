"""The pytest plugin.

pytest loads this in every project, so it does no more than find out whether testdb is wanted.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import pytest

from testdb.errors import TestdbError
from testdb.project import Project
from testdb.state import Checkout


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("testdb")
    group.addoption("--no-testdb", action="store_true", help="do not set up a test database")
    group.addoption(
        "--testdb-keep", action="store_true", help="keep the committed data of each failed test"
    )


def pytest_load_initial_conftests(early_config: pytest.Config) -> None:
    """Runs after plugins that load .env files, and before the first conftest."""
    options = early_config.known_args_namespace
    if options.no_testdb or options.help or options.version:
        return
    here = early_config.invocation_params.dir
    named = [here / argument.partition("::")[0] for argument in options.file_or_dir[:1]]
    starts = [path if path.is_dir() else path.parent for path in named if os.path.exists(path)]
    for start in (*starts, here):
        try:
            project = Project.find(start)
            if project.config_file or Checkout(project.root).read().get("active"):
                break
        except (TestdbError, OSError):  # trouble in a project that never asked for testdb
            continue
    else:
        return

    with _no_assertion_rewriting():
        from testdb.pytest_plugin.hooks import activate

    activate(early_config, project)


@contextmanager
def _no_assertion_rewriting() -> Iterator[None]:
    """pytest compiles a plugin's whole package anew, on every run if it may not write bytecode."""
    hooks = [
        finder for finder in sys.meta_path if type(finder).__name__ == "AssertionRewritingHook"
    ]
    sys.meta_path[:] = [finder for finder in sys.meta_path if finder not in hooks]
    try:
        yield
    finally:
        sys.meta_path[:0] = hooks
