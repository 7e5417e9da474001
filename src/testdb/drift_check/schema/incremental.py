"""Keeps up with a schema that changes a little at a time, by reading only the tables that did.

`--roundtrip` reads the schema three times a revision. Reading all of it each time makes the check
about 40% slower at 60 tables, and that share grows with every table.
"""

from collections.abc import Collection
from itertools import chain
from pathlib import Path
from typing import Any

from testdb.drift_check.schema import catalog
from testdb.drift_check.schema.items import Item, Schema
from testdb.servers.connecting import Connection

_STAMPS = (Path(__file__).parent / "stamps.sql").read_text()
_OTHER_OBJECTS = 0  # in place of a relation's oid
_PREPARE = f"""
    SET search_path = ''; SET jit = off; SET plan_cache_mode = force_generic_plan;
    PREPARE stamps AS {_STAMPS};

    PREPARE names (oid[]) AS
    SELECT c.oid, array(SELECT indexrelid FROM pg_index WHERE indrelid = c.oid),
           ARRAY[nspname::text, relname::text] || array(
               SELECT CASE WHEN NOT attisdropped THEN attname::text END FROM pg_attribute
               WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum)
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = ANY ($1);

    PREPARE relations (oid[]) AS
    SELECT * FROM ({catalog.QUERY}) objects (kind) WHERE kind IN (
        'table', 'view', 'sequence', 'column', 'constraint', 'index', 'trigger', 'policy', 'rule',
        'statistics')
"""
Relation = tuple[str, ...]  # its schema and its name; empty for all other objects


class IncrementalReader:
    """Everything is read again after a rename, since any definition may name that object, and
    after any change to an object that is not a table, view or sequence.
    """

    def __init__(self, connection: Connection, reader: catalog.Reader) -> None:
        self._connection, self._reader = connection, reader
        self._version = connection.info.server_version // 10000
        self._stamps: dict[int, str] = {}
        self._names: dict[int, list[str]] = {}  # schema, relation, and each column or None
        self._items: dict[Relation, list[Item]] = {}
        connection.execute(_PREPARE.encode())

    def read(self) -> Schema:
        before, self._stamps = self._stamps, dict(self._rows("EXECUTE stamps"))
        changed = {oid for oid, _ in before.items() ^ self._stamps.items()}
        if _OTHER_OBJECTS in changed:  # a schema's name may be among them
            changed |= self._stamps.keys()
        earlier = {oid: self._names.pop(oid) for oid in changed if oid in self._names}
        wanted = changed & self._stamps.keys()  # the others have been dropped
        for oid, indexes, names in self._rows(_call("names", wanted)) if wanted else []:
            self._names[oid] = names
            wanted.update(indexes)
        renamed = any(_differ(names, self._names.get(oid, [])) for oid, names in earlier.items())
        if renamed or _OTHER_OBJECTS in changed:
            self._items = _by_relation(self._reader.read(self._connection).items)
        else:
            for names in earlier.values():
                self._items.pop(tuple(names[:2]), None)
            if wanted:
                found = self._reader.items(self._connection, _call("relations", wanted))
                self._items |= {k: items for k, items in _by_relation(found).items() if k}
        groups = (self._items[key] for key in sorted(self._items))
        return Schema(self._version, list(chain.from_iterable(groups)))

    def _rows(self, statement: str) -> list[tuple[Any, ...]]:
        return self._connection.execute(statement.encode()).fetchall()


def _by_relation(items: list[Item]) -> dict[Relation, list[Item]]:
    groups: dict[Relation, list[Item]] = {}
    for item in items:
        name = item.name if item.kind == "sequence" else item.table
        groups.setdefault((item.schema, name) if name else (), []).append(item)
    return groups


def _call(statement: str, oids: Collection[int]) -> str:
    return f"EXECUTE {statement} ('{{{','.join(map(str, oids))}}}')"


def _differ(before: list[str], after: list[str]) -> bool:
    return any(old and new and old != new for old, new in zip(before, after, strict=False))
