"""Keeps a database at its baseline. Front ends need nothing but these names.

`Clones` makes the databases of a run. `IsolatedDatabase` restores one and holds its layers, and
`IsolatedSet` does so for it and its further ones. `ManualBaseline` offers that to a `Database`, as
`Resettable` does to a reset URL. `Worker` restores between tests, with a `Scope` for each fixture
that outlives them and `Tiers` for sessions that roll back.
"""

from testdb.isolation.clones import Clones
from testdb.isolation.database import IsolatedDatabase, Outcome
from testdb.isolation.manual import ManualBaseline
from testdb.isolation.resets import Resettable
from testdb.isolation.restore.leaks import Spare
from testdb.isolation.scopes import Scope
from testdb.isolation.sets import IsolatedSet
from testdb.isolation.tiers import Tiers
from testdb.isolation.worker import Worker

__all__ = [
    "Clones",
    "IsolatedDatabase",
    "IsolatedSet",
    "ManualBaseline",
    "Outcome",
    "Resettable",
    "Scope",
    "Spare",
    "Tiers",
    "Worker",
]
