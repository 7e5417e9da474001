"""Gives a build the variables that plugins such as pytest-env will give the tests."""

from __future__ import annotations

import os
from importlib import metadata

from ...guard import install, policy
from .. import context
from ..tracing import digests, reads
from . import shape

_ONLY_THE_CONFIG = (
    *("--noconftest", "--assert=plain", "--capture=no", "-pno:cacheprovider"),
    *("-o", "addopts=", "-o", "required_plugins=", "-o", "filterwarnings="),
)


class _Stopping:
    """A plugin that ends pytest once it has read its config."""

    def pytest_cmdline_main(self) -> int:
        return 0


def take_on(manage_py: str) -> None:
    with reads.paused():
        points = (point for each in metadata.distributions() for point in each.entry_points)
        plugins = {p.module for p in points if p.group == "pytest11" and "env" in p.name.lower()}
    if not plugins:
        return
    # Given a file, pytest does not list its folder, which would make any new file a change.
    arguments = [*_ONLY_THE_CONFIG, *(f"-p{each}" for each in sorted(plugins)), manage_py]
    for name, text in _ask_pytest(arguments).items():
        if text != os.environ.get(name) and not _is_testdbs(name):
            os.environ[name] = text
            policy.note("given", name, digests.of_variable(text))
            policy.note("asked", shape.RUNNER)


def _ask_pytest(arguments: list[str]) -> dict[str, str]:
    """The template depends on what it reads here: its config, and the files that this names."""
    import pytest

    before = dict(os.environ)
    os.environ.update(PYTEST_DISABLE_PLUGIN_AUTOLOAD="1", PYTEST_ADDOPTS="", PYTEST_PLUGINS="")
    try:
        pytest.main(arguments, [_Stopping()])
        return dict(os.environ)
    finally:
        install.set_variables({**dict.fromkeys(os.environ), **before})


def _is_testdbs(name: str) -> bool:
    """Those that hold the test database's address go on doing so, as they do under pytest."""
    rules, text = context.build(), os.environ.get(name, "")
    databases = (rules.database, *(each.database for each in rules.further))
    parts = (*databases, rules.host, str(rules.port), rules.user, rules.password)
    return bool(digests.VOLATILE.fullmatch(name)) or any(part in text for part in parts if part)
