"""Proves that a clone's schema and settings are as they were, but for TRUNCATE and temp tables."""

from collections.abc import Collection
from contextlib import suppress

import psycopg

from testdb import clock
from testdb.isolation.restore import inventory
from testdb.isolation.restore.connection import RestoreConnection
from testdb.isolation.restore.errors import NeedsCopyError
from testdb.isolation.restore.origin import Origin

_TEMPORARY_TABLES = """
    SELECT oid, oid::regclass::text FROM pg_class
    WHERE relpersistence = 't' AND relkind IN ('r', 'p')
      AND EXISTS (SELECT FROM pg_namespace WHERE starts_with(nspname, 'pg_temp_'))  -- saves a scan
"""
_TEMPORARY_OBJECTS = """
    WITH tables AS (
        SELECT oid, reltype FROM pg_class WHERE oid = ANY ($1::bigint[]::oid[])
    ), relations AS (
        SELECT oid FROM tables
        UNION SELECT objid FROM pg_depend  -- their indexes, sequences and TOAST tables
        WHERE classid = 'pg_class'::regclass AND refobjid IN (SELECT oid FROM tables)
    )
    SELECT oid FROM relations
    UNION SELECT indexrelid FROM pg_index WHERE indrelid IN (TABLE relations)
    UNION SELECT unnest(ARRAY[oid, typarray]) FROM pg_type WHERE oid IN (SELECT reltype FROM tables)
    UNION SELECT oid FROM pg_constraint WHERE conrelid IN (TABLE relations)
    UNION SELECT oid FROM pg_attrdef WHERE adrelid IN (TABLE relations)
"""
_BY_CONTENT = {"pg_class", "pg_sequence"}


class Catalogs:
    def __init__(self, connection: RestoreConnection, origin: Origin, comment: str) -> None:
        self._connection, self._horizon = connection, origin.horizon
        self._known, self._comment = origin.inventory(), comment
        self.temporary: set[int] = set()  # the temporary tables that the last check left
        self.trigger_switches: dict[str, str] = {}  # testdb's last transaction to switch each
        self._take_files(self._known.files)

    def _take_files(self, files: list[tuple[int, int, str | None]]) -> None:
        self.by_file = {file: oid for oid, file, _ in files}
        self._names = {file: name for _, file, name in files if name in self._known.census}

    def check_files(self, files: Collection[int], spared: Collection[int] | None) -> set[int]:
        """Check the catalogs among these files. Returns the relations that have a new file."""
        if any(file not in self.by_file for file in files):
            return self.check_all(spared)
        return self._check(sorted(self._names[f] for f in files if f in self._names), spared)

    def check_all(self, spared: Collection[int] | None) -> set[int]:
        """Temporary tables are dropped unless they are `spared`. None spares all."""
        if self._connection.rows(inventory.USER_MAPPINGS) != [(self._known.mappings,)]:
            raise NeedsCopyError("a user mapping changed")
        return self._check(list(self._known.census), spared)

    def is_altered(self) -> bool:
        """Only a look, after which the next check still finds all that has changed."""
        return bool(self._changed(list(self._known.census), None) - _BY_CONTENT)

    def check_properties(self) -> None:
        if self._connection.rows(inventory.PROPERTIES) != [(self._known.properties, self._comment)]:
            raise NeedsCopyError("the database's settings changed")

    def _check(self, names: list[str], spared: Collection[int] | None) -> set[int]:
        if not names:
            return set()
        if not (changed := self._changed(names, spared)):
            return set()
        if changed - _BY_CONTENT:
            raise NeedsCopyError("the schema changed")
        if self._connection.rows(inventory.CONTENTS)[0] != self._known.contents:
            raise NeedsCopyError("the schema changed")
        before = self.by_file
        self._take_files(self._connection.rows(inventory.FILES))
        return {oid for file, oid in self.by_file.items() if before.get(file) != oid}

    def _changed(self, names: list[str], spared: Collection[int] | None) -> set[str]:
        tables = self.drop_temporary(spared)
        found = self._connection.rows(_TEMPORARY_OBJECTS, [list(tables)]) if tables else []
        temporary = [oid for (oid,) in found]
        known = list(set(self.trigger_switches.values()))
        now = inventory.census(self._connection, names, self._horizon, known, temporary)
        return {name for name in names if now[name] != self._known.census[name]}

    def drop_temporary(self, spared: Collection[int] | None) -> set[int]:
        """A pooled connection would carry them into the next test. A closing one drops its own."""
        for _ in clock.attempts(0.2, 0.002):
            tables = dict(self._connection.rows(_TEMPORARY_TABLES))
            doomed = [
                name for oid, name in tables.items() if spared is not None and oid not in spared
            ]
            if not doomed:
                self.temporary = set(tables)
                return self.temporary
            if self._connection.superuser:
                drop = f"DROP TABLE IF EXISTS {', '.join(doomed)} CASCADE"
                with suppress(psycopg.DatabaseError):  # it raced with the session's own clean-up
                    self._connection.run(drop)
        raise NeedsCopyError("an open session has a temporary table")
