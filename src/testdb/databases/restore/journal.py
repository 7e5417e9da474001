"""Follows the write-ahead log from one test to the next. Only a superuser can."""

from testdb.databases.restore import leaks, wal
from testdb.databases.restore.link import Link

_LAYOUT = """
    SELECT wal_block_size, bytes_per_wal_segment,
           left(pg_walfile_name(pg_current_wal_lsn()), 8)
    FROM pg_control_init()
"""
# Committing a record of one's own is the way to have all before it written to the file.
_PROBE = f"""
    SELECT (pg_logical_emit_message(true, '{wal.PROBE.decode()}', '') - '0/0')::bigint,
           pg_current_xact_id()::xid::text, set_config('synchronous_commit', 'local', true)
"""
_READ = f"SELECT pg_read_binary_file($2, $3::bigint, $4::bigint, true), EXISTS ({leaks.BUSY})"


class Journal:
    def __init__(self, link: Link, version: int, database: int, limit: int) -> None:
        self._link, self._limit = link, limit
        page, segment, self._timeline = link.rows(_LAYOUT, once=True)[0]
        self._reader = wal.Reader(version, database, page, segment)
        self._position, xid, _ = link.rows(_PROBE)[0]
        self.ignore(xid)

    def ignore(self, xid: str) -> None:
        self._reader.own.add(int(xid))

    def catch_up(self, into: wal.Writes) -> tuple[bool, bool]:
        """Whether all since the last call could be read, and whether any session is busy.

        In this order, a transaction that has written is either over or shows as busy.
        """
        start, (end, xid, _) = self._position, self._link.rows(_PROBE)[0]
        self._position = end
        raw, busy, size = b"", True, self._reader.segment_size
        while end - start <= self._limit and (at := start + len(raw)) < end:
            file = f"pg_wal/{self._timeline}{at >> 32:08X}{at % 2**32 // size:08X}"
            length = min(end - at, size - at % size)
            part, busy = self._link.rows(_READ, [self._reader.database, file, at % size, length])[0]
            if not part:
                break
            raw += part
        whole = len(raw) == end - start and self._reader.read(start, raw, into)
        if not whole:
            self._reader.own = {int(xid)}
        return whole, busy
