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


def copy(admin: AdminConnection, source: int, target: str) -> None:
    database = sql.Identifier(target)
    statements = [_setting(database, *row) for row in admin.rows(_SETTINGS, [source])]
    if grants := admin.rows(_GRANTS, [source]):
        revoke = sql.SQL("REVOKE ALL ON DATABASE {} FROM PUBLIC, {}")
        statements.append(revoke.format(database, sql.Identifier(grants[0][0])))
        statements += [_grant(database, *row[1:]) for row in grants if row[2]]
    admin.together(statements)


def _setting(database: sql.Identifier, role: str | None, entry: str) -> sql.Composed:
    name, _, value = entry.partition("=")
    values = next(csv.reader([value], skipinitialspace=True)) if name in _LISTS else [value]
    whose = sql.SQL("ROLE {} IN ").format(sql.Identifier(role)) if role else sql.SQL("")
    return sql.SQL("ALTER {}DATABASE {} SET {} TO {}").format(
        whose, database, sql.Identifier(name), sql.SQL(", ").join(map(sql.Literal, values or [""]))
    )


def _grant(database: sql.Identifier, role: str | None, what: str, grantable: bool) -> sql.Composed:
    return sql.SQL("GRANT {} ON DATABASE {} TO {}{}").format(
        sql.SQL(what),
        database,
        sql.Identifier(role) if role else sql.SQL("PUBLIC"),
        sql.SQL(" WITH GRANT OPTION" if grantable else ""),
    )
