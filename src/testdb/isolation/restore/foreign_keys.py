"""Checks foreign keys by hand, since testdb writes rows with them turned off."""

from collections.abc import Iterable

from testdb.isolation.restore.connection import RestoreConnection
from testdb.isolation.restore.inventory import Table

_CHECKS = """
    SELECT conname::text, format(
        'SELECT FROM %s c WHERE ROW(%s) IS NOT NULL
         AND NOT EXISTS (SELECT FROM %s p WHERE (%s) = (%s))',
        conrelid::regclass, ours, confrelid::regclass, theirs, ours)
    FROM pg_constraint, LATERAL (
        SELECT string_agg(format('c.%I', c.attname), ', '),
               string_agg(format('p.%I', p.attname), ', ')
        FROM unnest(conkey, confkey) keys (child, parent)
        JOIN pg_attribute c ON (c.attrelid, c.attnum) = (conrelid, child)
        JOIN pg_attribute p ON (p.attrelid, p.attnum) = (confrelid, parent)
    ) names (ours, theirs)
    WHERE contype = 'f' AND convalidated AND conparentid = 0 AND EXISTS (
        SELECT FROM unnest($1::bigint[]::oid[]) t
        WHERE t IN (conrelid, confrelid)
           OR pg_partition_root(t)::oid IN (conrelid, confrelid)
    )
"""


def broken(connection: RestoreConnection, tables: Iterable[Table]) -> str | None:
    """The name of a foreign key from or to these tables that does not hold."""
    checks = connection.rows(_CHECKS, [[table.oid for table in tables]], once=True)
    failing = (name for name, query in checks if connection.rows(f"{query} LIMIT 1", once=True))
    return next(failing, None)
