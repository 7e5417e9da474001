"""Leaves a database that is about to be copied as a restore will leave its copies."""

from contextlib import suppress

import psycopg

from testdb.servers.connecting import Connection

# A table keeps the order of its rows through a restore while it is within both of these.
ORDERED_ROWS = 1000
ORDERED_PAGES = 32

_TABLES = """
    SELECT oid::regclass::text, pg_relation_size(oid) / current_setting('block_size')::int,
           reltuples < 0
    FROM pg_class
    WHERE relkind = 'r' AND relpersistence <> 't' AND oid >= 16384
      AND pg_has_role(relowner, 'USAGE')
"""
# Restores read these, which is quicker once all their pages are known to be visible.
_CATALOGS = (
    "pg_class, pg_attribute, pg_attrdef, pg_constraint, pg_depend, pg_index, pg_trigger, pg_type"
)
# PostgreSQL logs one nextval in 32, and a restore must see the next. After a setval it is logged.
_SET_SEQUENCES = """
    SELECT setval(seqrelid, pg_sequence_last_value(seqrelid)) FROM pg_sequence
    WHERE has_sequence_privilege(seqrelid, 'UPDATE')
"""
_HAS_GAPS = """
    SELECT FROM ONLY {} GROUP BY (ctid::text::point)[0]
    HAVING max((ctid::text::point)[1]) > count(*) LIMIT 1
"""


def tidy(connection: Connection, empty_tables: bool) -> None:
    """With no dead rows and no gaps, new rows land alike in the first test and in later ones.

    The planner also treats a table that was never vacuumed differently, and restores vacuum.
    Without `empty_tables`, those keep the plans that they have in a newly migrated database.
    """
    connection.execute(
        "SET role = NONE; SET statement_timeout = 0; SET default_transaction_read_only = off"
    )
    with suppress(psycopg.Error):  # then restores read those sequences every time
        connection.execute(_SET_SEQUENCES)
    tables = connection.execute(_TABLES).fetchall()
    small = [name for name, pages, _ in tables if 0 < pages <= ORDERED_PAGES]
    for name in small:
        with suppress(psycopg.Error):  # as where a policy keeps its owner from reading it
            if connection.execute(_HAS_GAPS.format(name).encode()).rowcount:
                connection.execute(f"VACUUM FULL {name}".encode())
    unvacuumed = [name for name, pages, never in tables if never and (pages or empty_tables)]
    if names := {*small, *unvacuumed}:
        connection.execute(f"VACUUM (PROCESS_TOAST false) {', '.join(sorted(names))}".encode())
    connection.execute(f"VACUUM (PROCESS_TOAST false) {_CATALOGS}".encode())
