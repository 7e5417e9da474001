"""One clone's baseline: going back to it, and moving it up and down by a layer."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import count

from testdb.databases import marks
from testdb.databases.project import DatabaseInfo
from testdb.isolation.restore import inventory
from testdb.isolation.restore.baseline import AS_CLONED, TableBaseline
from testdb.isolation.restore.catalogs import Catalogs
from testdb.isolation.restore.connection import RestoreConnection
from testdb.isolation.restore.errors import NeedsCopyError
from testdb.isolation.restore.inventory import Position, SequenceInfo, Table
from testdb.isolation.restore.origin import Origin, Place, Row, place_of, select_pages
from testdb.isolation.restore.suspects import PAGE, Detector, Suspects
from testdb.isolation.restore.writing import Repair, Writer

_MOST_PUT_BACK = 5000  # rows, past which a copy is cheaper
LARGEST_LAYER = 32 * 2**20  # bytes that are kept in memory; a larger layer is a copy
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
        self, connection: RestoreConnection, entry: DatabaseInfo, origin: Origin, fresh: bool
    ) -> None:
        """`fresh` says that nobody has written to the clone yet."""
        assert entry.mark
        self._connection, self._origin = connection, origin
        self._known = known = origin.inventory(connection if fresh else None)
        self.budget = 2**20 + known.size // 50  # in bytes, past which a copy is cheaper
        self._baselines = {table: TableBaseline(table, origin) for table in known.tables}
        self._positions = dict(known.positions)
        self._two_phase = connection.rows("SHOW max_prepared_transactions", once=True) != [("0",)]
        self.catalogs = Catalogs(
            connection, origin, marks.encode(entry.mark, entry.name, entry.oid)
        )
        self.detector = Detector(
            *(connection, entry.oid, origin, self.catalogs, self._baselines, self._positions),
            fresh=fresh,
        )
        self._writer = Writer(
            connection, self.detector.ignore, known.triggers, self.catalogs.suspensions
        )
        # After setval, the next nextval is sure to be logged. Until then one may not be.
        self._unprimed = {s for s, (_, called) in known.positions.items() if called}
        if fresh:
            self._write([], (), busy=False)

    def restore(self, temporary: Collection[int], busy: bool) -> bool:
        """Returns whether any committed change was undone. Other temporary tables are dropped."""
        if self.catalogs.temporary - set(temporary):
            self.catalogs.drop_temporary(temporary)
        suspects = self._find(temporary, self.budget)
        emptied = [t for t in suspects.tables if self._baselines[t].is_empty]
        filled = {t: pages for t, pages in suspects.tables.items() if t not in emptied}
        large = (pages for t, pages in filled.items() if not self._baselines[t].keeps_order)
        if sum(map(len, large)) * PAGE > self.budget // 4:
            raise NeedsCopyError("much of the baseline's data changed", changed=False)
        damages = [self._inspect(t, pages, t in suspects.replaced) for t, pages in filled.items()]
        if sum(len(d.lost) for d in damages if not d.baseline.keeps_order) > _MOST_PUT_BACK:
            raise NeedsCopyError("much of the baseline's data changed")
        for table in emptied:
            if table.reactive and self._connection.rows(f"SELECT FROM ONLY {table.name} LIMIT 1"):
                raise NeedsCopyError("undoing it would fire a trigger or rule")
        self._check_undoable(damages, suspects.sequences)
        repairs = [Repair(self._baselines[table], None) for table in emptied]
        repairs += [self._repair(damage) for damage in damages]
        deleted = self._write(repairs, suspects.sequences, busy)
        self._writer.vacuum.wear(suspects.writes)
        return bool(deleted) or any(damage.lost for damage in damages)

    def hold(self, busy: bool) -> Delta:
        """Make what has been committed part of the baseline."""
        suspects = self._find(None, LARGEST_LAYER)
        if sum(map(len, suspects.tables.values())) * PAGE > LARGEST_LAYER:
            raise NeedsCopyError("more data was written than is worth undoing")
        damages = [
            self._inspect(table, pages, table in suspects.replaced, with_text=True)
            for table, pages in suspects.tables.items()
        ]
        self._check_undoable(damages, suspects.sequences)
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
        now = inventory.positions(self._connection, list(suspects.sequences))
        delta.positions = {
            s: position for s, position in now.items() if position != self._positions[s]
        }
        self._positions.update(now)
        # Under another session's feet nothing is rewritten: it may hold locks on these rows.
        repairs = [
            self._closing_gaps(d.baseline) if not busy else Repair(d.baseline, []) for d in damages
        ]
        self._write(repairs, suspects.sequences, busy)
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

    def _find(self, temporary: Collection[int] | None, most: int) -> Suspects:
        if self._two_phase and self._connection.rows(_PREPARED):
            raise NeedsCopyError("a prepared transaction was left")
        suspects = self.detector.find(temporary, most)
        # Even if nothing shows, since this role cannot see a change to a large object.
        if not self._known.restorable:
            raise NeedsCopyError(
                "only a superuser can suspend rules and see large objects", changed=False
            )
        return suspects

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
        if damage.lost and baseline.keeps_order:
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
        positions = {s: self._positions[s] for s in {*sequences, *self._unprimed}}
        self._unprimed = set()
        return self._writer.apply(repairs, positions, busy)
