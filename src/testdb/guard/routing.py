"""Where one attempt to connect goes, and where it goes next if it fails.

Many suites add `_test` to the name of the app's database, and expect that someone has created the
result. Where nobody has, they get the test database.
"""

from __future__ import annotations

import linecache
import os
import re
import sys
from collections.abc import Mapping
from typing import Any

from . import places, policy, recreating
from .places import Place
from .policy import Policy

_CREATES = re.compile(r"(?i)create[\s_]+database|createdb")
_reached: set[Place] = set()  # these exist, or did, so a failure is the suite's to see


class Route:
    """With no `target`, connect as asked within `with route:`. A failure may give it a target."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self._parameters = parameters
        self.target = policy.diversion(parameters)
        self.stands_in_for: Place | None = None  # a maintenance database of a development server
        rules = policy.in_force()
        if not rules or rules.mode != policy.REDIRECT:
            return
        if not recreating.has_begun() or policy.is_testdbs_own():
            return
        meant, now = policy.readings(parameters)[0], places.of_libpq(parameters, os.environ)[0]
        if renamed := recreating.target_of(rules, meant):
            policy.note("followed", str(now))
            self.target = renamed
        elif parameters.get("host") and recreating.has_stand_in(meant):
            self._stand_in(rules, meant)

    def _stand_in(self, rules: Policy, meant: Place) -> None:
        if recreating.can_stand_in(rules, meant):
            self.target, self.stands_in_for = recreating.stand_in(rules, meant), meant

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        rules = policy.in_force()
        if not rules or rules.mode != policy.REDIRECT:
            return False
        asked = places.of_libpq(self._parameters, os.environ)[0]
        if error is None and not policy.is_testdbs_own():
            _reached.add(asked)
        elif isinstance(error, Exception):
            readings = policy.readings(self._parameters)
            self.target = None if asked in _reached else _in_place_of(rules, readings)
            if self.target:
                policy.note("followed", str(asked))
            # An address with no port has followed PGPORT, so `asked` may be testdb's server.
            elif readings[0] not in _reached and not policy.is_testdbs_own():
                self._stand_in(rules, readings[0])
        return self.target is not None


def _in_place_of(rules: Policy, readings: list[Place]) -> Policy | None:
    """The test database, if this one's name was made from its name or a development database's."""
    name = places.without_test(readings[0].database)
    if not name or rules.leaves_alone(readings) or any(map(rules.is_for_tests, readings)):
        return None
    originals = [place._replace(database=name) for place in readings]
    if not rules.development_at(originals) and not any(map(rules.is_for_tests, originals)):
        return None
    return None if policy.is_testdbs_own() or _may_create_it(rules) else rules.toward(originals)


def _may_create_it(rules: Policy) -> bool:
    """Code that creates databases may connect only to learn whether it has to."""
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        path = os.path.realpath(frame.f_code.co_filename)
        is_own = path.startswith(os.path.join(rules.root, "")) and "site-packages" not in path
        if is_own and any(map(_CREATES.search, linecache.getlines(path))):
            return True
    return False
