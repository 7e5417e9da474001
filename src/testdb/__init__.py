"""PostgreSQL test databases: started, migrated, isolated and checked for drift.

pytest imports this package in every project that has it installed, so names load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from testdb.version import __version__ as __version__

if TYPE_CHECKING:
    from testdb.api import clone, drift, empty
    from testdb.databases.handles import Database, EmptyDatabase
    from testdb.drift_check.report.findings import Finding
    from testdb.drift_check.report.formats import Report
    from testdb.errors import IsolationWarning, TestdbError

__all__ = [
    "Database",
    "EmptyDatabase",
    "Finding",
    "IsolationWarning",
    "Report",
    "TestdbError",
    "clone",
    "drift",
    "empty",
]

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


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'testdb' has no attribute {name!r}")
    return getattr(import_module(f"testdb.{_HOMES[name]}"), name)
