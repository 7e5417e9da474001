"""Follows the write-ahead log from one test to the next. Only a superuser can."""

from testdb.isolation.restore import leaks, wal
from testdb.isolation.restore.connection import RestoreConnection
from testdb.isolation.restore.leaks import Look

_LAYOUT = """
    SELECT wal_block_size, bytes_per_wal_segment, left(pg_walfile_name(pg_current_wal_lsn()), 8)
    FROM pg_control_init()
"""
_AT_ONCE = 1 << 15  # bytes that come as text in the same round trip; more come in binary
# Committing a record is the way to have all before it written to the file.
_PREPARE = f"""
    PREPARE probe AS
    SELECT {leaks.OLDEST_XID}, set_config('testdb.end', (emitted - '0/0')::text, false),
           set_config('synchronous_commit', 'local', true)
    FROM pg_logical_emit_message(true, '{wal.PROBE.decode()}', '') emitted;

    PREPARE peek (oid, boolean, text, bigint, bigint, bigint) AS
    SELECT finish, busy, writing, time,
           CASE WHEN finish - $5 <= {_AT_ONCE} THEN pg_read_binary_file($3, $4, finish - $5, true)
                WHEN finish <= $6 THEN '' END
    FROM CAST(current_setting('testdb.end') AS bigint) finish, ({leaks.SUMMARY}) sessions
"""
_MOST_READ = 12 * 2**20  # bytes, past which a scan of the database is cheaper
_NEXT_FILE = "SELECT pg_read_binary_file($1, $2::bigint, $3::bigint, true)"


class WalTail:
    def __init__(self, connection: RestoreConnection, database: int, start: int | None) -> None:
        self._connection = connection
        page, segment, self._timeline = connection.rows(_LAYOUT, once=True)[0]
        self._reader = wal.Reader(connection.version, database, page, segment)
        # With no start it is out of reach, so the first call only finds where the log ends.
        self._position = start or -_MOST_READ
        connection.run(_PREPARE)

    def ignore(self, xid: str) -> None:
        self._reader.ignored.add(int(xid))

    def catch_up(
        self, into: wal.Writes, most_pages: int, advisory_locks: bool
    ) -> tuple[bool, Look]:
        """Reads the log, and then looks at the sessions. True if all of it could be read.

        In this order, a transaction that has written is either over or shows as writing.
        """
        start, size = self._position, self._reader.segment_size
        span = (self._file(start), start % size, start, start + _MOST_READ)
        arguments = (self._reader.database, advisory_locks, *span)
        script = f"BEGIN; EXECUTE probe; COMMIT; EXECUTE peek {arguments}"
        _, probed, _, peeked = self._connection.run(script)
        finish, busy, writing, time, hexadecimal = peeked.row
        self._position = int(finish)
        raw = bytes.fromhex(hexadecimal[2:]) if hexadecimal else None
        while raw is not None and (missing := self._position - start - len(raw)):
            more = self._read(start + len(raw), missing)
            raw = raw + more if more else None
        whole = raw is not None and self._reader.read(start, raw, into, most_pages)
        self._reader.ignored.clear()  # all of those had committed before the probe
        return whole, Look(busy == "t", writing == "t", time, probed.row[0], ids_taken=1)

    def _read(self, position: int, most: int) -> bytes:
        """Up to the end of that segment."""
        name, offset = self._file(position), position % self._reader.segment_size
        return self._connection.rows(_NEXT_FILE, [name, offset, most])[0][0] or b""

    def _file(self, position: int) -> str:
        segment = position % 2**32 // self._reader.segment_size
        return f"pg_wal/{self._timeline}{position >> 32:08X}{segment:08X}"
