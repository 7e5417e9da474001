"""Puts this process under the guard."""

from __future__ import annotations

import os
import sys

from . import django_settings, drivers, engines, policy, programs
from .policy import Policy

# The copy that a parent's testdb has loaded by path, if this is the installed one.
_INHERITED = "_testdb.guard.policy"
_patched = False


def enforce(rules: Policy | None) -> None:
    """Follow these rules from now on. With None, every connection goes where it was meant to."""
    global _patched
    if _INHERITED in sys.modules and sys.modules[_INHERITED] is not policy:
        inherited = vars(sys.modules[_INHERITED])
        inherited["current"] = None if rules else inherited["Policy"].inherited()
    policy.current = rules
    if rules and not _patched:
        _patched = True
        drivers.install()
        engines.install()
        django_settings.install()
        programs.install()


def inherit() -> None:
    """Follow the rules that a parent process has left in the environment, and hand them on."""
    enforce(Policy.inherited())
    if policy.current:
        os.environ.update(programs.carrying(policy.current, os.environ))
