"""Puts this process under the guard."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from . import after_run, django_settings, drivers, engines, policy, programs
from .policy import Policy

# The copy that a parent's testdb has loaded by path, if this is the installed one.
_INHERITED = "_testdb.guard.policy"


def enforce(rules: Policy | None) -> None:
    """Follow these rules from now on. With None, every connection goes where it was meant to."""
    if _INHERITED in sys.modules and sys.modules[_INHERITED] is not policy:
        inherited = vars(sys.modules[_INHERITED])
        inherited["current"] = None if rules else inherited["Policy"].inherited()
    policy.current = rules
    if rules:
        drivers.install()
        engines.install()
        django_settings.install()
        programs.install()


def inherit() -> None:
    """Follow the rules that a parent process has left in the environment, and hand them on."""
    enforce(Policy.inherited())
    if policy.current:
        os.environ.update(programs.carrying(policy.current, os.environ))


@contextmanager
def guarding(
    rules: Policy | None, variables: Mapping[str, str | None], until_exit: bool = False
) -> Iterator[None]:
    """For one run. With `until_exit` the process is the run's alone, and nothing is put back."""
    before, earlier = {name: os.environ.get(name) for name in variables}, policy.current
    watch = after_run.Watch() if rules and not until_exit else None
    try:
        set_variables(variables)
        enforce(rules)
        yield
    finally:
        if watch and rules:
            watch.end(rules, {name: text for name, text in variables.items() if text is not None})
        if not until_exit:
            set_variables(before)
            enforce(earlier)


def set_variables(variables: Mapping[str, str | None]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
