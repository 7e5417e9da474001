"""Row-level security, which superusers and the owners of tables pass by without a word."""

from contextlib import suppress

from psycopg import sql

from testdb.databases import roles
from testdb.databases.admin import AdminConnection, StatementError
from testdb.errors import SettingsError
from testdb.progress import first_three
from testdb.servers.base import Endpoint
from testdb.servers.connecting import connect_to

_BYPASSED = """
    SELECT oid::regclass::text FROM pg_class
    WHERE relrowsecurity AND NOT row_security_active(oid) ORDER BY 1
"""
_GRANT = sql.SQL("GRANT {} TO {}")
_OUT_OF_REACH = "SELECT rolname FROM pg_roles WHERE NOT rolsuper AND NOT pg_has_role(%s, oid, %s)"


def arrange(
    admin: AdminConnection, user: Endpoint, database: str, switch_to: str | None
) -> list[str]:
    """Have its sessions switch to that role. Returns the tables whose policies do not apply."""
    if switch_to or _bypassed(user, database):
        _let_switch(admin, user.address.user)
    if switch_to:
        names = map(sql.Identifier, (user.address.user, database))
        try:
            admin.rows(
                sql.SQL("ALTER ROLE {} IN DATABASE {} SET role = {}").format(*names, switch_to)
            )
            with connect_to(user, database) as connection:
                switched = connection.execute("SELECT current_user").fetchall() == [(switch_to,)]
        except StatementError:
            switched = False
        if not switched:
            grant = _GRANT.format(*map(sql.Identifier, (switch_to, user.address.user)))
            raise SettingsError(
                f'"{user.address.user}" cannot switch to the role "{switch_to}"',
                "`switch_role` takes a role that the migrations or a `before` file create.",
                f"For any other, ask an administrator to run: {grant.as_string()};",
            )
    return _bypassed(user, database)


def warning(tables: list[str]) -> str:
    if not tables:
        return ""
    listed = first_three(tables)
    return (
        f"row-level security on {listed} does not apply to tests, which run as a superuser or the "
        'tables\' owner. Name the role that your app uses: switch_role = "NAME"'
    )


def _bypassed(user: Endpoint, database: str) -> list[str]:
    with connect_to(user, database) as connection:
        return [name for (name,) in connection.execute(_BYPASSED)]


def _let_switch(admin: AdminConnection, login: str) -> None:
    """So that SET ROLE works for the ordinary roles that builds have made."""
    if admin.superuser and login == admin.endpoint.address.user:
        return
    theirs = roles.protected(admin)
    # From PostgreSQL 16, a role's creator is its member without the right to switch to it.
    separate = admin.version >= 160000
    right = "SET" if separate else "MEMBER"
    made = {name for (name,) in admin.rows(_OUT_OF_REACH, [login, right])} - set(theirs or ())
    if theirs is None:
        made &= set(roles.made_by_builds(admin, login))
    options = sql.SQL(" WITH SET TRUE, INHERIT FALSE" if separate else "")
    for name in sorted(made):
        with suppress(StatementError):  # as where the login is itself granted to that role
            admin.rows(_GRANT.format(*map(sql.Identifier, (name, login))) + options)
