"""Points this very process at a database: by its variables, and by the guard."""

import os
from contextlib import AbstractContextManager

from testdb import exports
from testdb.databases.handles import Database
from testdb.guard import install, policy
from testdb.workspace.guard import Guard


def pointing_at(
    database: Database, guard: Guard | None, until_exit: bool = False
) -> AbstractContextManager[None]:
    removed = [name for name in os.environ if exports.MISLEADING.fullmatch(name)]
    changes: dict[str, str | None] = dict.fromkeys([*removed, policy.VARIABLE])
    changes.update(exports.native(database.env))
    changes.update(guard.variables() if guard else {})
    return install.guarding(guard.policy if guard else None, changes, until_exit)
