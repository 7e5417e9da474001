"""What CREATE DATABASE does not copy from its template: settings and grants."""

import csv

from psycopg import sql

from testdb.databases.admin import AdminConnection

_SETTINGS = """
    SELECT rolname, unnest(setconfig)
    FROM pg_db_role_setting LEFT JOIN pg_roles ON pg_roles.oid = setrole
    WHERE setdatabase = %s
"""
_GRANTS = """
    SELECT pg_get_userbyid(datdba), rolname, privilege_type, is_grantable
    FROM pg_database
    LEFT JOIN LATERAL aclexplode(nullif(datacl, '{}')) ON true
    LEFT JOIN pg_roles ON pg_roles.oid = grantee
    WHERE pg_database.oid = %s AND datacl IS NOT NULL
"""
# Lists of quoted names. As one string, each would become a single name.
_LISTS = ("search_path", "temp_tablespaces", "session_preload_libraries", "local_preload_libraries")


def statements(admin: AdminConnection, source: int, target: str) -> list[sql.Composed]:
    database, found = sql.Identifier(target), []
    for role, entry in admin.rows(_SETTINGS, [source]):
        whose = sql.SQL("ROLE {} IN ").format(sql.Identifier(role)) if role else sql.SQL("")
        found.append(setting(sql.SQL("{}DATABASE {}").format(whose, database), entry))
    if grants := admin.rows(_GRANTS, [source]):
        revoke = sql.SQL("REVOKE ALL ON DATABASE {} FROM PUBLIC, {}")
        found.append(revoke.format(database, sql.Identifier(grants[0][0])))
        found += [_grant(database, *row[1:]) for row in grants if row[2]]
    return found


def setting(subject: sql.Composed, entry: str) -> sql.Composed:
    name, _, value = entry.partition("=")
    values = next(csv.reader([value], skipinitialspace=True)) if name in _LISTS else [value]
    return sql.SQL("ALTER {} SET {} TO {}").format(
        subject, sql.Identifier(name), sql.SQL(", ").join(map(sql.Literal, values or [""]))
    )


def _grant(database: sql.Identifier, role: str | None, what: str, grantable: bool) -> sql.Composed:
    return sql.SQL("GRANT {} ON DATABASE {} TO {}{}").format(
        sql.SQL(what),
        database,
        sql.Identifier(role) if role else sql.SQL("PUBLIC"),
        sql.SQL(" WITH GRANT OPTION" if grantable else ""),
    )
