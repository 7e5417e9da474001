"""What a fresh clone holds. Clones are physical copies, so one inventory serves them all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from testdb.isolation.restore.connection import RestoreConnection

_TABLES = """
    SELECT c.oid, format('%I.%I', nspname, relname), pg_relation_filenode(c.oid),
           pg_relation_size(c.oid) / current_setting('block_size')::int,
           relpersistence = 'p' AND amname = 'heap',
           (SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FROM pg_attribute
            WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''),
           -- Would anything fire, or be missed, if testdb wrote to it?
           amname <> 'heap' OR relkind = 'm'
           OR EXISTS (SELECT FROM pg_rewrite WHERE ev_class = c.oid AND ev_enabled::text = ANY ($1))
           OR EXISTS (SELECT FROM pg_trigger
                      WHERE tgrelid = c.oid AND NOT tgisinternal AND tgenabled::text = ANY ($1)
                        AND tgtype & 12 <> 0),
           EXISTS (SELECT FROM pg_constraint WHERE confrelid = c.oid)
    FROM pg_class c
    JOIN pg_namespace n ON n.oid = relnamespace
    JOIN pg_am a ON a.oid = relam
    WHERE relkind IN ('r', 'm') AND relpersistence <> 't' AND nspname <> 'pg_catalog'
      AND (nspname <> 'information_schema' OR c.oid >= 16384)
"""
_SEQUENCES = """
    SELECT c.oid, format('%I.%I', nspname, relname), pg_relation_filenode(c.oid),
           relpersistence = 'p', seqcache > 1
    FROM pg_sequence JOIN pg_class c ON c.oid = seqrelid JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relpersistence <> 't'
"""
_CATALOGS = """
    SELECT pg_relation_filenode(oid), relname::text FROM pg_class
    WHERE relnamespace = 'pg_catalog'::regnamespace AND relkind = 'r' AND NOT relisshared
      AND relname NOT IN ('pg_statistic', 'pg_statistic_ext_data')
      AND has_table_privilege(oid, 'SELECT')
"""
# Writes to these say nothing new: a table's own pages change along with its TOAST table.
_QUIET_FILES = """
    SELECT pg_relation_filenode(oid) FROM pg_class
    WHERE relkind = 't' OR oid IN ('pg_statistic'::regclass, 'pg_statistic_ext_data'::regclass)
"""
# A cascade fires these in other tables; large objects are a catalog that only superusers read.
_BEYOND_AN_ORDINARY_ROLE = """
    SELECT EXISTS (SELECT FROM pg_trigger WHERE tgtype & 1 = 0 AND tgtype & 28 <> 0)
        OR EXISTS (SELECT FROM pg_rewrite WHERE ev_type <> '1' AND ev_class >= 16384)
        OR EXISTS (SELECT FROM pg_largeobject_metadata)
"""
PROPERTIES = """
    SELECT concat_ws('|', datdba, datacl, datconnlimit, datallowconn, datistemplate, dattablespace,
                     shobj_description(oid, 'pg_database'),
                     (SELECT array_agg(s ORDER BY setrole) FROM pg_db_role_setting s
                      WHERE setdatabase = d.oid))
    FROM pg_database d WHERE datname = current_database()
"""
USER_MAPPINGS = "SELECT array_agg(m ORDER BY umid)::text FROM pg_user_mappings m"

_MOST_SCANNED = 2048  # pages; reading more of them costs more than copying them
_AT_ONCE = 100  # the planner slows down on longer unions


@dataclass(frozen=True)
class Table:
    oid: int
    name: str
    node: int
    pages: int
    logged: bool
    columns: str
    reactive: bool
    referenced: bool


@dataclass(frozen=True)
class SequenceInfo:
    """A sequence."""

    oid: int
    name: str
    node: int
    logged: bool
    cached: bool


@dataclass(frozen=True)
class Inventory:
    tables: list[Table]
    sequences: list[SequenceInfo]
    positions: dict[int, tuple[int, bool]]
    catalogs: dict[int, str]  # by file
    census: dict[str, tuple[int, int]]  # of the catalogs
    seed_census: dict[str, tuple[int, int]]  # of the seeded tables that are worth scanning
    mappings: str | None
    quiet_files: frozenset[int]
    restorable: bool
    size: int

    @classmethod
    def take(cls, connection: RestoreConnection, horizon: str, superuser: bool) -> "Inventory":
        firing = ["A", "R"] if superuser else ["A", "O"]
        sequences = [SequenceInfo(*row) for row in connection.rows(_SEQUENCES, once=True)]
        catalogs = dict(connection.rows(_CATALOGS, once=True))
        tables = [Table(*row) for row in connection.rows(_TABLES, [firing], once=True)]
        seeded = sorted((t for t in tables if t.pages), key=lambda t: (t.logged, t.pages))
        totals = accumulate(table.pages for table in seeded)
        small = [t.name for t, total in zip(seeded, totals, strict=True) if total <= _MOST_SCANNED]
        return cls(
            tables=tables,
            sequences=sequences,
            positions=positions(connection, sequences),
            catalogs=catalogs,
            census=census(connection, list(catalogs.values()), horizon),
            seed_census=census(connection, small, horizon),
            mappings=connection.rows(USER_MAPPINGS)[0][0],
            quiet_files=frozenset(node for (node,) in connection.rows(_QUIET_FILES, once=True)),
            restorable=superuser or not connection.rows(_BEYOND_AN_ORDINARY_ROLE, once=True)[0][0],
            size=connection.rows("SELECT pg_database_size(current_database())", once=True)[0][0],
        )


def positions(
    connection: RestoreConnection, sequences: Sequence[SequenceInfo]
) -> dict[int, tuple[int, bool]]:
    selects = [f"SELECT {s.oid}, last_value, is_called FROM {s.name}" for s in sequences]
    return {oid: (value, called) for oid, value, called in _union(connection, selects)}


def census(
    connection: RestoreConnection, names: Sequence[str], horizon: str, restores: Sequence[str] = ()
) -> dict[str, tuple[int, int]]:
    """For each table, how many rows it has, and how many are newer than the clone.

    Any insert, update or delete changes one of the two. Rows that testdb put back are not new.
    """
    new = "age(xmin) <= (SELECT age($1::text::xid)) AND xmin <> ALL ($2::text[]::xid[])"
    selects = [
        f"SELECT {index}, count(*), count(*) FILTER (WHERE {new}) FROM ONLY {name}"
        for index, name in enumerate(names)
    ]
    rows = _union(connection, selects, [horizon, list(restores)])
    return {names[index]: (count, newer) for index, count, newer in rows}


def _union(
    connection: RestoreConnection, selects: list[str], parameters: Sequence[object] = ()
) -> Iterator[Any]:
    for start in range(0, len(selects), _AT_ONCE):
        yield from connection.rows(
            " UNION ALL ".join(selects[start : start + _AT_ONCE]), parameters
        )
