"""Reads from the write-ahead log which pages of a database were written to.

This only narrows the search: the pages themselves say what changed. The layout is that of
xlog_internal.h and xlogrecord.h in PostgreSQL 14 to 18. Anything unexpected means a full search.
"""

import re
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

KNOWN_VERSIONS = range(14, 19)
PROBE = b"testdb probe"

_RECORD = struct.Struct("<II8xBB6x")  # length, xid, info, resource manager
_MANAGER_AT = 17
_BLOCK = struct.Struct("<BBH")  # id, flags, length of its data
_IMAGE = struct.Struct("<HHB")  # length, offset of its hole, flags
_FILE = struct.Struct("<4xII")  # database, file node
_NUMBER = struct.Struct("<I")
_PAGE = struct.Struct("<8xQ")  # the page's address
_HEAP2, _HEAP, _SEQUENCE = 9, 10, 15
_ROW_WRITES = {(_HEAP, 0x00), (_HEAP, 0x10), (_HEAP, 0x20), (_HEAP, 0x40), (_HEAP2, 0x50)}
_LAST_BLOCK_ID, _HAS_IMAGE, _SAME_FILE, _HAS_HOLE = 32, 0x10, 0x80, 0x01
# What may follow the blocks' headers, with its size: the length of the main data, short or long, a
# replication origin, and the id of a subtransaction's parent.
_LAST_HEADERS, _MAIN_DATA = {255: 1, 254: 4, 253: 2, 252: 4}, (255, 254)
_SHARED_CATALOGS = struct.pack("<II", 1664, 0)  # their tablespace, and no database
# How far into a record its first file is named: with no image of the page, with one, and with a
# compressed one. By the remainder that each leaves, as records begin at multiples of 8.
_FILE_AT = {offset % 8: offset for offset in (28, 33, 35)}


@dataclass
class Writes:
    pages: defaultdict[int, set[int]] = field(default_factory=lambda: defaultdict(set))  # by file
    counts: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))
    total: int = 0
    shared: bool = False  # to catalogs that belong to the whole server
    cut_short: bool = False  # there were too many to be worth reading

    @property
    def page_count(self) -> int:
        return sum(map(len, self.pages.values()))


@dataclass
class Reader:
    version: int
    database: int
    page_size: int
    segment_size: int
    ignored: set[int] = field(default_factory=set)  # testdb's transactions since the last reading

    def read(self, start: int, raw: bytes, into: Writes, most_pages: int) -> bool:
        """Add the records in `raw`, which runs from `start` up to the end of a probe.

        False if any of it cannot be read, and then only a scan can tell what was written.
        """
        stream = self._without_page_headers(start, raw)
        if stream is None or PROBE not in stream[-64:]:
            return False
        for number, position in enumerate(self._possible_records(stream), 1):
            if number % 1000 == 0 and into.page_count > most_pages:
                into.cut_short = True
                break
            if stream[position + _MANAGER_AT] in (_HEAP, _HEAP2, _SEQUENCE):
                try:
                    self._read_record(stream, position, into)
                except (struct.error, IndexError, ValueError):
                    return False
        return True

    def _without_page_headers(self, start: int, raw: bytes) -> bytes | None:
        first = -start % self.page_size
        view = memoryview(raw)
        parts = [view[:first]]
        for offset in range(first, len(raw), self.page_size):
            address = start + offset
            if len(raw) - offset < 24 or _PAGE.unpack_from(raw, offset)[0] != address:
                return None  # the segment has been recycled
            header = 24 if address % self.segment_size else 40
            parts.append(view[offset + header : offset + self.page_size])
        return b"".join(parts)

    def _possible_records(self, stream: bytes) -> Iterator[int]:
        """Searching for the database's number skips other databases' records at next to no cost.

        Data that looks like such a record costs a page to look at, or at worst a scan.
        """
        for needle, before in ((_NUMBER.pack(self.database), 4), (_SHARED_CATALOGS, 0)):
            for found in _finder(needle).finditer(stream):
                file = found.start() - before
                if file % 8 in _FILE_AT and file >= _FILE_AT[file % 8]:
                    yield file - _FILE_AT[file % 8]

    def _read_record(self, stream: bytes, position: int, into: Writes) -> None:
        length, xid, info, manager = _RECORD.unpack_from(stream, position)
        writes = manager == _SEQUENCE or (manager, info & 0x70) in _ROW_WRITES
        if writes and xid not in self.ignored:
            self._read_blocks(stream, position + _RECORD.size, position + length, into)

    def _read_blocks(self, stream: bytes, position: int, end: int, into: Writes) -> None:
        compressed = 0x02 if self.version == 14 else 0x1C
        if (
            end > len(stream)
            or stream[position] > _LAST_BLOCK_ID
            or stream[position + 1] & _SAME_FILE
        ):
            raise ValueError("not the start of a record")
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
                into.total += 1
            into.shared |= database == 0
            position += _NUMBER.size
        while position < end and (size := _LAST_HEADERS.get(stream[position])):
            if stream[position] in _MAIN_DATA:
                end -= int.from_bytes(stream[position + 1 : position + 1 + size], "little")
            position += 1 + size
        if position != end:
            raise ValueError("the record's parts do not add up to its length")


@lru_cache
def _finder(needle: bytes) -> re.Pattern[bytes]:
    """Its matches may overlap."""
    return re.compile(re.escape(needle[:1]) + b"(?=%b)" % re.escape(needle[1:]))
