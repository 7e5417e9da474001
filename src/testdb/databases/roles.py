"""The `role` that tests connect as, and roles that migrations create."""

import hmac
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from psycopg import sql

from testdb import urls
from testdb.databases.admin import AdminConnection, StatementError, lock_key
from testdb.errors import ServerError
from testdb.guard.statements import ROLE_MARK
from testdb.progress import log
from testdb.servers.base import Endpoint, md5_verifier
from testdb.servers.connecting import connect_for_maintenance

_MEMBERSHIP = "SELECT pg_has_role(oid, 'USAGE') FROM pg_roles WHERE rolname = %s"
_MADE_BY_BUILDS = """
    SELECT rolname FROM pg_roles
    WHERE oid >= 16384 AND rolname NOT IN (current_user, %s) AND rolname !~ '_retired_[0-9a-f]{8}$'
"""
_PROTECTED = """
    SELECT rolname FROM pg_roles r
    WHERE shobj_description(oid, 'pg_authid') IS DISTINCT FROM %s OR EXISTS (
        SELECT FROM pg_shdepend
        LEFT JOIN pg_database d ON d.oid = CASE dbid WHEN 0 THEN objid ELSE dbid END
        WHERE refobjid = r.oid AND refclassid = 'pg_authid'::regclass
          AND (dbid <> 0 OR classid IN ('pg_database'::regclass, 'pg_tablespace'::regclass))
          AND coalesce(datname, '') !~ '^testdb_tmp_'
          AND coalesce(shobj_description(d.oid, 'pg_database'), '') !~ '^testdb:'
    )
"""
_UNCOMMENTED = """
    SELECT rolname FROM pg_roles
    WHERE rolname = ANY (%s) AND shobj_description(oid, 'pg_authid') IS NULL
"""


def log_in_as(admin: AdminConnection, role: str | None, password: str | None) -> Endpoint:
    """The server as `role`, which is created if absent."""
    endpoint, own = admin.endpoint, admin.endpoint.address
    if not role or role == own.user:
        return endpoint
    # Derived, so that every job that shares the server's credentials arrives at the same one.
    derived = hmac.new(own.password.encode(), role.encode(), "sha256").hexdigest()[:40]
    candidates = [password] if password is not None else [derived, own.password]
    if password is None and endpoint.kind == "local":  # it logs in as quickly as the superuser
        verifier = md5_verifier(role, derived)
    else:
        verifier = admin.verifier(role, candidates[0])
    name = sql.Identifier(role)
    with admin.lock(lock_key("role", role), "creating a role"):
        if not admin.rows(_MEMBERSHIP, [role]):
            _create(admin, role, candidates[0], verifier)
    if not admin.value(_MEMBERSHIP, [role]):
        raise ServerError(
            f'"{own.user}" cannot create databases for the role "{role}"',
            f"Ask an administrator to run: GRANT {name.as_string()} TO "
            f"{sql.Identifier(own.user).as_string()};",
        )
    for candidate in candidates:
        as_role = replace(endpoint, address=replace(own, user=role, password=candidate))
        with suppress(ServerError):
            connect_for_maintenance(as_role, 0).close()
            return as_role
    if endpoint.private:
        admin.rows(sql.SQL("ALTER ROLE {} LOGIN PASSWORD {}").format(name, verifier))
        return replace(endpoint, address=replace(own, user=role, password=candidates[0]))
    raise ServerError(
        f'cannot log in to {own.place} as the existing role "{role}"',
        "testdb never alters a role on a server that it did not start.",
        "Give it the role's password in TESTDB_ROLE_PASSWORD, or name a new role.",
    )


def _create(admin: AdminConnection, role: str, password: str, verifier: str) -> None:
    def with_password(stored: str) -> None:
        name = sql.Identifier(role)
        statements = [sql.SQL("CREATE ROLE {} LOGIN PASSWORD {}").format(name, stored)]
        if not admin.superuser:
            statements.append(sql.SQL("GRANT {} TO CURRENT_USER").format(name))
        admin.together(statements)

    try:
        try:
            with_password(verifier)
        except StatementError as error:
            if "password" not in str(error).lower():
                raise
            with_password(password)  # Neon, and other servers that judge passwords, refuse a hash
    except StatementError as error:
        raise ServerError(
            f'cannot create the role "{role}" on {admin.endpoint.address.place}',
            error.details[0],
            "Ask an administrator for it, or for CREATEROLE. Or remove the `role` setting.",
        ) from None


def made_by_builds(admin: AdminConnection, role: str | None) -> list[str]:
    """Roles that testdb may reuse or rename: only on its own server."""
    if not admin.endpoint.private:
        return []
    return [name for (name,) in admin.rows(_MADE_BY_BUILDS, [role or ""])]


def protected(admin: AdminConnection) -> list[str] | None:
    """The roles that a build may not change. None on testdb's own server, where all are its own."""
    if admin.endpoint.private:
        return None
    return [name for (name,) in admin.rows(_PROTECTED, [ROLE_MARK])]


def existing(admin: AdminConnection) -> dict[int, str]:
    return dict(admin.rows("SELECT oid, rolname FROM pg_roles WHERE oid >= 16384"))


def of_build(
    admin: AdminConnection,
    role: str | None,
    before: dict[int, str],
    theirs: list[str] | None,
    named: Collection[str],
    used: Collection[str],
) -> dict[str, bool]:
    """The roles that a build has created or used, each with whether it is a build's to change.

    `before` and `theirs` are what `existing` and `protected` gave as it began. On a shared server,
    a new role that no CREATE ROLE of the build has `named` may be anyone's.
    """
    return {
        name: theirs is None or (name not in theirs and (oid in before or name in named))
        for oid, name in existing(admin).items()
        if name not in (admin.endpoint.address.user, role)
        and (oid not in before or name in named or name in used)
    }


def mark_as_made(admin: AdminConnection, names: set[str]) -> None:
    """So that later builds may alter and drop the roles that this one created."""
    for (name,) in admin.rows(_UNCOMMENTED, [list(names)]):
        with suppress(StatementError):
            admin.rows(sql.SQL("COMMENT ON ROLE {} IS {}").format(sql.Identifier(name), ROLE_MARK))


def retire(admin: AdminConnection, names: list[str]) -> None:
    """Free the names for a build that insists on creating them. Older templates go stale."""
    log.info("setting aside the roles of earlier builds: %s", ", ".join(names))
    for name in names:
        aside = urls.with_suffix(name, f"_retired_{secrets.token_hex(4)}")
        admin.rows(
            sql.SQL("ALTER ROLE {} RENAME TO {}").format(*map(sql.Identifier, (name, aside)))
        )


@contextmanager
def able_to_create_roles(admin: AdminConnection, role: str | None) -> Iterator[None]:
    """For the length of a build on testdb's own server."""
    if not role or not admin.endpoint.private:
        yield
        return
    admin.rows(sql.SQL("ALTER ROLE {} CREATEROLE").format(sql.Identifier(role)))
    try:
        yield
    finally:
        with suppress(ServerError):
            admin.rows(sql.SQL("ALTER ROLE {} NOCREATEROLE").format(sql.Identifier(role)))
