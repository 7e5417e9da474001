"""PostgreSQL test databases: started, migrated, isolated and checked for drift.

pytest imports this package in every project that has it installed, so names load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from testdb.version import __version__ as __version__

if TYPE_CHECKING:
    from testdb.api import clone as clone
    from testdb.api import drift as drift
    from testdb.api import empty as empty
    from testdb.databases.handles import Database as Database
    from testdb.databases.handles import EmptyDatabase as EmptyDatabase
    from testdb.drift_check.report.findings import Finding as Finding
    from testdb.drift_check.report.formats import Report as Report
    from testdb.errors import IsolationWarning as IsolationWarning
    from testdb.errors import TestdbError as TestdbError

_HOMES = {
    "Database": "databases.handles",
    "EmptyDatabase": "databases.handles",
    "Finding": "drift_check.report.findings",
    "IsolationWarning": "errors",
    "Report": "drift_check.report.formats",
    "TestdbError": "errors",
    "clone": "api",
    "drift": "api",
    "empty": "api",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'testdb' has no attribute {name!r}")
    return getattr(import_module(f"testdb.{_HOMES[name]}"), name)
