"""One clone's baseline: going back to it, and moving it up and down by a layer."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count

from testdb.databases import marks
from testdb.databases.project import DatabaseInfo
from testdb.isolation.restore import inventory
from testdb.isolation.restore.barrier import Barrier
from testdb.isolation.restore.baseline import AS_CLONED, TableBaseline
from testdb.isolation.restore.catalogs import Catalogs
from testdb.isolation.restore.changes import PAGE, ChangeFinder, Changes
from testdb.isolation.restore.connection import RestoreConnection
from testdb.isolation.restore.errors import NeedsCopyError
from testdb.isolation.restore.inventory import Position, SequenceInfo, Table
from testdb.isolation.restore.leaks import BusySession
from testdb.isolation.restore.origin import Origin, Place, Row, place_of, select_pages
from testdb.isolation.restore.writing import Repair, Writer

_MOST_PUT_BACK = 5000  # rows, past which a copy is cheaper
_LARGEST_LAYER = 32 * 2**20  # bytes that are kept in memory; a larger layer is a copy
_PREPARED = "SELECT FROM pg_prepared_xacts WHERE database = current_database()"
_layer_numbers = count(1)


@dataclass
class Delta:
    """How a layer differs from the baseline below it. An update is a loss and a gain."""

    gained: dict[Table, list[Row]] = field(default_factory=dict)
    lost: dict[Table, list[Row]] = field(default_factory=dict)
    positions: dict[SequenceInfo, Position] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.gained or self.lost or self.positions)


@dataclass(frozen=True)
class Damage:
    baseline: TableBaseline
    added: dict[Place, tuple[str, str]]  # with the transaction and, if asked for, the text
    lost: list[Row]


class InPlace:
    def __init__(
        self,
        connection: RestoreConnection,
        entry: DatabaseInfo,
        origin: Origin,
        wal_start: int | None,
    ) -> None:
        """`wal_start` is from before the first write to the clone. Without it, a scan is first."""
        assert entry.mark
        self._connection, self._origin = connection, origin
        self._known = known = origin.inventory()
        self._budget = 2**20 + known.size // 50  # in bytes, past which a copy is cheaper
        self._baselines = {table: TableBaseline(table, origin) for table in known.tables}
        self._positions = dict(known.positions)
        self._two_phase = connection.rows("SHOW max_prepared_transactions", once=True) != [("0",)]
        self.catalogs = Catalogs(
            connection, origin, marks.encode(entry.mark, entry.name, entry.oid)
        )
        self._finder = ChangeFinder(
            connection,
            entry.oid,
            origin,
            self.catalogs,
            self._baselines,
            self._positions,
            wal_start,
        )
        self._barrier = Barrier(connection, entry.oid, [*known.positions, *known.tables])
        self._writer = Writer(
            connection,
            self._barrier,
            self._note_write,
            known.triggers,
            self.catalogs.trigger_switches,
        )
        self._temporary: Collection[int] = ()  # the temporary tables that belong to a layer

    def look(
        self, advisory_locks: bool, spared: Iterable[BusySession] = (), for_layer: bool = False
    ) -> bool:
        """Comes before `restore` and `hold`. Returns whether any session is busy."""
        look = self._finder.catch_up(_LARGEST_LAYER if for_layer else self._budget, advisory_locks)
        self._barrier.start_from(look, list(spared))
        return look.busy

    def restore(self, temporary: Collection[int], busy: bool) -> bool:
        """Returns whether any committed change was undone. Other temporary tables are dropped."""
        self._temporary = temporary
        if self.catalogs.temporary - set(temporary):
            self.catalogs.drop_temporary(temporary)
        changes = self._find(temporary, self._budget)
        for baseline in () if busy else self._writer.misplaced:  # to be written anew
            changes.tables.setdefault(baseline.table, set())
        if not (changes.tables or changes.sequences or self._writer.unvacuumed):
            return False
        with self._locking(changes, temporary, self._budget):
            return self._undo(changes, busy)

    def undo_overlapping_writes(self) -> bool:
        """Comes last. A transaction that ran beside testdb's may have been half undone."""
        if not self._barrier.in_doubt:
            return False
        if not self._barrier.finds_writer() and not self._finder.any_since_restore(self._budget):
            return False
        with self._locking(changes := Changes(), self._temporary, self._budget, everything=True):
            return self._undo(changes, busy=True)

    @contextmanager
    def _locking(
        self,
        changes: Changes,
        temporary: Collection[int] | None,
        most: int,
        everything: bool = False,
    ) -> Iterator[None]:
        """Keeps writers out until `_write`. What they did until now is added to `changes`."""
        with self._barrier.released_on_failure():
            if everything or not self._barrier.try_lock(changes.tables):
                self._barrier.lock_everything()
                changes.include(self._find(temporary, most, scan=True))
            yield

    def _note_write(self, transaction: str) -> None:
        self._finder.ignore(transaction)
        self._barrier.note_write(transaction)

    def _undo(self, changes: Changes, busy: bool) -> bool:
        emptied = [t for t in changes.tables if self._baselines[t].is_empty]
        filled = {t: pages for t, pages in changes.tables.items() if t not in emptied}
        large = (pages for t, pages in filled.items() if not self._baselines[t].keeps_order)
        if sum(map(len, large)) * PAGE > self._budget // 4:
            raise NeedsCopyError("much of the baseline's data changed", changed=False)
        damages = [self._inspect(t, pages, t in changes.replaced) for t, pages in filled.items()]
        if sum(len(d.lost) for d in damages if not d.baseline.keeps_order) > _MOST_PUT_BACK:
            raise NeedsCopyError("much of the baseline's data changed")
        for table in emptied:
            if table.reactive and self._connection.rows(f"SELECT FROM ONLY {table.name} LIMIT 1"):
                raise NeedsCopyError("undoing it would fire a trigger or rule")
        self._check_undoable(damages, changes.sequences)
        repairs = [Repair(self._baselines[table], None) for table in emptied]
        repairs += [self._repair(damage) for damage in damages]
        deleted = self._write(repairs, changes.sequences, busy)
        self._writer.vacuum.count_writes(changes.writes)
        return bool(deleted) or any(damage.lost for damage in damages)

    def hold(self, busy: bool) -> Delta:
        """Make what has been committed part of the baseline."""
        changes = self._find(None, _LARGEST_LAYER)
        with self._locking(changes, None, _LARGEST_LAYER):
            return self._adopt(changes, busy or self._barrier.holds_everything)

    def _adopt(self, changes: Changes, busy: bool) -> Delta:
        if sum(map(len, changes.tables.values())) * PAGE > _LARGEST_LAYER:
            raise NeedsCopyError("more data was written than is worth undoing")
        damages = [
            self._inspect(table, pages, table in changes.replaced, with_text=True)
            for table, pages in changes.tables.items()
        ]
        self._check_undoable(damages, changes.sequences)
        if any(damage.lost and not self._may_rewrite(damage.baseline.table) for damage in damages):
            raise NeedsCopyError("undoing it would fire a foreign key")
        delta, number = Delta(), next(_layer_numbers)
        for damage in damages:
            baseline = damage.baseline
            for row in damage.lost:
                baseline.remove(row)
                delta.lost.setdefault(baseline.table, []).append(row)
            for place, (transaction, text) in sorted(damage.added.items()):
                baseline.add(row := Row(text, number, place), place, transaction)
                delta.gained.setdefault(baseline.table, []).append(row)
        now = inventory.positions(self._connection, list(changes.sequences))
        delta.positions = {
            s: position for s, position in now.items() if position != self._positions[s]
        }
        self._positions.update(now)
        # Under another session's feet nothing is rewritten: it may hold locks on these rows.
        repairs = [
            self._closing_gaps(d.baseline) if not busy else Repair(d.baseline, []) for d in damages
        ]
        self._write(repairs, changes.sequences, busy)
        return delta

    def shift(
        self,
        remove: Mapping[Table, list[Row]],
        add: Mapping[Table, list[Row]],
        below: Iterable[Delta],
    ) -> None:
        """Take a layer off or put it on. `below` are the layers that are on afterwards."""
        repairs = []
        for table in {**remove, **add}:
            baseline = self._baselines[table]
            places = [baseline.remove(row) for row in remove.get(table, [])]
            repair = Repair(baseline, places, add.get(table, []))
            if baseline.keeps_order and repair.insert and self._may_rewrite(table):
                rows = [*self._take_all(baseline), *repair.insert]
                rows.sort(key=lambda row: (row.layer, row.first_place))
                repair = Repair(baseline, None, rows, in_order=True)
            repairs.append(repair)
        positions = dict(self._known.positions)
        for delta in below:
            positions |= delta.positions
        moved = [s for s, position in positions.items() if position != self._positions[s]]
        self._positions.update(positions)
        self._write(repairs, moved, busy=True)

    def _find(self, temporary: Collection[int] | None, most: int, scan: bool = False) -> Changes:
        if self._two_phase and self._connection.rows(_PREPARED):
            raise NeedsCopyError("a prepared transaction was left")
        changes = self._finder.find(temporary, most, scan)
        # Even if nothing shows, since this role cannot see a change to a large object.
        if not self._known.restorable:
            raise NeedsCopyError(
                "only a superuser can suspend rules and see large objects", changed=False
            )
        return changes

    def _inspect(
        self, table: Table, pages: set[int], replaced: bool, with_text: bool = False
    ) -> Damage:
        """The rows themselves decide. In a replaced file, none is where it was."""
        columns = "ctid::text, xmin::text, age(xmin) <= age($1::text::xid), "
        columns += "(t.*)::text" if with_text else "''"
        query = select_pages(columns, table, pages)
        rows = self._connection.rows(query, [self._origin.horizon], once=True) if pages else []
        found = {place_of(ctid): (xid if new else AS_CLONED, text) for ctid, xid, new, text in rows}
        baseline, lost = self._baselines[table], []
        for place, (transaction, row) in baseline.on(pages).items():
            if not replaced and place in found and found[place][0] == transaction:
                del found[place]
            else:
                lost.append(row)
        return Damage(baseline, found, lost)

    def _check_undoable(self, damages: list[Damage], sequences: Iterable[SequenceInfo]) -> None:
        for damage in damages:
            baseline = damage.baseline
            if baseline.table.reactive and (damage.added or damage.lost):
                raise NeedsCopyError("undoing it would fire a trigger or rule")
            rewrites = baseline.keeps_order and len(damage.lost) < baseline.count
            if damage.lost and (damage.added or rewrites) and not self._may_rewrite(baseline.table):
                raise NeedsCopyError("undoing it would fire a foreign key")
        if any(sequence.cached for sequence in sequences):
            raise NeedsCopyError("sessions hold cached values of a sequence", changed=False)

    def _may_rewrite(self, table: Table) -> bool:
        return not table.reactive and (self._connection.superuser or not table.referenced)

    def _repair(self, damage: Damage) -> Repair:
        baseline = damage.baseline
        misplaced = baseline in self._writer.misplaced and self._may_rewrite(baseline.table)
        if (damage.lost or misplaced) and baseline.keeps_order:
            return Repair(
                baseline, None, self._take_all(baseline), self._may_rewrite(baseline.table)
            )
        for row in damage.lost:
            baseline.remove(row)
        return Repair(baseline, list(damage.added), damage.lost)

    def _closing_gaps(self, baseline: TableBaseline) -> Repair:
        """A test's new rows would fill them, and so come before the baseline's."""
        if baseline.keeps_order and self._may_rewrite(baseline.table):
            places = baseline.everything()
            if any(slot > 1 and (page, slot - 1) not in places for page, slot in places):
                return Repair(baseline, None, self._take_all(baseline), in_order=True)
        return Repair(baseline, [])

    def _take_all(self, baseline: TableBaseline) -> list[Row]:
        rows = [row for _, row in baseline.everything().values()]
        for row in rows:
            baseline.remove(row)
        return rows

    def _write(self, repairs: list[Repair], sequences: Iterable[SequenceInfo], busy: bool) -> int:
        positions = {s: self._positions[s] for s in sequences}
        return self._writer.apply(repairs, positions, busy)
