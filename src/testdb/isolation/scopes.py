"""Fixtures that outlive a test. What each commits while it is set up becomes a layer."""

import sys
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from testdb.isolation.layers import Layer


@dataclass(eq=False)
class Scope:
    name: str
    layers: list[Layer] = field(default_factory=list)
    value: Any = None  # what the fixture gave to the tests

    def end_transaction(self, databases: list[str], cut: bool = False) -> None:
        """If the value is a Session or a connection, end the transaction that a test left on it.

        That frees its locks and expires its objects, whose rows are about to be restored. A
        transaction in which the fixture itself has written is left as it is.
        """
        if any(session.has_written for layer in self.layers for session in layer.sessions):
            return
        with suppress(Exception):  # it may be closed, or have lost its connection
            if _database_of(self.value) in databases:
                if cut and _is_instance(self.value, "sqlalchemy.engine", "Connection"):
                    self.value.invalidate()  # and so it connects again by itself
                self.value.rollback()


def _database_of(value: Any) -> str | None:
    if _is_instance(value, "sqlalchemy.orm", "Session"):
        return str(value.get_bind().engine.url.database)
    if _is_instance(value, "sqlalchemy.engine", "Connection"):
        return str(value.engine.url.database)
    if _is_instance(value, "psycopg", "Connection") or _is_instance(
        value, "psycopg2.extensions", "connection"
    ):
        return str(value.info.dbname)
    return None


def _is_instance(value: object, module: str, name: str) -> bool:
    """Without importing the module, or waking a lazy proxy."""
    return module in sys.modules and issubclass(type(value), getattr(sys.modules[module], name))
