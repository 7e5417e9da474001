"""Sessions that a test left in a transaction, in a statement, or holding an advisory lock."""

from dataclasses import dataclass
from enum import Enum

from testdb import clock
from testdb.isolation.restore.connection import RestoreConnection

_OTHERS = """
    FROM pg_stat_get_activity(NULL)
    WHERE datid = $1::oid AND backend_type = 'client backend' AND pid <> pg_backend_pid()
"""
_WORKING = "state NOT IN ('idle', 'starting', 'disabled')"
_LOCKING = "SELECT pid FROM pg_lock_status() WHERE locktype = 'advisory' AND database = $1::oid"
# $2 says whether an idle session counts as busy for its advisory lock.
SUMMARY = f"""
    SELECT count(*) FILTER (WHERE {_WORKING}) > 0 OR ($2::boolean AND EXISTS ({_LOCKING})) AS busy,
           count(backend_xid) > 0 AS writing
    {_OTHERS}
"""
_DESCRIBE = f"""
    SELECT pid, coalesce(xact_start::text, ''), coalesce(state, ''), query, backend_xid IS NOT NULL,
           EXISTS (SELECT FROM pg_locks l WHERE l.pid = a.pid AND locktype = 'advisory'),
           EXISTS (SELECT FROM pg_locks l WHERE l.pid = a.pid AND locktype = 'relation'
                                            AND mode NOT IN ('AccessShareLock', 'RowShareLock'))
    FROM pg_stat_activity a WHERE pid IN (SELECT pid {_OTHERS} AND {_WORKING} UNION ALL {_LOCKING})
"""
_TERMINATE = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = ANY ($1::int[])"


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


def busy(connection: RestoreConnection, database: int) -> list[BusySession]:
    return [BusySession(*row) for row in connection.rows(_DESCRIBE, [database])]


def end(
    connection: RestoreConnection, database: int, spare: Spare, owned: list[BusySession]
) -> tuple[list[BusySession], list[BusySession]]:
    """Returns the sessions that it ended, and the busy ones that it spared."""

    def is_spared(session: BusySession) -> bool:
        own = [each for each in owned if each.pid == session.pid]
        if session.since and any(each.since == session.since for each in own):
            return True
        if spare is Spare.ALIVE:
            return session.only_reads
        if session.has_advisory_lock and not any(each.has_advisory_lock for each in own):
            return False
        if session.state == "idle":
            return True
        return spare is Spare.READERS and session.only_reads and session.state != "active"

    # Time for a session that is closing, or for a background task's transaction to finish.
    grace = 1.0 if spare is Spare.ALIVE else 0.1
    lingering: set[tuple[int, str]] | None = None
    for _ in clock.attempts(grace, 0.002):
        found = busy(connection, database)
        leaked = [s for s in found if not is_spared(s)]
        if lingering is not None:
            leaked = [s for s in leaked if (s.pid, s.since) in lingering]
        lingering = {(s.pid, s.since) for s in leaked}
        if not leaked:
            break
    for _ in clock.attempts(5, 0.001):
        if not leaked or not connection.rows(_TERMINATE, [[s.pid for s in leaked]]):
            break
    return leaked, list(filter(is_spared, found))
