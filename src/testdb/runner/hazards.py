"""Watches what each statement does, from inside its own session and transaction."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..sql.code import Code, statements
from ..sql.commands import commands, needs_autocommit
from ..sql.tokens import quote_name
from .protocol import Hazard

Query = Callable[[str], list[Any]]
_ACTIVITY = """
    SELECT c.oid::text, relfilenode::text, pg_stat_get_xact_numscans(c.oid),
           pg_stat_get_xact_tuples_returned(c.oid), coalesce((
               SELECT sum(pg_stat_get_xact_tuples_returned(indexrelid))
               FROM pg_index WHERE indrelid = c.oid), 0)::bigint,
           pg_stat_get_xact_tuples_deleted(c.oid)
    FROM pg_class c WHERE c.oid = ANY ('{{{}}}') AND relkind = 'r'
"""
_LOCKS = """
    SELECT relation::text, mode FROM pg_locks WHERE pid = pg_backend_pid() AND granted
      AND mode IN ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')
      AND relation = ANY ('{{{}}}') ORDER BY mode
"""
_COLUMNS = """
    SELECT nspname::text, relname::text, attname::text, c.oid::text, attnum::int,
           format_type(atttypid, atttypmod), typcategory::text, attnotnull,
           atthasdef OR attidentity <> '' OR typdefault IS NOT NULL OR EXISTS (
               SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgtype & 7 = 7)
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped
    JOIN pg_type t ON t.oid = atttypid
    WHERE c.oid >= 16384 AND relkind IN ('r', 'p', 'v', 'm') AND relpersistence <> 't'
"""
_LABELS = """
    SELECT attrelid::text, attnum::int, enumlabel::text FROM pg_attribute
    JOIN pg_type t ON t.oid = atttypid JOIN pg_enum ON enumtypid IN (t.oid, typelem)
    WHERE attrelid >= 16384 AND NOT attisdropped
"""
_OF_DATA = "SELECT | INSERT | UPDATE | DELETE | WITH | MERGE | SET | SHOW"
_COPIES = "INSERT INTO | UPDATE ... SET | MERGE INTO | AS [(] {SELECT|TABLE}"
_TABLE = "[ONLY] [schema .] table"


def runs_alone(text: str) -> bool:
    """Whether it cannot be wrapped in a transaction."""
    ends = "COMMIT | END | ROLLBACK | ABORT"
    return any(needs_autocommit(each) or each.match(ends) for each in statements(text))


class Column:
    def __init__(self, row: Any) -> None:
        self.schema, self.table, self.name, self.relation, number = row[:5]
        self.type, self.category, self.not_null, self.is_filled_in = row[5:]
        self.identity = (self.relation, number)
        self.labels: set[str] = set()


Columns = dict[tuple[str, str, str], Column]


class Observer:
    """`rows` has each table that was there before, by oid, with how many rows it holds."""

    def __init__(self, rows: dict[str, int]) -> None:
        self._rows = rows
        self._oids = ",".join(rows)
        self._original: Columns = {}
        self._columns: Columns = {}
        self._commands: list[Code] = []  # those of the current statement
        self._of_data: list[Code] = []  # the commands so far that read or wrote rows
        self._breaks: dict[tuple[str, ...], Hazard] = {}
        self._zone_is_set = False
        self.found: list[Hazard] = []

    def results(self) -> list[Hazard]:
        """A name that is gone only counts if it has not come back by the end."""
        return [*self.found, *(each for each in self._breaks.values() if each.kind)]

    def before(self, query: Query, statement: str) -> None:
        if not self._original:
            self._original = self._columns = _columns(query)
        # On tiny tables the planner would scan where production uses an index.
        query("SELECT set_config('enable_seqscan', 'off', false)")
        self._commands = commands(statement)
        self._values = {c.identity: _values(query, c) for c in self._may_round()}
        self._activity = {oid: rest for oid, *rest in query(_ACTIVITY.format(self._oids))}

    def after(self, query: Query, statement: str, place: dict[str, Any]) -> None:
        locks = dict(reversed(query(_LOCKS.format(self._oids))))
        tables = {c.relation: c for c in self._original.values()}

        def hazard(kind: str, column: Column, what: str) -> Hazard:
            held = column.relation if column.relation in locks else next(iter(locks), "")
            lock = (locks[held], tables[held].table) if held in tables else ("", "")
            return Hazard(kind, column.schema, column.table, what, statement, *lock, **place)

        seen = []
        for oid, *now in query(_ACTIVITY.format(self._oids)):
            if oid in tables and (effect := self._effect(oid, now, bool(locks))):
                seen.append(hazard(effect[0], tables[oid], effect[1]))
        self.found += _without_lookups(seen, self._commands)
        self._zone_is_set |= any(map(_sets_time_zone, self._commands))
        self._of_data += [c for c in self._commands if c.match(_OF_DATA) or c.search(_COPIES)]
        if not all(command.match(_OF_DATA) for command in self._commands):
            earlier, self._columns = self._columns, _columns(query)
            lost = self._losses(query, earlier)
            self.found += [hazard(kind, column, what) for kind, column, what in lost]
            # What is reported as lost is not reported as missing too.
            gone = {
                (c.schema, c.table, c.name if "column" in w else "")
                for _, c, w in lost
                if "drops" in w
            }
            self._breaks = {
                key: self._breaks.get(key)
                or hazard("" if key in gone else "breaks_running_code", *found)
                for key, found in self._broken().items()
            }

    def _runs(self, synopsis: str) -> bool:
        return any(command.match(synopsis) for command in self._commands)

    def _effect(self, oid: str, now: list[Any], locked: bool) -> tuple[str, str] | None:
        file, *counts = now
        changes = (new - old for new, old in zip(counts, self._activity[oid][1:]))
        scans, from_heap, from_indexes, deleted = changes
        read = from_heap + max(from_indexes, 0)  # an index that is dropped takes its count along
        if file != self._activity[oid][0]:
            if self._runs("TRUNCATE"):
                return "loses_data", "empties the table"
            return "rewrites", "rewrites the table"
        table = next(c.table for c in self._original.values() if c.relation == oid)
        deletes = deleted or (scans and self._runs(f"DELETE FROM {_TABLE} $"))
        if deletes and not self._was_copied(table, ""):
            return "loses_data", "deletes rows of the table"
        rows = self._rows[oid]
        is_whole = read >= rows if rows > 1 else scans and not self._runs("... LIMIT")
        return ("blocks", "reads the whole table") if locked and is_whole else None

    def _may_round(self) -> list[Column]:
        retyped = {
            (altered["table"].value, found["column"].value)
            for command in self._commands
            if (altered := command.match(f"ALTER TABLE [IF EXISTS] {_TABLE}"))
            for found in command.find_all("ALTER [COLUMN] column [SET DATA] TYPE")
        }
        old = (c for c in self._columns.values() if c.relation in self._rows)
        return [c for c in old if (c.table, c.name) in retyped and c.category in "ND"]

    def _losses(self, query: Query, earlier: Columns) -> list[tuple[str, Column, str]]:
        now = {column.identity: column for column in self._columns.values()}
        relations = {column.relation for column in now.values()}
        old = {column.identity for column in self._original.values()}
        lost: dict[object, tuple[str, Column, str]] = {}
        for column in earlier.values():
            new = now.get(column.identity)
            if column.identity not in old or column.relation not in self._rows:
                continue
            if column.relation not in relations:
                if not self._was_copied(column.table, ""):
                    lost[column.relation] = "loses_data", column, "drops the table"
            elif not new:
                if not self._was_copied(column.table, column.name):
                    lost[column.identity] = "loses_data", column, f"drops the column {column.name}"
            elif new.type != column.type and new.category == column.category:
                values = self._values.get(column.identity)
                if values is not None and values != _values(query, new):
                    what = f"rounds the values of {column.name}"
                    lost[column.identity] = "loses_data", column, what
                elif "with time zone" in new.type + column.type and not self._zone_is_set:
                    what = f"changes the time zone of {column.name}"
                    lost[column.identity] = "time_zone", column, what
        return list(lost.values())

    def _was_copied(self, table: str, column: str) -> bool:
        """Whether an earlier statement read it, and that one or a later one wrote rows."""
        for index, command in enumerate(self._of_data):
            if _reads(command, table, column):
                return any(later.search(_COPIES) for later in self._of_data[index:])
        return False

    def _broken(self) -> dict[tuple[str, ...], tuple[Column, str]]:
        """What the deployed code would trip over now."""
        tables = {key[:2] for key in self._columns}
        old_tables = {key[:2] for key in self._original}
        found: dict[tuple[str, ...], tuple[Column, str]] = {}
        for key, old in self._original.items():
            new = self._columns.get(key)
            if key[:2] not in tables:
                found[(*key[:2], "")] = old, "takes away the name of the table"
            elif not new:
                found[key] = old, f"takes away the column {old.name}"
            elif new.labels and (gone := old.labels - new.labels):
                found[key] = old, f"takes the label {min(gone)!r} away from {old.name}"
        for key, new in self._columns.items():
            was = self._original.get(key)
            was_optional = not was or (was.not_null and was.is_filled_in)
            if key[:2] in old_tables and new.not_null and not new.is_filled_in and was_optional:
                found[key] = new, f"makes inserts fail that leave out {new.name}"
        return found


def _sets_time_zone(command: Code) -> bool:
    found = command.match("SET [SESSION|LOCAL] name") or command.search("SET_CONFIG ( name")
    return bool(found and found["name"].value.lower() in ("time", "timezone"))


def _reads(command: Code, table: str, column: str) -> bool:
    if table not in command.names or command.match("DELETE"):
        return False
    if len(list(command.find_all("("))) < 2 and (found := command.match("before... WHERE")):
        command = found["before"]  # a condition copies nothing, unless it is a subquery's
    if column:  # anywhere but as the target of an assignment
        return any(column in found["name"].names for found in command.find_all("name !="))
    sources = command.find_all(f"{{FROM|JOIN|TABLE}} {_TABLE}")
    return any(found["table"].value == table for found in sources)


def _without_lookups(seen: list[Hazard], ran: list[Code]) -> list[Hazard]:
    """Checking a foreign key looks rows up, which on a tiny parent comes to all of them."""
    if len(ran) != 1:
        return seen
    if altered := ran[0].match(f"ALTER TABLE [IF EXISTS] {_TABLE}"):
        return [each for each in seen if each.table == altered["table"].value] or seen
    if ran[0].match("INSERT | UPDATE | DELETE"):
        return [each for each in seen if each.kind != "blocks" or each.table in ran[0].names]
    return seen


def _columns(query: Query) -> Columns:
    columns = {column.identity: column for column in map(Column, query(_COLUMNS))}
    for relation, number, label in query(_LABELS):
        if (relation, number) in columns:
            columns[relation, number].labels.add(label)
    return {(c.schema, c.table, c.name): c for c in columns.values()}


def _values(query: Query, column: Column) -> list[Any]:
    name, schema, table = map(quote_name, (column.name, column.schema, column.table))
    if column.type.startswith(("timestamp", "date")):
        rounded = f"{name}::timestamp"
    elif column.category == "N" and not column.type.startswith(("oid", "reg")):
        rounded = f"round({name}::numeric, 6)"
    else:
        return []
    return [
        tuple(row) for row in query(f"SELECT {rounded}::text FROM ONLY {schema}.{table} ORDER BY 1")
    ]
