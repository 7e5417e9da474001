"""Sessions that a test left in a transaction, in a statement, or holding an advisory lock."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from testdb import clock
from testdb.isolation.restore.connection import RestoreConnection

OTHERS = """
    FROM pg_stat_get_activity(NULL)
    WHERE datid = $1::oid AND backend_type = 'client backend' AND pid <> pg_backend_pid()
"""
WORKING = "state NOT IN ('idle', 'starting', 'disabled')"
_LOCKING = "SELECT pid FROM pg_lock_status() WHERE locktype = 'advisory' AND database = $1::oid"
# $2 says whether an idle session counts as busy for its advisory lock.
SUMMARY = f"""
    SELECT count(*) FILTER (WHERE {WORKING}) > 0 OR ($2::boolean AND EXISTS ({_LOCKING})) AS busy,
           count(backend_xid) > 0 AS writing, statement_timestamp()::text AS time
    {OTHERS}
"""
OLDEST_XID = "pg_snapshot_xmin(pg_current_snapshot())::xid::text"
_DESCRIBE = f"""
    SELECT pid, coalesce(xact_start::text, ''), coalesce(state, ''), query, backend_xid IS NOT NULL,
           EXISTS (SELECT FROM pg_locks l WHERE l.pid = a.pid AND locktype = 'advisory'),
           EXISTS (SELECT FROM pg_locks l WHERE l.pid = a.pid AND locktype = 'relation'
                                            AND mode NOT IN ('AccessShareLock', 'RowShareLock'))
    FROM pg_stat_activity a WHERE pid IN (SELECT pid {OTHERS} AND {WORKING} UNION ALL {_LOCKING})
"""
_TERMINATE = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = ANY ($1::int[])"


@dataclass(frozen=True)
class Look:
    """How the other sessions stood as testdb began to look for changes."""

    busy: bool  # some session is in a transaction, or holds an advisory lock
    writing: bool  # some transaction has written, and may yet commit
    time: str
    oldest_xid: str  # of the transactions that were open, or else the next
    ids_taken: int = 0  # by the look itself


@dataclass(frozen=True)
class BusySession:
    pid: int
    since: str  # the start of its transaction, if it is in one
    state: str
    query: str
    has_written: bool
    has_advisory_lock: bool
    locks_tables: bool

    @property
    def only_reads(self) -> bool:
        return not (self.has_written or self.locks_tables or "aborted" in self.state)

    def describe(self) -> str:
        what = {"idle": "an advisory lock", "active": "a running statement"}
        query = " ".join(self.query.split())[:120]
        return f"{what.get(self.state, 'an open transaction')} (last query: {query})"


class Spare(Enum):
    """Which busy sessions a restore leaves alone, besides those that belong to a layer."""

    NONE = "none"
    READERS = "idle transactions that have only read, as a long-lived Session leaves"
    ALIVE = "all that have not written, such as an app's job runners"


def look(connection: RestoreConnection, database: int, advisory_locks: bool) -> Look:
    query = f"SELECT *, {OLDEST_XID} FROM ({SUMMARY}) sessions"
    return Look(*connection.rows(query, [database, advisory_locks])[0])


def busy(connection: RestoreConnection, database: int) -> list[BusySession]:
    return [BusySession(*row) for row in connection.rows(_DESCRIBE, [database])]


def lasting(connection: RestoreConnection, database: int) -> list[BusySession]:
    """The busy sessions, but for writers that are merely caught between two commits."""
    found, writers = _lingering(connection, database, 0.02, lambda s: not s.only_reads)
    return [session for session in found if session.only_reads or session in writers]


def _lingering(
    connection: RestoreConnection,
    database: int,
    grace: float,
    counts: Callable[[BusySession], bool],
) -> tuple[list[BusySession], list[BusySession]]:
    """The busy sessions, and those among them that count and stayed so for `grace` seconds."""
    before: set[tuple[int, str]] | None = None
    for _ in clock.attempts(grace, 0.002):
        found = busy(connection, database)
        still = [s for s in found if counts(s) and (before is None or (s.pid, s.since) in before)]
        if not (before := {(s.pid, s.since) for s in still}):
            break
    return found, still


def end(
    connection: RestoreConnection, database: int, spare: Spare, of_layers: list[BusySession]
) -> tuple[list[BusySession], list[BusySession]]:
    """Returns the sessions that it ended, and the busy ones that it spared."""

    def is_spared(session: BusySession) -> bool:
        in_layers = [each for each in of_layers if each.pid == session.pid]
        if session.since and any(each.since == session.since for each in in_layers):
            return True
        if spare is Spare.ALIVE:
            return session.only_reads
        if session.has_advisory_lock and not any(each.has_advisory_lock for each in in_layers):
            return False
        if session.state == "idle":
            return True
        return spare is Spare.READERS and session.only_reads and session.state != "active"

    # Time for a session that is closing, or for a background task's transaction to finish.
    grace = 1.0 if spare is Spare.ALIVE else 0.1
    found, leaked = _lingering(connection, database, grace, lambda s: not is_spared(s))
    for _ in clock.attempts(5, 0.001):
        if not leaked or not connection.rows(_TERMINATE, [[s.pid for s in leaked]]):
            break
    return leaked, list(filter(is_spared, found))
