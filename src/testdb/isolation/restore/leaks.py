"""Sessions that a test left in a transaction, in a statement, or holding an advisory lock."""

import time

from testdb.isolation.restore.connection import RestoreConnection

BUSY = """
    SELECT pid FROM pg_stat_get_activity(NULL)
    WHERE datid = $1::oid AND backend_type = 'client backend' AND pid <> pg_backend_pid()
      AND state NOT IN ('idle', 'starting', 'disabled')
    UNION ALL
    SELECT pid FROM pg_lock_status() WHERE locktype = 'advisory' AND database = $1::oid
"""
_DESCRIBE = f"SELECT pid, state, query FROM pg_stat_activity WHERE pid IN ({BUSY})"
_GRACE = 0.1  # for a session that is closing, or a background task's last statement


def end(connection: RestoreConnection, database: int) -> list[str]:
    """End them, and say what each was doing."""
    deadline = time.monotonic() + _GRACE
    while (found := connection.rows(_DESCRIBE, [database])) and time.monotonic() < deadline:
        time.sleep(0.002)
    pids = [pid for pid, _, _ in found]
    terminate = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = ANY ($1::int[])"
    while pids and connection.rows(terminate, [pids]) and time.monotonic() < deadline + 5:
        time.sleep(0.001)
    what = {"idle": "an advisory lock", "active": "a running statement"}
    return [
        f"{what.get(state, 'an open transaction')} (last query: {' '.join(query.split())[:120]})"
        for _, state, query in found
    ]
