"""What a fresh clone holds. Clones are physical copies, so one inventory serves them all."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

from testdb.isolation.restore.connection import RestoreConnection

# Triggers of the project's that testdb's inserts and deletes, or their cascades, would fire.
_FIRING = """
    WITH firing AS (
        SELECT * FROM pg_trigger
        WHERE (NOT tgisinternal OR tgparentid <> 0 AND tgconstraint = 0)
          AND tgenabled::text = ANY ($1) AND (tgtype & 12 <> 0 OR tgtype & 17 = 16)
    )
"""
_TRIGGERS = f"""
    {_FIRING}
    SELECT tgrelid, tgtype & 1 = 0 AND EXISTS (
               SELECT FROM pg_constraint
               WHERE conrelid = tgrelid AND confdeltype IN ('c', 'n', 'd')),
           format('ALTER TABLE ONLY %s DISABLE TRIGGER %I', tgrelid::regclass, tgname),
           format('ALTER TABLE ONLY %s ENABLE %s TRIGGER %I', tgrelid::regclass,
                  CASE tgenabled WHEN 'A' THEN 'ALWAYS' WHEN 'R' THEN 'REPLICA' END, tgname)
    FROM firing
"""
_TABLES = f"""
    {_FIRING}
    SELECT c.oid, format('%I.%I', nspname, relname),
           pg_relation_size(c.oid) / current_setting('block_size')::int,
           relpersistence = 'p' AND amname = 'heap',
           (SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FROM pg_attribute
            WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''),
           -- Would anything fire, or be missed, if testdb wrote to it?
           amname <> 'heap' OR relkind = 'm'
           OR EXISTS (SELECT FROM pg_rewrite WHERE ev_class = c.oid AND ev_enabled::text = ANY ($1))
           OR c.oid IN (SELECT tgrelid FROM firing) AND NOT (
                  pg_has_role(relowner, 'USAGE') AND NOT EXISTS (TABLE pg_event_trigger)),
           EXISTS (SELECT FROM pg_constraint WHERE confrelid = c.oid),
           CASE WHEN relkind = 'r' AND has_schema_privilege(n.oid, 'USAGE')
                     AND has_table_privilege(c.oid, 'UPDATE, DELETE, TRUNCATE')
                THEN format('LOCK ONLY %I.%I', nspname, relname) END
    FROM pg_class c
    JOIN pg_namespace n ON n.oid = relnamespace
    JOIN pg_am a ON a.oid = relam
    WHERE relkind IN ('r', 'm') AND relpersistence <> 't' AND nspname <> 'pg_catalog'
      AND (nspname <> 'information_schema' OR c.oid >= 16384)
"""
_SEQUENCES = """
    SELECT c.oid, format('%I.%I', nspname, relname),
           relpersistence = 'p', seqcache > 1,
           -- LOCK refuses a sequence. This statement changes nothing, and takes the lock.
           CASE WHEN pg_has_role(relowner, 'USAGE') THEN format(
               'ALTER SEQUENCE %I.%I OWNER TO %s', nspname, relname, relowner::regrole) END
    FROM pg_sequence JOIN pg_class c ON c.oid = seqrelid JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relpersistence <> 't'
"""
_CATALOGS = """
    SELECT relname::text FROM pg_class
    WHERE relnamespace = 'pg_catalog'::regnamespace AND relkind = 'r' AND NOT relisshared
      AND relname NOT IN ('pg_statistic', 'pg_statistic_ext_data')
      AND has_table_privilege(oid, 'SELECT')
"""
# The file of each table, sequence and catalog, and the name of a catalog. Writes to the rest say
# nothing new: a table's pages change along with its TOAST table.
FILES = """
    SELECT oid, pg_relation_filenode(oid),
           CASE WHEN relnamespace = 'pg_catalog'::regnamespace THEN relname::text END
    FROM pg_class WHERE relkind IN ('r', 'm', 'S', 't') AND relpersistence <> 't'
"""
# TRUNCATE and RESTART write these rows anew, so they are compared by what they say.
CONTENTS = """
    SELECT (SELECT sum(hashtextextended(ROW(
                oid, relname, relnamespace, reltype, reloftype, relowner, relam, reltablespace,
                reltoastrelid, relpersistence, relkind, relnatts, relchecks, relrowsecurity,
                relforcerowsecurity, relispopulated, relreplident, relispartition, relacl,
                reloptions, relpartbound)::text, 0))::text
            FROM pg_class WHERE relpersistence <> 't'),
           (SELECT sum(hashtextextended(s::text, 0))::text
            FROM pg_sequence s JOIN pg_class c ON c.oid = seqrelid WHERE relpersistence <> 't')
"""
# Where a temporary table leaves rows, and the column that names it or a part of it.
_TEMPORARY_KEYS = {
    **dict.fromkeys(("pg_class", "pg_type", "pg_constraint", "pg_attrdef"), "oid"),
    "pg_attribute": "attrelid",
    "pg_index": "indexrelid",
    "pg_sequence": "seqrelid",
    "pg_depend": "objid",
}
# A cascade fires these in other tables; large objects are a catalog that only superusers read.
_BEYOND_AN_ORDINARY_ROLE = """
    SELECT EXISTS (SELECT FROM pg_trigger, pg_event_trigger WHERE tgtype & 1 = 0)
        OR EXISTS (SELECT FROM pg_rewrite WHERE ev_type <> '1' AND ev_class >= 16384)
        OR EXISTS (SELECT FROM pg_largeobject_metadata)
"""
PROPERTIES = """
    SELECT concat_ws('|', datdba, datconnlimit, datallowconn, datistemplate, dattablespace,
                     array(SELECT unnest(datacl::text[]) ORDER BY 1),
                     array(SELECT setrole || ' ' || unnest(setconfig) FROM pg_db_role_setting
                           WHERE setdatabase = d.oid ORDER BY 1)),
           shobj_description(oid, 'pg_database')
    FROM pg_database d WHERE datname = current_database()
"""
USER_MAPPINGS = "SELECT array_agg(m ORDER BY umid)::text FROM pg_user_mappings m"

FORMAT = 2  # of a cached inventory
_COUNTED_AT_ONCE = 2048  # pages; larger tables are counted when it first matters
_AT_ONCE = 100  # the planner slows down on longer unions
# Rows that are newer than the clone, and that testdb does not know of.
UNKNOWN = (
    "age(xmin) <= (SELECT age($1::text::xid)) AND xmin::text NOT IN (SELECT unnest($2::text[]))"
)

Position = tuple[int, bool]  # of a sequence: its last value, and whether that has been used


# These are tuples because they are keys in every restore, and a tuple is far quicker to hash.
class Table(NamedTuple):
    oid: int
    name: str
    pages: int
    logged: bool
    columns: str | None
    reactive: bool  # a write of testdb's would fire a trigger or rule
    referenced: bool  # by a foreign key
    lock: str | None  # the statement, if this role may


class SequenceInfo(NamedTuple):
    oid: int
    name: str
    logged: bool
    cached: bool
    lock: str | None


@dataclass(frozen=True)
class Trigger:
    table: int
    by_cascade: bool  # it fires for a statement, even one that a foreign key runs for no row
    off: str
    on: str


@dataclass(frozen=True)
class Inventory:
    tables: list[Table]
    triggers: list[Trigger]
    positions: dict[SequenceInfo, Position]
    files: list[tuple[int, int, str | None]]
    census: dict[str, tuple[int, int]]  # of the catalogs
    contents: tuple[object, ...]
    counts: dict[str, int]  # of the rows in the smaller seeded tables
    mappings: str | None
    properties: str
    restorable: bool
    size: int

    @classmethod
    def take(cls, connection: RestoreConnection, horizon: str) -> "Inventory":
        def ask(query: str, *parameters: object) -> list[Any]:
            return connection.rows(query, parameters, once=True)

        firing = ["A", "R"] if connection.superuser else ["A", "O"]
        sequences = [SequenceInfo(*row) for row in ask(_SEQUENCES)]
        prelogged = [f"SELECT {n} FROM {s.name} WHERE log_cnt > 0" for n, s in enumerate(sequences)]
        for (n,) in _union(connection, prelogged):  # its next values would leave nothing in the log
            sequences[n] = sequences[n]._replace(logged=False)
        tables = [Table(*row) for row in ask(_TABLES, firing)]
        seeded = sorted((t for t in tables if t.pages), key=lambda t: t.pages)
        totals = zip(seeded, accumulate(table.pages for table in seeded), strict=True)
        small = [table.name for table, total in totals if total <= _COUNTED_AT_ONCE]
        return cls(
            tables=tables,
            triggers=[Trigger(*row) for row in ask(_TRIGGERS, firing)],
            positions=positions(connection, sequences),
            files=ask(FILES),
            census=census(connection, [name for (name,) in ask(_CATALOGS)], horizon),
            contents=ask(CONTENTS)[0],
            counts={name: n for name, (n, _) in census(connection, small, horizon).items()},
            mappings=ask(USER_MAPPINGS)[0][0],
            properties=ask(PROPERTIES)[0][0],
            restorable=connection.superuser or not ask(_BEYOND_AN_ORDINARY_ROLE)[0][0],
            size=ask("SELECT pg_database_size(current_database())")[0][0],
        )

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {
            "tables": [table._asdict() for table in self.tables],
            "triggers": [vars(trigger) for trigger in self.triggers],
            "positions": [[s._asdict(), position] for s, position in self.positions.items()],
        }

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Inventory":
        revived: dict[str, Any] = {
            "tables": [Table(**each) for each in content["tables"]],
            "triggers": [Trigger(**each) for each in content["triggers"]],
            "positions": {SequenceInfo(**s): tuple(p) for s, p in content["positions"]},
            "census": {name: tuple(counts) for name, counts in content["census"].items()},
            "contents": tuple(content["contents"]),
        }
        return cls(**content | revived)


def positions(
    connection: RestoreConnection, sequences: Sequence[SequenceInfo]
) -> dict[SequenceInfo, Position]:
    selects = [f"SELECT {n}, last_value, is_called FROM {s.name}" for n, s in enumerate(sequences)]
    return {sequences[n]: (value, called) for n, value, called in _union(connection, selects)}


def census(
    connection: RestoreConnection,
    names: Sequence[str],
    horizon: str,
    known: Sequence[str] = (),
    temporary: Collection[int] = (),
) -> dict[str, tuple[int, int]]:
    """For each table, how many rows it has, and how many are newer than the clone.

    Any insert, update or delete changes one of the two. Rows that the `known` transactions wrote
    are not new, and a catalog's rows about `temporary` objects do not count.
    """

    def condition(name: str) -> str:
        if name == "pg_namespace":  # these stay once a session has used one
            return "nspname !~ '^pg_(toast_)?temp_'"
        if temporary and name in _TEMPORARY_KEYS:
            return f"{_TEMPORARY_KEYS[name]} NOT IN ({', '.join(map(str, temporary))})"
        return "true"

    selects = [
        f"SELECT {index}, count(*), count(*) FILTER (WHERE {UNKNOWN})"
        f" FROM ONLY {name} WHERE {condition(name)}"
        for index, name in enumerate(names)
    ]
    rows = _union(connection, selects, [horizon, list(known)])
    return {names[index]: (count, newer) for index, count, newer in rows}


def _union(
    connection: RestoreConnection, selects: list[str], parameters: Sequence[object] = ()
) -> Iterator[Any]:
    for start in range(0, len(selects), _AT_ONCE):
        yield from connection.rows(
            " UNION ALL ".join(selects[start : start + _AT_ONCE]), parameters
        )
