"""Finds the pages and sequences that may differ from the baseline: from the log, or by a scan."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from testdb.databases.tidying import ORDERED_PAGES
from testdb.isolation.restore import inventory, leaks, wal
from testdb.isolation.restore.baseline import TableBaseline
from testdb.isolation.restore.catalogs import Catalogs
from testdb.isolation.restore.connection import RestoreConnection, array
from testdb.isolation.restore.errors import NeedsCopyError
from testdb.isolation.restore.inventory import Position, SequenceInfo, Table
from testdb.isolation.restore.leaks import Look
from testdb.isolation.restore.origin import PAGE_OF_ROW, Origin
from testdb.isolation.restore.wal_tail import WalTail

PAGE = 8192
_SIZES = """
    SELECT oid, size / current_setting('block_size')::int
    FROM unnest($1::text::oid[]) oid, pg_relation_size(oid) size WHERE size > 0
"""
# Far quicker than reading each sequence, but null for any that has not been used.
_LAST_VALUES = "SELECT array(SELECT pg_sequence_last_value(unnest($1::text::oid[])))"
_MANY_SEQUENCES = 50
_ROLLED_BACK = """
    SELECT pg_snapshot_xmin(s)::text::bigint,
           CASE WHEN latest - $1::bigint > 1000 OR $1::bigint = 0 THEN true ELSE EXISTS (
               SELECT FROM generate_series($1::bigint, latest) x
               WHERE pg_xact_status(x::text::xid8) = 'aborted') END
    FROM pg_current_snapshot() s, LATERAL (SELECT pg_snapshot_xmax(s)::text::bigint - 1) l (latest)
"""


@dataclass
class Changes:
    """Where to look. The rows there decide whether anything differs."""

    tables: dict[Table, set[int]] = field(default_factory=dict)  # with the pages to look at
    replaced: set[Table] = field(default_factory=set)  # have a new file, as after TRUNCATE
    sequences: set[SequenceInfo] = field(default_factory=set)
    writes: Counter[Table] = field(default_factory=Counter)  # roughly how many each has had

    def include(self, other: "Changes") -> None:
        for table, pages in other.tables.items():
            self.tables.setdefault(table, set()).update(pages)
        self.replaced |= other.replaced
        self.sequences |= other.sequences
        self.writes |= other.writes


class ChangeFinder:
    def __init__(
        self,
        connection: RestoreConnection,
        database: int,
        origin: Origin,
        catalogs: Catalogs,
        baselines: Mapping[Table, TableBaseline],
        positions: Mapping[SequenceInfo, Position],
        wal_start: int | None,
    ) -> None:
        self._connection, self._horizon, self._catalogs = connection, origin.horizon, catalogs
        self._baselines, self._positions = baselines, positions
        self._by_oid: dict[int, Table | SequenceInfo] = {t.oid: t for t in baselines}
        self._by_oid |= {sequence.oid: sequence for sequence in positions}
        self._unlogged = [table for table in baselines if not table.logged]
        self._unlogged_sequences = [s for s in positions if not s.logged]
        self._database = database
        self._writes = wal.Writes()
        self._missed = False  # some writes are in no part of the log that was read
        self._writing = False
        self._seen_up_to = 0  # the transactions that `_any_rolled_back` has looked at
        self._wal = None
        if connection.superuser and connection.version in wal.KNOWN_VERSIONS:
            self._wal = WalTail(connection, database, wal_start)

    def ignore(self, transaction: str) -> None:
        """One of testdb's."""
        if self._wal:
            self._wal.ignore(transaction)

    def catch_up(self, most: int, advisory_locks: bool) -> Look:
        """Read the log so far. With `advisory_locks`, a session that holds one counts as busy."""
        if self._wal:
            whole, look = self._wal.catch_up(self._writes, most // PAGE, advisory_locks)
        else:
            whole, look = False, leaks.look(self._connection, self._database, advisory_locks)
        self._missed |= not whole
        self._writing = look.writing
        return look

    def any_since_restore(self, most: int) -> bool:
        """Whether another session may have written since `find`, all of which has been undone."""
        before = self._writes.total
        self.catch_up(most, advisory_locks=False)
        if self._writes.total != before:
            return True
        tables = list(self._baselines) if self._missed else self._unlogged
        sequences = list(self._positions) if self._missed else self._unlogged_sequences
        sizes = self._sizes(tables) if tables else {}
        filled = [self._baselines[t] for t in tables if t.oid in sizes or self._baselines[t].count]
        census = self._census(filled)
        if any(census[each.table.name] != (each.count, 0) for each in filled):
            return True
        positions = map(self._positions.__getitem__, sequences)
        return self._last_values(sequences) != [n if used else None for n, used in positions]

    def find(self, temporary: Collection[int] | None, most: int, scan: bool = False) -> Changes:
        """Call `catch_up` first, or ask for a `scan`. Past `most` new bytes it gives up."""
        writes, missed = self._writes, self._missed or scan
        if writes.cut_short:
            raise NeedsCopyError("more data was written than is worth undoing")
        # A transaction that is still open may commit later, with no further write to the log.
        if not self._writing:
            self._writes, self._missed = wal.Writes(), False
        if missed or writes.shared:
            self._catalogs.check_properties()
        if missed:
            replaced = self._catalogs.check_all(temporary)
            changes = self._scan(list(self._baselines), list(self._positions), most)
        else:
            replaced = self._catalogs.check_files(writes.pages.keys(), temporary)
            changes = self._scan(self._unlogged, self._unlogged_sequences, most)
            self._add_logged(changes, writes)
            if writes.page_count * PAGE > most:
                raise NeedsCopyError("more data was written than is worth undoing")
        for item in filter(None, map(self._by_oid.get, replaced)):
            if isinstance(item, SequenceInfo):
                changes.sequences.add(item)
            else:
                pages = max(self._sizes([item]).get(item.oid, 0), self._baselines[item].end)
                changes.tables[item] = set(range(pages))
                changes.replaced.add(item)
        return changes

    def _add_logged(self, changes: Changes, writes: wal.Writes) -> None:
        for file, pages in writes.pages.items():
            item = self._by_oid.get(self._catalogs.by_file.get(file, 0))
            if isinstance(item, SequenceInfo):
                changes.sequences.add(item)
            elif item:
                changes.tables[item] = set(pages)
                changes.writes[item] = writes.counts.pop(file, 0)

    def _scan(self, tables: list[Table], sequences: list[SequenceInfo], most: int) -> Changes:
        """Look at each of these, where the log cannot say which to look at."""
        changes = Changes(sequences=self._moved(sequences) if sequences else set())
        if not tables:
            return changes
        sizes = self._sizes(tables)
        baselines = [
            baseline
            for baseline in map(self._baselines.__getitem__, tables)
            if baseline.table.oid in sizes or not baseline.is_empty
        ]
        growth = {b.table: sizes.get(b.table.oid, 0) - b.end for b in baselines}
        if sum(growth.values()) * PAGE > most:
            raise NeedsCopyError("more data was written than is worth undoing", changed=False)
        filled = [baseline for baseline in baselines if not baseline.is_empty]
        census = self._census(filled)
        if filled and self._any_rolled_back():  # its dead rows are unseen, and may be anywhere
            changes.tables = {b.table: set() for b in filled if b.keeps_order}
        for baseline in baselines:
            table, end = baseline.table, baseline.end
            size = max(sizes.get(table.oid, 0), end)
            if baseline.is_empty:
                pages = set(range(sizes.get(table.oid, 0)))
            elif census[table.name] == (baseline.count, 0):
                pages = set(range(end, size))  # dead rows at most
            elif end <= ORDERED_PAGES:
                pages = set(range(size))
            elif _bytes_lost(baseline, *census[table.name]) > most:
                raise NeedsCopyError("much of the baseline's data changed")
            else:
                pages = self._changed_pages(baseline)
            if pages:
                changes.tables[table] = pages
                changes.writes[table] = 10 * max(growth[table], 1)
        return changes

    def _census(self, baselines: list[TableBaseline]) -> dict[str, tuple[int, int]]:
        known = list({xid for baseline in baselines for xid in baseline.transactions})
        names = [baseline.table.name for baseline in baselines]
        return inventory.census(self._connection, names, self._horizon, known)

    def _last_values(self, sequences: list[SequenceInfo]) -> list[int | None]:
        oids = array(sequence.oid for sequence in sequences)
        return self._connection.rows(_LAST_VALUES, [oids])[0][0] if sequences else []

    def _moved(self, sequences: list[SequenceInfo]) -> set[SequenceInfo]:
        """Among many, an unused one always counts: setting it back is quicker than reading it."""
        quick = [s for s in sequences if not s.cached] if len(sequences) > _MANY_SEQUENCES else []
        rest = [s for s in sequences if s.cached] if quick else sequences
        now = inventory.positions(self._connection, rest)
        moved = {sequence for sequence in rest if now[sequence] != self._positions[sequence]}
        values = zip(quick, self._last_values(quick), strict=True)
        return moved | {s for s, value in values if (value, True) != self._positions[s]}

    def _any_rolled_back(self) -> bool:
        self._seen_up_to, found = self._connection.rows(_ROLLED_BACK, [self._seen_up_to])[0]
        return bool(found)

    def _changed_pages(self, baseline: TableBaseline) -> set[int]:
        query = (
            f"SELECT {PAGE_OF_ROW}, count(*), count(*) FILTER (WHERE {inventory.UNKNOWN})"
            f" FROM ONLY {baseline.table.name} GROUP BY 1"
        )
        rows = self._connection.rows(query, [self._horizon, list(baseline.transactions)], once=True)
        now = {page: (count, newer) for page, count, newer in rows}
        expected = baseline.counts_by_page()
        return {p for p in {*now, *expected} if now.get(p, (0, 0)) != (expected.get(p, 0), 0)}

    def _sizes(self, tables: list[Table]) -> dict[int, int]:
        return dict(self._connection.rows(_SIZES, [array(table.oid for table in tables)]))


def _bytes_lost(baseline: TableBaseline, rows: int, newer: int) -> float:
    """Roughly how much of it was updated or deleted, from a count of what is there now."""
    return (1 - (rows - newer) / baseline.count) * baseline.end * PAGE
