"""The reader names every page that was written, or says that it cannot."""

import struct

import psycopg
import pytest

from testdb.isolation.restore import wal

pytestmark = pytest.mark.core

SCHEMA = """
CREATE TABLE t (n int, pad text) WITH (autovacuum_enabled = off);
ALTER TABLE t ALTER pad SET STORAGE PLAIN;
INSERT INTO t SELECT n, repeat('x', 900) FROM generate_series(1, 100) n;
CREATE SEQUENCE s;
"""
PLACES = "SELECT (ctid::text::point)[0]::int, ctid::text, xmin::text FROM t"
POSITION = "SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint"


class Log:
    def __init__(self, connection):
        self.run = connection.execute
        self.run(SCHEMA)
        sizes = self.run("SELECT wal_block_size, bytes_per_wal_segment FROM pg_control_init()")
        database = self.value("SELECT oid FROM pg_database WHERE datname = current_database()")
        self.reader = wal.Reader(
            connection.info.server_version // 10000, database, *sizes.fetchone()
        )

    def value(self, query, *parameters):
        return self.run(query, parameters or None).fetchone()[0]

    def file_of(self, relation):
        return self.value("SELECT pg_relation_filenode(%s)", relation)

    def record(self, work):
        """Where the log stood, and its bytes from there on."""
        start, size, raw = self.value(POSITION), self.reader.segment_size, b""
        work()
        self.run("SET synchronous_commit = local")
        probe = (
            f"SELECT (pg_logical_emit_message(true, '{wal.PROBE.decode()}', '') - '0/0')::bigint"
        )
        end = self.value(probe)
        while (at := start + len(raw)) < end:
            path = "'pg_wal/' || pg_walfile_name('0/1'::pg_lsn + %s::numeric)"
            raw += self.value(
                f"SELECT pg_read_binary_file({path}, %s, %s)", at, at % size, end - at
            )
        return start, raw

    def read(self, start, raw, most_pages=10_000):
        writes = wal.Writes()
        return writes if self.reader.read(start, raw, writes, most_pages) else None


@pytest.fixture
def log(server):
    with psycopg.connect(server.create("logged"), autocommit=True) as connection:
        yield Log(connection)


@pytest.fixture(params=["no images", "images", "compressed images"])
def images(request, log):
    if request.param != "no images":  # a backup makes the server log them, whatever its settings
        log.run(f"SET wal_compression = {'on' if 'compressed' in request.param else 'off'}")
        if log.reader.version == 14:
            log.run("SELECT pg_start_backup('test', true, false)")
        else:
            log.run("SELECT pg_backup_start('test', true)")
    return request.param != "no images"


def test_exactly_the_pages_whose_rows_changed_are_named(log, images):
    def copy():
        with log.run("SELECT").copy("COPY t FROM STDIN") as rows:
            rows.write(f"7\t{'y' * 900}\n" * 30)

    statements = [
        "INSERT INTO t VALUES (0, '')",
        "INSERT INTO t SELECT 0, repeat('z', 8000) FROM generate_series(1, 3)",  # across log pages
        "UPDATE t SET n = -n WHERE n = 20",
        "UPDATE t SET pad = repeat('y', 5000) WHERE n = 40",  # to another page
        "DELETE FROM t WHERE n IN (1, 60)",
        "BEGIN; SAVEPOINT a; DELETE FROM t WHERE n = 80; COMMIT",
        "INSERT INTO t VALUES (0, '') ON CONFLICT DO NOTHING",
    ]
    for work in [copy, *(lambda s=s: log.run(s) for s in statements)]:
        before = set(log.run(PLACES))
        log.run("CHECKPOINT" if images else "SELECT")
        writes = log.read(*log.record(work))
        changed = {page for page, *_ in before ^ set(log.run(PLACES))}
        assert (writes.pages, writes.shared) == ({log.file_of("t"): changed}, False)


def test_sequences_and_shared_catalogs_count_and_other_work_does_not(log, server):
    def read(statement):
        return log.read(*log.record(lambda: log.run(statement)))

    assert read("SELECT nextval('s')").pages == {log.file_of("s"): {0}}
    assert read("ALTER DATABASE logged SET work_mem = 999").shared
    assert read("SELECT FROM t FOR UPDATE").pages == {}
    assert log.read(*log.record(lambda: server.create("neighbour"))).pages == {}
    start, raw = log.record(lambda: log.run("UPDATE t SET n = 0 WHERE n = 1"))
    log.reader.ignored.add(log.value("SELECT xmin::text::bigint FROM t WHERE n = 0"))
    assert log.read(start, raw).pages == {}


def test_records_are_read_across_segments_and_only_up_to_a_limit(log):
    size = log.reader.segment_size
    filler = f"SELECT pg_logical_emit_message(false, '', repeat('x', {size - log.value(POSITION) % size}))"
    crossing = f"DELETE FROM t WHERE n = 1; {filler}; DELETE FROM t WHERE n = 100"
    assert len(log.read(*log.record(lambda: log.run(crossing))).pages[log.file_of("t")]) == 2
    many = "INSERT INTO t SELECT 0, repeat('x', 99) FROM generate_series(1, 2000)"
    assert log.read(*log.record(lambda: log.run(many)), most_pages=3).cut_short


def test_what_cannot_be_read_is_never_taken_for_no_change(log):
    log.run("SELECT pg_switch_wal()")  # so that no page ends within the first record
    start, raw = log.record(
        lambda: log.run("INSERT INTO t SELECT 0, repeat('z', 5000) FROM t LIMIT 3")
    )
    assert log.read(start, raw).pages
    record = raw.index(struct.pack("<II", log.reader.database, log.file_of("t"))) - 32
    (length,) = struct.unpack_from("<I", raw, record)

    def with_bytes(offset, new):
        return raw[:offset] + new + raw[offset + len(new) :]

    damaged = {
        "cut off": raw[:-200],
        "recycled": with_bytes(-start % log.reader.page_size + 8, bytes(8)),
        "no length": with_bytes(record, bytes(4)),
        "too long": with_bytes(record, struct.pack("<I", 1 << 30)),
        "a little short": with_bytes(record, struct.pack("<I", length - 8)),
        "an unknown block": with_bytes(record + 24, b"\x64"),
        "no file": with_bytes(record + 25, b"\x80"),
        "too much data": with_bytes(record + 26, b"\xff\xff"),
    }
    assert [name for name, each in damaged.items() if log.read(start, each)] == []
