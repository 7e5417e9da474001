"""Follows the write-ahead log from one test to the next. Only a superuser can."""

from dataclasses import dataclass

from testdb.isolation.restore import leaks, wal
from testdb.isolation.restore.connection import RestoreConnection

_LAYOUT = """
    SELECT wal_block_size, bytes_per_wal_segment, left(pg_walfile_name(pg_current_wal_lsn()), 8)
    FROM pg_control_init()
"""
# Committing a record of one's own is the way to have all before it written to the file.
_PREPARE = f"""
    PREPARE probe AS
    SELECT set_config('testdb.end', (emitted - '0/0')::text, false),
           set_config('testdb.xid', pg_current_xact_id()::xid::text, false),
           set_config('synchronous_commit', 'local', true)
    FROM pg_logical_emit_message(true, '{wal.PROBE.decode()}', '') emitted;

    PREPARE peek (oid, text, bigint, bigint, bigint) AS
    SELECT finish, current_setting('testdb.xid'), EXISTS ({leaks.BUSY}), EXISTS ({leaks.WRITING}),
           CASE WHEN finish <= $5 THEN pg_read_binary_file($2, $3, finish - $4, true) END
    FROM CAST(current_setting('testdb.end') AS bigint) finish
"""
_NEXT_FILE = "SELECT pg_read_binary_file($1, 0, $2::bigint, true)"


@dataclass(frozen=True)
class Reading:
    whole: bool  # all since the last reading could be read
    busy: bool  # some session is in a transaction, or holds an advisory lock
    writing: bool  # some transaction has written, and may yet commit


class Journal:
    def __init__(self, connection: RestoreConnection, database: int, limit: int) -> None:
        self._connection, self._limit = connection, limit
        page, segment, self._timeline = connection.rows(_LAYOUT, once=True)[0]
        self._reader = wal.Reader(connection.version, database, page, segment)
        self._position = -limit  # out of reach, so the first call only finds where the log ends
        connection.run(_PREPARE)
        self.catch_up(wal.Writes())

    def ignore(self, xid: str) -> None:
        self._reader.own.add(int(xid))

    def catch_up(self, into: wal.Writes) -> Reading:
        """Reads the log, and then looks at the sessions.

        In this order, a transaction that has written is either over or shows as writing.
        """
        start, size = self._position, self._reader.segment_size
        arguments = (
            self._reader.database,
            self._file(start),
            start % size,
            start,
            start + self._limit,
        )
        script = f"BEGIN; EXECUTE probe; COMMIT; EXECUTE peek {arguments}"
        self._position, xid, busy, writing, raw = self._connection.last_row(script)
        while raw and (missing := self._position - start - len(raw)):
            more = self._connection.rows(_NEXT_FILE, [self._file(start + len(raw)), missing])[0][0]
            raw = more and raw + more
        whole = bool(raw) and self._reader.read(start, raw, into)
        if not whole:
            self._reader.own = {int(xid)}
        return Reading(whole, busy, writing)

    def _file(self, position: int) -> str:
        segment = position % 2**32 // self._reader.segment_size
        return f"pg_wal/{self._timeline}{position >> 32:08X}{segment:08X}"
