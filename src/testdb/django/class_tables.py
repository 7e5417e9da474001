"""Keeps what `setUpClass` or `setUpModule` did to the schema, which a flush would leave alone."""

from __future__ import annotations

import sys
import unittest
from typing import Any

from . import keepers

is_run_by_unittest = False
_seen: set[type] = set()  # the classes whose first test has begun
_with_fixtures: set[type] = set()  # those whose layer has their fixtures in it


def before_fixtures(test: Any, in_use: list[keepers.Keeper]) -> None:
    """`test` is the class itself from Django 5.2."""
    case = _class_of(test)
    if case in _seen:
        return
    _seen.add(case)
    case.addClassCleanup(_seen.discard, case)
    has_module_set_up = hasattr(sys.modules.get(case.__module__), "setUpModule")
    if has_module_set_up or _has_own_set_up(case):
        # pytest runs no module clean-ups, and has made a layer of `setUpModule` already.
        is_modules = has_module_set_up and is_run_by_unittest
        for keeper in in_use:
            if release := keeper.hold_schema(f"the set-up of {case.__name__}"):
                (unittest.addModuleCleanup if is_modules else case.addClassCleanup)(release)


def after_set_up_class(test: Any) -> None:
    """From Django 5.2, `super().setUpClass()` loads the fixtures, and tables may be made later."""
    case = type(test)
    is_first = getattr(case, "_pre_setup_ran_eagerly", False)
    if is_first and case in _seen and _has_own_set_up(case):
        for keeper in keepers.of_test(test):
            if release := keeper.hold_schema(f"the set-up of {case.__name__}"):
                _with_fixtures.add(case)
                case.addClassCleanup(_with_fixtures.discard, case)
                case.addClassCleanup(release)


def has_fixtures(test: Any) -> bool:
    """Whether a restore brings them back, so that loading them again would double them."""
    return _class_of(test) in _with_fixtures


def _class_of(test: Any) -> Any:
    return test if isinstance(test, type) else type(test)


def _has_own_set_up(case: type) -> bool:
    modules = (each.__module__ for each in case.__mro__ if "setUpClass" in vars(each))
    return not next(modules).startswith("django.")
