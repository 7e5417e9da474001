"""Clears away the dead rows that a test and its restore leave."""

import re
from collections import Counter
from collections.abc import Collection

from testdb import clock
from testdb.isolation.restore.baseline import TableBaseline
from testdb.isolation.restore.connection import RestoreConnection, array
from testdb.isolation.restore.inventory import Table

_VACUUM_AFTER = 400  # writes to a table
_LARGE_INDEXES = 256  # pages of a table, past which cleaning its indexes takes too long
_LEFT_DEAD_ROWS = re.compile(rb"dead(?<!\D0 dead)(?<!\D0 are dead) (but|row versions cannot|from)")
_PATIENCE = 0.25  # seconds, for the snapshot of a session that is starting
_LOCKED = """
    SELECT relation FROM pg_locks WHERE locktype = 'relation' AND pid <> pg_backend_pid()
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
"""
_PREPARE = """
    PREPARE have_no_pages (regclass[]) AS SELECT 0 = ALL (SELECT pg_relation_size(unnest($1)))
"""


class Vacuum:
    def __init__(self, connection: RestoreConnection) -> None:
        self._connection = connection
        self._options = "PARALLEL 0, INDEX_CLEANUP ON, PROCESS_TOAST false, SKIP_LOCKED"
        if connection.version >= 16:
            self._options += ", SKIP_DATABASE_STATS"
        self._writes: Counter[Table] = Counter()
        self._patience = _PATIENCE
        connection.run(_PREPARE)

    def run(self, baselines: Collection[TableBaseline], busy: bool) -> None:
        """`busy` says that other sessions may hold locks, so that it only does what it can."""
        if not baselines:
            return
        tables = [baseline.table for baseline in baselines]
        if busy:
            self._around_others(tables)
        elif not (all(baseline.is_empty for baseline in baselines) and self._to_nothing(tables)):
            self._until_clean(tables)

    def run_beside_writers(self, baselines: Collection[TableBaseline]) -> None:
        """Shortening a table would wait for a pause in their work."""
        if baselines:
            self._connection.run(self._statement([b.table for b in baselines], "TRUNCATE false"))

    def count_writes(self, writes: Counter[Table]) -> None:
        """Keeps dead rows in large tables and TOAST from making each test a little slower."""
        self._writes.update(writes)
        for table in [table for table in writes if self._writes[table] >= _VACUUM_AFTER]:
            del self._writes[table]
            cleanup = "ON" if table.pages < _LARGE_INDEXES else "AUTO"
            options = f"INDEX_CLEANUP {cleanup}, SKIP_LOCKED, TRUNCATE false"
            self._connection.run(f"VACUUM ({options}) {table.name}")

    def _around_others(self, tables: list[Table]) -> None:
        """To shorten a table that is being read, VACUUM would wait for five seconds."""
        locked = {oid for (oid,) in self._connection.rows(_LOCKED)}
        for shorten in (True, False):
            if chosen := [table for table in tables if (table.oid not in locked) == shorten]:
                self._connection.run(self._statement(chosen, f"TRUNCATE {shorten}"))

    def _to_nothing(self, tables: list[Table]) -> bool:
        """A table with no pages has no dead rows, and most restores end so. A report is slower."""
        self._connection.run(self._statement(tables, "TRUNCATE"))
        oids = array(table.oid for table in tables)
        return self._connection.run(f"EXECUTE have_no_pages ('{oids}')")[0].row == ["t"]

    def _until_clean(self, tables: list[Table]) -> None:
        """A session that is starting holds a snapshot for a moment, and shows nowhere yet."""
        statement = self._statement(tables, "TRUNCATE, VERBOSE")
        for _ in clock.attempts(self._patience, 0.001):
            if not _LEFT_DEAD_ROWS.search(self._connection.notices(statement)):
                self._patience = _PATIENCE
                return
        self._patience = 0  # something lasting is in the way, such as a replication slot

    def _statement(self, tables: list[Table], options: str) -> str:
        return f"VACUUM ({self._options}, {options}) {', '.join(table.name for table in tables)}"
