"""The statements that put rows and sequences back."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from testdb.isolation.restore.barrier import Barrier
from testdb.isolation.restore.baseline import TableBaseline
from testdb.isolation.restore.connection import RestoreConnection, array
from testdb.isolation.restore.inventory import Position, SequenceInfo, Table, Trigger
from testdb.isolation.restore.origin import Place, Row, place_of
from testdb.isolation.restore.vacuuming import Vacuum

_ORDERING_ROUNDS = 8
_PREPARE = """
    PREPARE set_sequences (regclass[], bigint[], boolean[]) AS
    SELECT pg_current_xact_id()::xid,
           cardinality(array(SELECT setval(unnest($1), unnest($2), unnest($3))))
"""


@dataclass(frozen=True)
class Repair:
    """What to do to one table. The rows to insert are not in `baseline` until they are written."""

    baseline: TableBaseline
    delete: list[Place] | None  # None for all
    insert: list[Row] = field(default_factory=list)
    in_order: bool = False


class Writer:
    def __init__(
        self,
        connection: RestoreConnection,
        barrier: Barrier,
        on_write: Callable[[str], None],
        triggers: list[Trigger],
        trigger_switches: dict[str, str],
    ) -> None:
        self._connection, self._barrier, self._on_write = connection, barrier, on_write
        self._triggers, self._trigger_switches = triggers, trigger_switches
        self.vacuum = Vacuum(connection)
        self.unvacuumed: set[TableBaseline] = set()  # another session was in the way last time
        self.misplaced: set[TableBaseline] = set()  # their rows went in behind dead ones
        connection.run(_PREPARE)

    def apply(
        self, repairs: list[Repair], positions: Mapping[SequenceInfo, Position], busy: bool
    ) -> int:
        """Returns how many rows were deleted. `busy` says that other sessions may hold locks.

        Dead rows decide where new ones land, and so the order in which a query returns them. A
        small table is vacuumed every time, which leaves it as it is in a fresh clone. But VACUUM
        needs a commit before the rows go back in, so beside a writer it comes last.
        """
        with self._without_triggers([r for r in repairs if r.delete != []]):
            deleted = self._delete(repairs, positions)
        small = {repair.baseline for repair in repairs if repair.baseline.keeps_order}
        inserts = [repair for repair in repairs if repair.insert]
        refilled = small.intersection(repair.baseline for repair in inserts)
        locked = self._connection.in_transaction
        if self._barrier.holds_everything or (locked and inserts and self._barrier.finds_writer()):
            self._insert(inserts)
            self._barrier.release()
            self.vacuum.run_beside_writers(small)
            self.unvacuumed |= small
            self.misplaced |= refilled
            return deleted
        self._barrier.release()
        self.vacuum.run(small | self.unvacuumed, busy)
        self.unvacuumed = small if busy else set()
        self.misplaced -= small
        if inserts:
            self._insert(inserts)
            self._barrier.release()
            self.vacuum.run(refilled, busy)  # for its statistics
        return deleted

    @contextmanager
    def _without_triggers(self, repairs: list[Repair]) -> Iterator[None]:
        """They are off only inside this transaction, so no other session ever finds them so."""
        tables = {
            repair.baseline.table.oid for repair in repairs if not repair.baseline.table.reactive
        }
        firing = [t for t in self._triggers if t.table in tables or (tables and t.by_cascade)]
        if not firing:
            yield
            return
        with self._connection.transaction():
            off = "; ".join(trigger.off for trigger in firing)
            *_, last = self._connection.run(f"{off}; SELECT pg_current_xact_id()::xid")
            (transaction,) = last.row
            self._on_write(transaction)
            yield
            on = "; ".join(trigger.on for trigger in firing)
            self._connection.run(f"SET CONSTRAINTS ALL IMMEDIATE; {on}")
        self._trigger_switches.update(
            dict.fromkeys((trigger.on for trigger in firing), transaction)
        )

    def _delete(self, repairs: list[Repair], positions: Mapping[SequenceInfo, Position]) -> int:
        ordered = sorted(repairs, key=lambda repair: repair.baseline.table.oid)
        deletes = [statement for repair in ordered if (statement := _deletion(repair))]
        if not deletes and not positions:
            return 0
        last = _setting(positions)
        if self._connection.superuser or not deletes:
            *answers, final = self._connection.run("; ".join([*deletes, last]))
            deleted = sum(answer.count for answer in answers)
        else:  # slower to plan, but foreign keys are only checked once all the rows are gone
            steps = ", ".join(f"d{n} AS ({delete} RETURNING 1)" for n, delete in enumerate(deletes))
            counts = " + ".join(f"(SELECT count(*) FROM d{n})" for n in range(len(deletes)))
            counted, final = self._connection.run(f"WITH {steps} SELECT {counts}; {last}")
            deleted = int(counted.row[0])
        self._on_write(final.row[0])
        return deleted

    def _insert(self, repairs: list[Repair]) -> None:
        """A short row can land in a gap on an earlier page.

        Then it is deleted, with all that follow it, and they are inserted again. The deleted copy
        fills the gap until the transaction ends.
        """
        if not repairs:
            return
        with self._without_triggers(repairs), self._connection.transaction():
            transaction = self._connection.rows("SELECT pg_current_xact_id()::xid::text")[0][0]
            landed = self._insert_rows([(r.baseline.table, r.insert) for r in repairs])
            for repair, places in zip(repairs, landed, strict=True):
                for _ in range(_ORDERING_ROUNDS if repair.in_order else 0):
                    astray = (n for n in range(1, len(places)) if places[n] < places[n - 1])
                    if not (first := next(astray, None)):
                        break
                    self._delete([Repair(repair.baseline, places[first:])], {})
                    (places[first:],) = self._insert_rows(
                        [(repair.baseline.table, repair.insert[first:])]
                    )
        self._on_write(transaction)
        for repair, places in zip(repairs, landed, strict=True):
            for row, place in zip(repair.insert, places, strict=True):
                repair.baseline.add(row, place, transaction)

    def _insert_rows(self, batches: list[tuple[Table, list[Row]]]) -> list[list[Place]]:
        steps = []
        for n, (table, _) in enumerate(batches, 1):
            target = f"{table.name} ({table.columns})" if table.columns else table.name
            columns = table.columns or ""
            steps.append(
                f"i{n} AS (INSERT INTO {target} OVERRIDING SYSTEM VALUE SELECT {columns}"
                f" FROM unnest(${n}::text[]::{table.name}[]) RETURNING ctid::text AS place)"
            )
        results = ", ".join(f"array(TABLE i{n})" for n in range(1, len(batches) + 1))
        texts = [[row.text for row in rows] for _, rows in batches]
        found = self._connection.rows(f"WITH {', '.join(steps)} SELECT {results}", texts)[0]
        return [list(map(place_of, ctids)) for ctids in found]


def _setting(positions: Mapping[SequenceInfo, Position]) -> str:
    oids = array(sequence.oid for sequence in positions)
    values = array(value for value, _ in positions.values())
    called = array(is_called for _, is_called in positions.values())
    return f"EXECUTE set_sequences ('{oids}', '{values}', '{called}')"


def _deletion(repair: Repair) -> str | None:
    table = repair.baseline.table
    if repair.delete is None and not table.reactive:
        return f"DELETE FROM ONLY {table.name}"
    if repair.delete:
        places = ",".join(f'"({page},{slot})"' for page, slot in repair.delete)
        return f"DELETE FROM ONLY {table.name} WHERE ctid = ANY ('{{{places}}}')"
    return None
