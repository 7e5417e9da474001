"""Gives a build the variables that plugins such as pytest-env will give the tests."""

from __future__ import annotations

import os
from importlib import metadata
from pathlib import Path
from typing import Any

from ...guard import policy
from .. import context
from ..tracing import digests, reads
from . import shape

_ONLY_THE_CONFIG = (
    *("--noconftest", "--assert=plain", "--capture=no", "-pno:cacheprovider"),
    *("-o", "addopts=", "-o", "required_plugins=", "-o", "filterwarnings="),
)


class _Stopping:
    """A plugin that ends pytest once it has read its config."""

    file: Path | None = None

    def pytest_cmdline_main(self, config: Any) -> int:
        self.file = config.inipath
        return 0


def take_on() -> None:
    with reads.paused():
        points = (point for each in metadata.distributions() for point in each.entry_points)
        plugins = {p.module for p in points if p.group == "pytest11" and "env" in p.name.lower()}
        if not plugins:
            return
        variables, file = _ask_pytest(sorted(plugins))
        changed = {
            name: text
            for name, text in variables.items()
            if text != os.environ.get(name) and not _is_testdbs(name)
        }
        os.environ.update(changed)
    if file:
        file.read_bytes()  # so that the template depends on it
    if changed:
        policy.note("asked", shape.RUNNER)


def _ask_pytest(plugins: list[str]) -> tuple[dict[str, str], Path | None]:
    import pytest

    before, stopping = dict(os.environ), _Stopping()
    os.environ.update(PYTEST_DISABLE_PLUGIN_AUTOLOAD="1", PYTEST_ADDOPTS="", PYTEST_PLUGINS="")
    try:
        pytest.main([*_ONLY_THE_CONFIG, *(f"-p{each}" for each in plugins)], [stopping])
        return dict(os.environ), stopping.file
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


def _is_testdbs(name: str) -> bool:
    """Those that hold the test database's address go on doing so, as they do under pytest."""
    rules, text = context.build(), os.environ.get(name, "")
    databases = (rules.database, *(each.database for each in rules.further))
    parts = (*databases, rules.host, str(rules.port), rules.user, rules.password)
    return bool(digests.VOLATILE.fullmatch(name)) or any(part in text for part in parts if part)
