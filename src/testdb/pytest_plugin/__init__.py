"""The pytest plugin.

pytest loads this in every project, so it does no more than find out whether testdb is wanted.
"""

import re
import sys
import traceback
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager

import pytest

from testdb.pytest_plugin import projects

_LISTING = ("collectonly", "showfixtures", "show_fixtures_per_test", "markers", "help", "version")


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("testdb")
    group.addoption("--no-testdb", action="store_true", help="do not set up a test database")
    group.addoption(
        "--testdb-keep", action="store_true", help="keep the committed data of each failed test"
    )


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", 'testdb(sessions="commit"): the session and connection fixtures really commit'
    )


# Old-style, since this module loads in projects with any pluggy. Innermost of the wrappers.
@pytest.hookimpl(hookwrapper=True, trylast=True)
def pytest_load_initial_conftests(
    early_config: pytest.Config, parser: pytest.Parser, args: list[str]
) -> Generator[None, object, None]:
    """Runs after the plugins that load .env files, and before all others and any conftest."""
    options = early_config.known_args_namespace
    if options.no_testdb:
        yield
        return
    project = projects.choose(early_config)
    early_config.pluginmanager.register(projects.OneProject(project), "testdb-projects")
    if not project:
        yield
        return
    _check_pluggy()
    until_exit = _is_the_whole_process()
    imported = set(sys.modules)
    with _importing():
        from testdb.pytest_plugin import late_gevent, load_order

    def activate() -> Callable[[], None]:
        with _importing():
            from testdb.pytest_plugin import activation
        return activation.activate(early_config, project, args, until_exit)

    def activate_on_demand() -> Callable[[], None]:
        with _importing():
            from testdb.pytest_plugin import discovery
        return discovery.activate_on_demand(early_config, project, activate, until_exit)

    lists_only = any(getattr(options, name, False) for name in _LISTING)
    arguments = {"early_config": early_config, "parser": parser, "args": args}
    start = activate_on_demand if lists_only else activate
    with load_order.after_env_plugins(early_config, arguments, start):
        late_gevent.share_patches_with(sys.modules.keys() - imported)
        yield


def _is_the_whole_process() -> bool:
    """As opposed to a call of `pytest.main()`, after which the calling program goes on."""
    stack = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
    runs = [frame for frame in stack if frame.f_code.co_name == "_prepareconfig"]
    starters = ("console_main", "_console_main", "executetask")  # the last starts an xdist worker
    return len(runs) == 1 and any(frame.f_code.co_name in starters for frame in stack)


def _check_pluggy() -> None:
    """Not declared as a dependency, since testdb is also used without pytest."""
    import pluggy

    version = tuple(map(int, re.findall(r"\d+", pluggy.__version__)[:2]))
    if version < (1, 2) or not hasattr(pytest, "StashKey"):
        raise pytest.UsageError(
            f"testdb: the plugin needs pytest 7 and pluggy 1.2, and this is pytest "
            f"{pytest.__version__} with pluggy {pluggy.__version__}\n"
            "  Upgrade them, or use: testdb run -- pytest --no-testdb"
        )


@contextmanager
def _importing() -> Iterator[None]:
    """Without assertion rewriting, which compiles a plugin's whole package anew."""
    hooks = [each for each in sys.meta_path if type(each).__name__ == "AssertionRewritingHook"]
    sys.meta_path[:] = [finder for finder in sys.meta_path if finder not in hooks]
    try:
        yield
    finally:
        sys.meta_path[:0] = hooks
