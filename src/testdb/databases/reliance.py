"""What a built database relies on outside itself: roles, and for unlogged rows, no crash."""

from testdb.databases.admin import AdminConnection
from testdb.databases.project import DatabaseInfo
from testdb.servers.connecting import connect_to

_ROLES = "SELECT rolname, oid::text FROM pg_roles WHERE oid >= 16384"
_ROLES_IN = f"{_ROLES} AND oid IN (SELECT refobjid FROM pg_shdepend WHERE %s IN (dbid, objid))"
_UNLOGGED_ROWS = """
    SELECT FROM pg_class WHERE relpersistence = 'u' AND relkind = 'r' AND pg_relation_size(oid) > 0
"""
_STARTED = "SELECT '', extract(epoch FROM pg_postmaster_start_time())::text"


def of(admin: AdminConnection, entry: DatabaseInfo) -> dict[str, str]:
    with connect_to(admin.endpoint, entry.name) as connection:
        has_unlogged_rows = connection.execute(_UNLOGGED_ROWS).rowcount
    return dict(
        admin.rows(_ROLES_IN, [entry.oid]) + (admin.rows(_STARTED) if has_unlogged_rows else [])
    )


def holds(admin: AdminConnection, entry: DatabaseInfo) -> bool:
    needed = entry.mark.relies_on if entry.mark else {}
    return not needed or needed.items() <= set(admin.rows(f"{_ROLES} UNION ALL {_STARTED}"))
