"""Reads from the write-ahead log which pages of a database were written to.

This only narrows the search: the pages themselves say what changed. The layout is that of
xlog_internal.h and xlogrecord.h in PostgreSQL 14 to 18. Anything unexpected means a full search.
"""

import struct
from collections import defaultdict
from dataclasses import dataclass, field

KNOWN_VERSIONS = range(14, 19)
PROBE = b"testdb probe"

_RECORD = struct.Struct("<II8xBB6x")  # length, xid, info, resource manager
_BLOCK = struct.Struct("<BBH")  # id, flags, length of its data
_IMAGE = struct.Struct("<HHB")  # length, offset of its hole, flags
_FILE = struct.Struct("<4xII")  # database, file node
_NUMBER = struct.Struct("<I")
_PAGE = struct.Struct("<8xQ")  # the page's own address

_TRANSACTION, _HEAP2, _HEAP, _SEQUENCE, _MESSAGE = 1, 9, 10, 15, 21
_COMMITS = (0x00, 0x30)
_ROW_WRITES = {(_HEAP, 0x00), (_HEAP, 0x10), (_HEAP, 0x20), (_HEAP, 0x40), (_HEAP2, 0x50)}
_LAST_BLOCK_ID, _HAS_IMAGE, _SAME_FILE, _HAS_HOLE = 32, 0x10, 0x80, 0x01


@dataclass
class Writes:
    pages: defaultdict[int, set[int]] = field(default_factory=lambda: defaultdict(set))  # by file
    counts: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))
    shared: bool = False  # to catalogs that belong to the whole server


@dataclass
class Reader:
    version: int
    database: int
    page_size: int
    segment_size: int
    own: set[int] = field(default_factory=set)  # testdb's transactions, until they commit

    def read(self, start: int, raw: bytes, into: Writes) -> bool:
        """Add the records in `raw`, which runs from `start` up to the end of a probe."""
        stream = self._without_page_headers(start, raw)
        try:
            return stream is not None and self._read_records(stream, into)
        except struct.error:
            return False

    def _without_page_headers(self, start: int, raw: bytes) -> bytes | None:
        first = -start % self.page_size
        parts = [raw[:first]]
        for offset in range(first, len(raw), self.page_size):
            address = start + offset
            if len(raw) - offset < 24 or _PAGE.unpack_from(raw, offset)[0] != address:
                return None  # the segment has been recycled
            header = 24 if address % self.segment_size else 40
            parts.append(raw[offset + header : offset + self.page_size])
        return b"".join(parts)

    def _read_records(self, stream: bytes, into: Writes) -> bool:
        position, is_probe = 0, False
        while position < len(stream):
            length, xid, info, manager = _RECORD.unpack_from(stream, position)
            if length < _RECORD.size:
                return False
            end = position + length
            is_probe = manager == _MESSAGE and PROBE in stream[position:end]
            if is_probe:
                self.own.add(xid)
            elif manager == _TRANSACTION and info & 0x70 in _COMMITS:
                self.own.discard(xid)
            elif xid not in self.own and (
                manager == _SEQUENCE or (manager, info & 0x70) in _ROW_WRITES
            ):
                self._read_blocks(stream, position + _RECORD.size, end, into)
            position = (end + 7) & ~7
        return is_probe

    def _read_blocks(self, stream: bytes, position: int, end: int, into: Writes) -> None:
        compressed = 0x02 if self.version == 14 else 0x1C
        database = node = 0
        while position < end and stream[position] <= _LAST_BLOCK_ID:
            _, flags, length = _BLOCK.unpack_from(stream, position)
            position, end = position + _BLOCK.size, end - length
            if flags & _HAS_IMAGE:
                length, _, image = _IMAGE.unpack_from(stream, position)
                position += _IMAGE.size + (2 if image & _HAS_HOLE and image & compressed else 0)
                end -= length
            if not flags & _SAME_FILE:
                database, node = _FILE.unpack_from(stream, position)
                position += _FILE.size
            if database == self.database:
                into.pages[node].add(_NUMBER.unpack_from(stream, position)[0])
                into.counts[node] += 1
            into.shared |= database == 0
            position += _NUMBER.size
