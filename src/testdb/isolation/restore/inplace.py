"""Restoring one clone in place: find what changed, and put back only that."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from testdb.isolation.restore import inventory, leaks, wal
from testdb.isolation.restore.connection import RestoreConnection
from testdb.isolation.restore.inventory import Inventory, SequenceInfo, Table
from testdb.isolation.restore.journal import Journal
from testdb.isolation.restore.seeds import Damage, Seeds

_PAGE = 8192
_MOST_MOVED = 5000
_VACUUM_AFTER = 400  # writes to a table
_SIZES = """
    SELECT oid, size / current_setting('block_size')::int
    FROM unnest($1::text::oid[]) oid, pg_relation_size(oid) size WHERE size > 0
"""
_PREPARED = "SELECT FROM pg_prepared_xacts WHERE database = current_database()"


class NeedsCopyError(Exception):
    """Restoring in place cannot be proven enough, or would cost more than a copy."""

    def __init__(self, reason: str, changed: bool = True) -> None:
        super().__init__(reason)
        self.changed = changed


@dataclass
class Suspects:
    """What may differ from the template."""

    tables: dict[Table, set[int]] = field(default_factory=dict)  # with the pages to look at
    sequences: list[SequenceInfo] = field(default_factory=list)


class InPlace:
    def __init__(
        self,
        connection: RestoreConnection,
        database: int,
        known: Inventory,
        seeds: Seeds,
        version: int,
        superuser: bool,
    ) -> None:
        self._connection, self._database, self._known, self._seeds = (
            connection,
            database,
            known,
            seeds,
        )
        self._superuser = superuser
        self._budget = 2**20 + known.size // 50  # in bytes, past which a copy is cheaper
        self._by_node: dict[int, Table | SequenceInfo] = {t.node: t for t in known.tables}
        self._by_node |= {sequence.node: sequence for sequence in known.sequences}
        self._unlogged = [t for t in known.tables if not t.logged]
        self._unlogged_sequences = [s for s in known.sequences if not s.logged]
        self._properties = connection.rows(inventory.PROPERTIES)
        self._two_phase = connection.rows("SHOW max_prepared_transactions", once=True) != [("0",)]
        self._writes = wal.Writes()
        self._wear: Counter[Table] = Counter()
        self._journal = None
        self.leaks: list[str] = []
        # After setval, the next nextval is sure to be logged.
        self._apply([], [], [s for s in known.sequences if known.positions[s.oid][1]])
        if superuser and version in wal.KNOWN_VERSIONS:
            self._journal = Journal(connection, version, database, self._budget)

    def restore(self) -> bool:
        """Returns whether any committed change was undone. `leaks` has the sessions it ended."""
        followed = self._settle()
        if not self._known.restorable:
            raise NeedsCopyError("the role may not suspend triggers", changed=False)
        if self._two_phase and self._connection.rows(_PREPARED):
            raise NeedsCopyError("a prepared transaction")
        if followed:
            suspects = self._scan(self._unlogged, self._unlogged_sequences)
            self._add_logged(suspects)
        else:
            self._writes = wal.Writes()
            self._check_all_catalogs()
            self._check_properties()
            suspects = self._scan(self._known.tables, self._known.sequences)
        return self._undo(suspects)

    def _settle(self) -> bool:
        """End leaked sessions. Returns whether the log shows all that was written."""
        self.leaks = []
        whole, busy = self._journal.catch_up(self._writes) if self._journal else (False, True)
        if busy:
            self.leaks = leaks.end(self._connection, self._database)
            if self._journal:
                whole &= self._journal.catch_up(self._writes)[0]
        return whole

    def _add_logged(self, suspects: Suspects) -> None:
        writes = self._writes
        for node in list(writes.pages):
            if isinstance(item := self._by_node.get(node), SequenceInfo):
                suspects.sequences.append(item)
                del writes.pages[node], writes.counts[node]
        # With no commit no row can have changed. The pages stay on the list all the same,
        # for a commit that comes a moment late.
        if not writes.committed and sum(writes.counts.values()) < _VACUUM_AFTER:
            return
        self._writes = wal.Writes()
        if others := writes.pages.keys() - self._by_node.keys() - self._known.quiet_files:
            catalogs = self._known.catalogs
            self._check_catalogs(sorted(catalogs[node] for node in others if node in catalogs))
            if others - catalogs.keys():
                self._check_all_catalogs()
        if writes.shared:
            self._check_properties()
        for node, pages in writes.pages.items():
            if isinstance(table := self._by_node.get(node), Table):
                suspects.tables[table] = pages
                self._wear[table] += writes.counts[node]

    def _check_catalogs(self, names: list[str]) -> None:
        census = inventory.census(self._connection, names, self._seeds.horizon)
        if not census.items() <= self._known.census.items():
            raise NeedsCopyError("the schema changed")

    def _check_all_catalogs(self) -> None:
        self._check_catalogs(list(self._known.catalogs.values()))
        if self._connection.rows(inventory.USER_MAPPINGS) != [(self._known.mappings,)]:
            raise NeedsCopyError("a user mapping changed")

    def _check_properties(self) -> None:
        if self._connection.rows(inventory.PROPERTIES) != self._properties:
            raise NeedsCopyError("the database's settings changed")

    def _scan(self, tables: list[Table], sequences: list[SequenceInfo]) -> Suspects:
        """Look at each of these, where the log cannot say which to look at."""
        now = inventory.positions(self._connection, sequences)
        suspects = Suspects(
            {}, [s for s in sequences if now[s.oid] != self._known.positions[s.oid]]
        )
        if not tables:
            return suspects
        seeded = [table for table in tables if table.pages]
        if any(table.name not in self._known.seed_census for table in seeded):
            raise NeedsCopyError("too much seed data to scan", changed=False)
        oids = "{" + ",".join(str(table.oid) for table in tables) + "}"
        sizes = dict(self._connection.rows(_SIZES, [oids]))
        if sum(sizes.get(table.oid, 0) - table.pages for table in tables) * _PAGE > self._budget:
            raise NeedsCopyError("too much data", changed=False)
        names = [table.name for table in seeded]
        census = inventory.census(
            self._connection, names, self._seeds.horizon, self._seeds.restores()
        )
        fresh = self._known.seed_census
        for table in tables:
            if table.oid in sizes and (not table.pages or census[table.name] != fresh[table.name]):
                suspects.tables[table] = set(range(max(sizes[table.oid], table.pages)))
                self._wear[table] += 10 * max(sizes[table.oid] - table.pages, 1)
            elif table.pages and table.oid not in sizes:  # emptied, and then vacuumed
                suspects.tables[table] = set(range(table.pages))
        return suspects

    def _undo(self, suspects: Suspects) -> bool:
        seeded = {table: pages for table, pages in suspects.tables.items() if table.pages}
        if sum(map(len, seeded.values())) * _PAGE > self._budget // 4:
            raise NeedsCopyError("too much seed data changed", changed=False)
        found = (self._seeds.inspect(table, pages) for table, pages in seeded.items())
        damages = [damage for damage in found if damage.added or damage.lost]
        empties = [table for table in suspects.tables if not table.pages]
        self._check_undoable(empties, damages, suspects.sequences)
        empties = [table for table in empties if not table.reactive]
        deleted = self._apply(empties, damages, suspects.sequences)
        for damage in damages:
            if damage.lost:
                self._ignore(self._seeds.put_back(damage))
        self._vacuum()
        return bool(deleted or damages)

    def _check_undoable(
        self, empties: list[Table], damages: list[Damage], sequences: list[SequenceInfo]
    ) -> None:
        filled = (
            t
            for t in empties
            if t.reactive and self._connection.rows(f"SELECT FROM {t.name} LIMIT 1")
        )
        if any(damage.table.reactive for damage in damages) or any(filled):
            raise NeedsCopyError("a trigger or rule would fire")
        if not self._superuser and any(d.lost and d.table.referenced for d in damages):
            raise NeedsCopyError("a foreign key would fire")
        if (
            sum(map(len, self._seeds.moved.values())) + sum(len(d.lost) for d in damages)
            > _MOST_MOVED
        ):
            raise NeedsCopyError("too many seed rows have moved")
        if any(sequence.cached for sequence in sequences):
            raise NeedsCopyError("sessions hold cached values of a sequence", changed=False)

    def _apply(
        self, empties: list[Table], damages: list[Damage], sequences: Iterable[SequenceInfo]
    ) -> int:
        """One statement, so that foreign keys are only checked once all the rows are gone."""
        deletes = [
            f"DELETE FROM ONLY {table.name}" for table in sorted(empties, key=lambda t: t.oid)
        ]
        places = [[f"({page},{slot})" for page, slot in d.added] for d in damages if d.added]
        deletes += [
            f"DELETE FROM ONLY {damage.table.name} WHERE ctid = ANY (${number}::text[]::tid[])"
            for number, damage in enumerate((d for d in damages if d.added), 1)
        ]
        resets = [str((s.oid, *self._known.positions[s.oid])) for s in sequences]
        if not deletes and not resets:
            return 0
        steps = [f"d{n} AS ({delete} RETURNING 1)" for n, delete in enumerate(deletes)]
        counts = [f"(SELECT count(*) FROM d{n})" for n in range(len(deletes))]
        query = f"WITH {', '.join(steps)} " if steps else ""
        query += f"SELECT pg_current_xact_id()::xid::text, {' + '.join(counts) or 0}"
        if resets:
            values = ", ".join(sorted(resets))
            query += f", (SELECT count(setval(o::oid, v, c)) FROM (VALUES {values}) s (o, v, c))"
        xid, deleted = self._connection.rows(query, places)[0][:2]
        self._ignore(xid)
        return int(deleted)

    def _ignore(self, xid: str) -> None:
        if self._journal:
            self._journal.ignore(xid)

    def _vacuum(self) -> None:
        """Keeps dead rows from making each test a little slower than the last."""
        for table in [table for table, wear in self._wear.items() if wear >= _VACUUM_AFTER]:
            del self._wear[table]
            # Cleaning the indexes of a large table would read all of them.
            cleanup = "ON" if table.pages * _PAGE < self._budget else "AUTO"
            self._connection.run(f"VACUUM (INDEX_CLEANUP {cleanup}, SKIP_LOCKED) {table.name}")
