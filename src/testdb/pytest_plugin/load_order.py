"""Gives testdb its turn among the plugins that act before the first conftest.

pluggy calls them in the order in which they were found, which is that of a folder listing. A
plugin that loads .env files must come first, since the build needs its variables. Any other may
import the app, as pytest-django does, and must come after testdb has set its own.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pytest


@contextmanager
def after_env_plugins(
    config: pytest.Config,
    arguments: Mapping[str, object],
    activate: Callable[[], Callable[[], None]],
) -> Iterator[None]:
    """Call those plugins now, then `activate`. What it returns is called after each of the rest."""
    hook = config.hook.pytest_load_initial_conftests
    plain = [i for i in reversed(hook.get_hookimpls()) if not (i.wrapper or i.hookwrapper)]
    loaders = list(filter(_loads_variables, plain))
    for loader in loaders:
        loader.function(*(arguments[name] for name in loader.argnames))
    set_variables = activate()

    def then_set_variables(function: Callable[..., object]) -> Callable[..., None]:
        def call(*given: object) -> None:
            function(*given)
            set_variables()

        return call

    with pytest.MonkeyPatch.context() as patch:
        for each in plain:
            if each in loaders:
                patch.setattr(each, "function", lambda *_: None)
            elif each.plugin is not config:  # which loads the conftests, whose changes are theirs
                patch.setattr(each, "function", then_set_variables(each.function))
        yield


def _loads_variables(implementation: Any) -> bool:
    names = getattr(getattr(implementation.function, "__code__", None), "co_names", ())
    if "env" in implementation.plugin_name.lower() or any("dotenv" in name for name in names):
        return True
    return bool(implementation.tryfirst) and "environ" in names
