"""Points this very process at a database: by its variables, and by the guard."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from testdb import exports
from testdb.databases.handles import Database
from testdb.guard import install, policy
from testdb.workspace.guard import Guard


@contextmanager
def pointing_at(database: Database, guard: Guard | None) -> Iterator[None]:
    removed = [name for name in os.environ if exports.MISLEADING.fullmatch(name)]
    changes: dict[str, str | None] = dict.fromkeys([*removed, policy.VARIABLE])
    changes.update(exports.native(database.env))
    changes.update(guard.variables() if guard else {})
    before, rules = {name: os.environ.get(name) for name in changes}, policy.current
    _apply(changes)
    install.enforce(guard.policy if guard else None)
    try:
        yield
    finally:
        _apply(before)
        install.enforce(rules)


def _apply(changes: dict[str, str | None]) -> None:
    for name, value in changes.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
