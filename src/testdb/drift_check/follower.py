"""Keeps up with a schema that changes a little at a time, by reading only the tables that did."""

from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from testdb.drift_check import catalog
from testdb.drift_check.schema import Item, Schema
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


class Follower:
    """A definition may name any other object, so a rename has everything read again. So has any
    change to an object that is no relation.
    """

    def __init__(self, connection: Connection, reader: catalog.Reader) -> None:
        self._connection, self._reader = connection, reader
        self._stamps: dict[int, str] = {}
        self._names: dict[int, list[str]] = {}  # schema, relation, and each column or None
        self._items: dict[Relation, list[Item]] = {}
        connection.execute(_PREPARE.encode())

    def read(self, without_tables: Collection[str]) -> Schema:
        before, self._stamps = self._stamps, dict(self._connection.execute("EXECUTE stamps"))
        changed = {oid for oid, _ in before.items() ^ self._stamps.items()}
        if _OTHER_OBJECTS in changed:  # a schema's name may be among them
            changed |= self._stamps.keys()
        earlier = {oid: self._names.pop(oid) for oid in changed if oid in self._names}
        with_indexes = set(changed)
        for oid, indexes, names in self._connection.execute(_call("names", changed).encode()):
            self._names[oid] = names
            with_indexes.update(indexes)
        renamed = any(_differ(names, self._names.get(oid, [])) for oid, names in earlier.items())
        if renamed or _OTHER_OBJECTS in changed:
            self._items = _by_relation(self._reader.read(self._connection).items)
        elif changed:
            for names in earlier.values():
                self._items.pop(tuple(names[:2]), None)
            found = self._reader.items(self._connection, _call("relations", with_indexes))
            self._items |= {key: items for key, items in _by_relation(found).items() if key}
        items = [item for key in sorted(self._items) for item in self._items[key]]
        schema = Schema(self._connection.info.server_version // 10000, items)
        return schema.without_tables(set(without_tables))


def _call(statement: str, oids: Collection[int]) -> str:
    return f"EXECUTE {statement} ('{{{','.join(map(str, oids))}}}')"


def _differ(before: list[str], after: list[str]) -> bool:
    return any(old and new and old != new for old, new in zip(before, after, strict=False))


def _by_relation(items: list[Item]) -> dict[Relation, list[Item]]:
    groups: defaultdict[Relation, list[Item]] = defaultdict(list)
    for item in items:
        name = item.name if item.kind == "sequence" else item.table
        groups[(item.schema, name) if name else ()].append(item)
    return dict(groups)
