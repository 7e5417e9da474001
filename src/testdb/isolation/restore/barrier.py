"""Keeps each commit of another session wholly before a restore, or wholly after it.

Nearly always nobody else is at work, and locking every table would cost more than the restore. So
a restore locks only the tables that it found changed, and checks before and after it writes that
nobody has stirred since it looked. If somebody has, it locks everything and looks again.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

import psycopg

from testdb.isolation.restore import leaks
from testdb.isolation.restore.connection import RestoreConnection
from testdb.isolation.restore.errors import NeedsCopyError
from testdb.isolation.restore.inventory import SequenceInfo, Table
from testdb.isolation.restore.leaks import BusySession, Look

# Every transaction that writes takes an id. $2 is the oldest that was open at the look, and $3 how
# many testdb has taken since. Ids belong to the whole server, so more of them is only a hint.
_PREPARE = f"""
    PREPARE stirred (oid, xid, int, timestamptz) AS
    SELECT age($2) <> $3 AND EXISTS (SELECT {leaks.OTHERS} AND state_change > $4 AND query <> '');

    PREPARE at_work (oid, xid, int) AS
    SELECT EXISTS (SELECT {leaks.OTHERS} AND {leaks.WORKING}), age($2) <> $3
"""
_HELD = "SELECT pid, relation, mode FROM pg_locks WHERE pid = ANY ($1::int[]) AND relation > 0"
# In milliseconds. All are below `deadlock_timeout`, so that testdb gives way and not the app.
_WAITS = [5, 10, 20] * 8 + [50, 100, 200, 400, 600]


class Barrier:
    def __init__(
        self,
        connection: RestoreConnection,
        database: int,
        relations: Collection[Table | SequenceInfo],
    ) -> None:
        self._connection, self._database = connection, database
        self._order = [relation for relation in relations if relation.lock]
        self._look = Look(busy=False, writing=False, oldest_xid="0", time="-infinity")
        self._transactions: set[str] = set()  # testdb's, since the look
        self._spared: list[BusySession] = []
        self.holds_everything = False
        self.in_doubt = False  # another session may have written beside testdb
        connection.run(_PREPARE)

    def start_from(self, look: Look, spared: list[BusySession]) -> None:
        """The `spared` sessions stay in their transactions, so their locks are not waited for."""
        self._look, self._spared = look, spared
        self._transactions, self.in_doubt = set(), False

    def note_write(self, transaction: str) -> None:
        self._transactions.add(transaction)

    def try_lock(self, tables: Collection[Table]) -> bool:
        """Begins a transaction, unless another session may have written since the look."""
        if self._look.busy and self.finds_writer():
            return False
        locks = [f"{lock} NOWAIT" for lock in self._statements(tables).values()]
        check = f"EXECUTE stirred ({self._since_look()}, '{self._look.time}')"
        with suppress(psycopg.errors.LockNotAvailable):
            if self._connection.run("; ".join(["BEGIN", *locks, check]))[-1].row == ["f"]:
                return True
        self._connection.run("ROLLBACK")
        return False

    def lock_everything(self) -> None:
        """Begins a transaction. A lock that cannot be had is asked for first the next time."""
        locks = self._statements(self._order)
        for wait in _WAITS:
            order = [relation for relation in self._order if relation in locks]
            self._connection.run(f"BEGIN; SET LOCAL lock_timeout = {wait}")
            script = [*(locks[each] for each in order), "SET LOCAL lock_timeout = '1s'"]
            taken = 0
            try:
                for _ in self._connection.answers("; ".join(script)):
                    taken += 1
            except psycopg.errors.LockNotAvailable:
                self._connection.run("ROLLBACK")
                self._order.sort(key=order[taken].__ne__)
            else:
                self.holds_everything = True
                return
        raise NeedsCopyError("other sessions kept writing", changed=False)

    def release(self) -> None:
        """Commits, and notes whether another session may have written up to then."""
        if self.holds_everything:
            self._connection.run("COMMIT")
            self.holds_everything = self.in_doubt = False
            return
        self.in_doubt |= any(self._at_work(commit=self._connection.in_transaction))

    @contextmanager
    def released_on_failure(self) -> Iterator[None]:
        try:
            yield
        finally:
            self.holds_everything = False
            if self._connection.in_transaction:
                self._connection.run("ROLLBACK")

    def finds_writer(self) -> bool:
        """Whether a transaction that is not spared has written, or has asked for a lock to."""
        if not self._at_work()[0]:
            return False
        spared = {(each.pid, each.since) for each in self._spared if not each.only_reads}
        sessions = leaks.busy(self._connection, self._database)
        return any(not s.only_reads and (s.pid, s.since) not in spared for s in sessions)

    def _at_work(self, commit: bool = False) -> tuple[bool, bool]:
        """Whether some session is, and whether there are new ids. Either step renews the view."""
        first = "COMMIT" if commit else "SELECT pg_stat_clear_snapshot()"
        script = f"{first}; EXECUTE at_work ({self._since_look()})"
        at_work, new_ids = self._connection.run(script)[-1].row
        return at_work == "t", new_ids == "t"

    def _since_look(self) -> str:
        taken = len(self._transactions) + self._look.ids_taken
        return f"{self._database}, '{self._look.oldest_xid}', {taken}"

    def _statements(
        self, relations: Collection[Table | SequenceInfo]
    ) -> dict[Table | SequenceInfo, str]:
        """EXCLUSIVE lets readers in, but not those who lock rows and would then wait for us."""
        writers = {session.pid for session in self._spared if not session.only_reads}
        pids = [session.pid for session in self._spared if session.since]
        held = self._connection.rows(_HELD, [pids]) if pids else []
        read = {oid for _, oid, mode in held if mode == "AccessShareLock"}
        written = {oid for pid, oid, mode in held if pid in writers and mode != "AccessShareLock"}
        rows_locked = {oid for _, oid, mode in held if mode == "RowShareLock"}
        statements: dict[Table | SequenceInfo, str] = {}
        for each in relations:
            if not each.lock or each.oid in written:
                continue
            if isinstance(each, Table):
                mode = "SHARE ROW EXCLUSIVE" if each.oid in rows_locked else "EXCLUSIVE"
                statements[each] = f"{each.lock} IN {mode} MODE"
            elif each.oid not in read:
                statements[each] = each.lock
        return statements
