"""The statements that put rows and sequences back, and clear away the dead rows."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from testdb import clock
from testdb.isolation.restore.baseline import TableBaseline
from testdb.isolation.restore.connection import RestoreConnection
from testdb.isolation.restore.inventory import Position, SequenceInfo, Table, Trigger
from testdb.isolation.restore.origin import Place, Row, place_of

_WORN_AFTER = 400  # writes to a table
_LARGE_INDEXES = 256  # pages of a table, past which cleaning its indexes takes too long
_ORDERING_ROUNDS = 8
_LEFT_DEAD_ROWS = re.compile(rb"dead(?<!\D0 dead)(?<!\D0 are dead) (but|row versions cannot|from)")
_PATIENCE = 0.25  # seconds, for the snapshot of a session that is starting
_LOCKED = """
    SELECT relation FROM pg_locks WHERE locktype = 'relation' AND pid <> pg_backend_pid()
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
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
        on_write: Callable[[str], None],
        triggers: list[Trigger],
        suspensions: dict[str, str],
    ) -> None:
        self._connection, self._on_write = connection, on_write
        self._triggers, self._suspensions = triggers, suspensions
        self._wear: Counter[Table] = Counter()
        self._untidy: set[Table] = set()  # another session was in the way last time
        self._patience = _PATIENCE

    def apply(
        self, repairs: list[Repair], positions: Mapping[SequenceInfo, Position], busy: bool
    ) -> int:
        """Returns how many rows were deleted. `busy` says that other sessions may hold locks.

        Dead rows decide where new ones land, and so the order in which a query returns them. A
        small table is vacuumed every time, which leaves it as it is in a fresh clone.
        """
        with self._without_triggers([r for r in repairs if r.delete != []]):
            deleted = self._delete(repairs, positions)
        small = {r.baseline.table for r in repairs if r.baseline.keeps_order}
        self._vacuum(small | self._untidy, busy)
        self._untidy = small if busy else set()
        if inserts := [repair for repair in repairs if repair.insert]:
            with self._without_triggers(inserts):
                self._insert(inserts)
            self._vacuum({r.baseline.table for r in inserts} & small, busy)  # for its statistics
        return deleted

    def wear(self, writes: Counter[Table]) -> None:
        """Keeps dead rows in large tables and TOAST from making each test a little slower."""
        self._wear.update(writes)
        for table in [table for table in writes if self._wear[table] >= _WORN_AFTER]:
            del self._wear[table]
            cleanup = "ON" if table.pages < _LARGE_INDEXES else "AUTO"
            options = f"INDEX_CLEANUP {cleanup}, SKIP_LOCKED, TRUNCATE false"
            self._connection.run(f"VACUUM ({options}) {table.name}")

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
            (transaction,) = self._connection.run(f"{off}; SELECT pg_current_xact_id()::xid")[
                -1
            ].row
            self._on_write(transaction)
            yield
            on = "; ".join(trigger.on for trigger in firing)
            self._connection.run(f"SET CONSTRAINTS ALL IMMEDIATE; {on}")
        self._suspensions.update(dict.fromkeys((trigger.on for trigger in firing), transaction))

    def _delete(self, repairs: list[Repair], positions: Mapping[SequenceInfo, Position]) -> int:
        ordered = sorted(repairs, key=lambda repair: repair.baseline.table.oid)
        deletes = [statement for repair in ordered if (statement := _deletion(repair))]
        if not deletes and not positions:
            return 0
        last = "SELECT pg_current_xact_id()::xid"
        if positions:
            calls = (f"setval{(s.oid, *position)}" for s, position in positions.items())
            last += f", cardinality(ARRAY[{', '.join(calls)}])"
        if self._connection.superuser or not deletes:
            *answers, final = self._connection.run("; ".join([*deletes, last]))
            deleted = sum(answer.count for answer in answers)
        else:  # slower to plan, but foreign keys are only checked once all the rows are gone
            steps = ", ".join(f"d{n} AS ({delete} RETURNING 1)" for n, delete in enumerate(deletes))
            counts = " + ".join(f"(SELECT count(*) FROM d{n})" for n in range(len(deletes)))
            (final,) = self._connection.run(f"WITH {steps} {last}, {counts}")
            deleted = int(final.row[-1])
        self._on_write(final.row[0])
        return deleted

    def _insert(self, repairs: list[Repair]) -> None:
        """A short row can land in a gap on an earlier page.

        Then it is deleted, with all that follow it, and they are inserted again. The deleted copy
        fills the gap until the transaction ends.
        """
        with self._connection.transaction():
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

    def _vacuum(self, tables: Collection[Table], busy: bool) -> None:
        if not tables:
            return
        # To shorten a table that is being read, VACUUM would wait for five seconds.
        locked = {oid for (oid,) in self._connection.rows(_LOCKED)} if busy else set()
        options = "VERBOSE, PARALLEL 0, INDEX_CLEANUP ON, PROCESS_TOAST false, SKIP_LOCKED"
        if self._connection.version >= 16:
            options += ", SKIP_DATABASE_STATS"
        for shorten in (True, False):
            if names := [t.name for t in tables if (t.oid not in locked) == shorten]:
                vacuum = f"VACUUM ({options}, TRUNCATE {shorten}) {', '.join(names)}"
                if busy:
                    self._connection.run(vacuum)
                else:
                    self._until_clean(vacuum)

    def _until_clean(self, vacuum: str) -> None:
        """A session that is starting holds a snapshot for a moment, and shows nowhere yet."""
        for _ in clock.attempts(self._patience, 0.001):
            if not _LEFT_DEAD_ROWS.search(self._connection.notices(vacuum)):
                self._patience = _PATIENCE
                return
        self._patience = 0  # something lasting is in the way, such as a replication slot


def _deletion(repair: Repair) -> str | None:
    table = repair.baseline.table
    if repair.delete is None and not table.reactive:
        return f"DELETE FROM ONLY {table.name}"
    if repair.delete:
        places = ",".join(f'"({page},{slot})"' for page, slot in repair.delete)
        return f"DELETE FROM ONLY {table.name} WHERE ctid = ANY ('{{{places}}}')"
    return None
