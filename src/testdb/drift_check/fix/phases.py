"""The order in which a revision's steps must run."""

import ast
from collections.abc import Iterator
from enum import IntEnum, auto

from testdb.drift_check.fix.objects import mentions
from testdb.sql.code import Code


class Phase(IntEnum):
    """Whatever an object depends on is made before it, and dropped after it."""

    DROP_DEPENDENTS = auto()
    DROP_VIEWS = auto()
    DROP_FOREIGN_KEYS = auto()
    DROP_RULES = auto()
    SCHEMAS = auto()
    EXTENSIONS = auto()
    TYPES = auto()
    FUNCTIONS = auto()
    TABLES = auto()
    COLUMNS = auto()
    REQUIRED = auto()
    RULES = auto()
    FOREIGN_KEYS = auto()
    LATE_FUNCTIONS = auto()
    VIEWS = auto()
    DEPENDENTS = auto()
    DROP_COLUMNS = auto()
    DROP_TABLES = auto()
    DROP_FUNCTIONS = auto()
    DROP_TYPES = auto()
    DROP_SCHEMAS = auto()


Steps = Iterator[tuple[Phase, str]]


def in_order(steps: list[tuple[Phase, str, str]]) -> list[tuple[str, str]]:
    """Each step's code with its label, once, and a view after those that it reads."""
    once = {code: (phase, label) for phase, code, label in reversed(steps)}
    ordered = sorted(dict.fromkeys(code for _, code, _ in steps), key=lambda code: once[code][0])
    places = [index for index, code in enumerate(ordered) if once[code][0] == Phase.VIEWS]
    for index, code in zip(places, _by_dependency([ordered[i] for i in places]), strict=True):
        ordered[index] = code
    return [(code, once[code][1]) for code in ordered]


def _by_dependency(views: list[str]) -> list[str]:
    sql = {code: ast.literal_eval(code.removeprefix("op.execute")) for code in views}
    names = {c: next(Code.of(sql[c]).find_all("VIEW schema . name"))["name"].value for c in views}
    done: list[str] = []
    while rest := [code for code in views if code not in done]:
        ready = (c for c in rest if not any(mentions(sql[c], names[o]) for o in rest if o != c))
        done.append(next(ready, rest[0]))
    return done
