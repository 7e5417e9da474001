"""The migration's own session, borrowed around one of its statements."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...sql.code import statements
from ...sql.commands import commands, needs_autocommit

Query = Callable[[str, Any], list[Any]]  # takes a text, and its parameters or None
_ENDS = "COMMIT | END | ROLLBACK | ABORT"


class Session:
    def __init__(self, query: Query, statement: str, parameters: Any) -> None:
        self._query, self.statement, self.parameters = query, statement, parameters
        self.commands = commands(statement)
        self.names = {name for command in self.commands for name in command.names}
        # Whether it cannot be wrapped in a transaction.
        self.runs_alone = any(needs_autocommit(s) or s.match(_ENDS) for s in statements(statement))

    def runs(self, synopsis: str) -> bool:
        return any(command.match(synopsis) for command in self.commands)

    def runs_only(self, synopsis: str) -> bool:
        return all(command.match(synopsis) for command in self.commands)

    def query(self, text: str) -> list[Any]:
        return self._query(text, None)

    def attempt(self, text: str, parameters: Any = None) -> list[Any] | None:
        """None if it fails, which leaves the migration's transaction as it was."""
        if self.runs_alone:
            return None
        self.query("SAVEPOINT testdb_attempt")
        try:
            return self._query(text, parameters)
        except Exception:  # each driver has its own
            return None
        finally:
            self.query("ROLLBACK TO testdb_attempt")
            self.query("RELEASE testdb_attempt")


def through(connection: Any) -> Query:
    """For a driver's connection."""

    def query(text: str, parameters: Any) -> list[Any]:
        cursor = connection.cursor()
        try:
            cursor.execute(text, *([] if parameters is None else [parameters]))
            return list(cursor.fetchall()) if cursor.description else []
        finally:
            cursor.close()

    return query
