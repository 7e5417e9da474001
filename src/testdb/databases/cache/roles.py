"""The roles of an entry, as statements, and their passwords, by where they are written."""

import base64
import hashlib
import hmac
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from psycopg import sql

from testdb.databases import properties
from testdb.databases.cache.dumping import CacheError
from testdb.databases.cache.folder import Header
from testdb.databases.project import ProjectDatabases
from testdb.fingerprint.manifest import Inputs, Manifest
from testdb.guard.statements import ROLE_MARK
from testdb.servers.base import md5_verifier
from testdb.servers.connecting import Connection

# One attribute a statement, since only a superuser may so much as mention some of them.
_ATTRIBUTES = """
    SELECT format('ALTER ROLE %%I %%s', rolname, attribute) FROM pg_roles, unnest(ARRAY[
        CASE WHEN rolsuper THEN 'SUPERUSER' ELSE 'NOSUPERUSER' END,
        CASE WHEN rolinherit THEN 'INHERIT' ELSE 'NOINHERIT' END,
        CASE WHEN rolcreatedb THEN 'CREATEDB' ELSE 'NOCREATEDB' END,
        CASE WHEN rolcanlogin THEN 'LOGIN' ELSE 'NOLOGIN' END,
        CASE WHEN rolreplication THEN 'REPLICATION' ELSE 'NOREPLICATION' END,
        CASE WHEN rolbypassrls THEN 'BYPASSRLS' ELSE 'NOBYPASSRLS' END,
        CASE WHEN rolname = %(role)s THEN NULL -- which testdb lends it during a build
             WHEN rolcreaterole THEN 'CREATEROLE' ELSE 'NOCREATEROLE' END,
        'CONNECTION LIMIT ' || rolconnlimit,
        'VALID UNTIL ' || quote_literal(rolvaliduntil AT TIME ZONE 'UTC' || ' UTC')
    ]) attribute
    WHERE rolname = ANY (%(own)s) AND rolname <> session_user AND attribute IS NOT NULL
    UNION ALL
    SELECT format('COMMENT ON ROLE %%I IS %%L', rolname, comment)
    FROM pg_roles, shobj_description(oid, 'pg_authid') comment
    WHERE rolname = ANY (%(own)s) AND comment <> %(mark)s
    UNION ALL
    SELECT format('GRANT %%I TO %%I', granted, grantee) || CASE
        WHEN options ? 'set_option' THEN format(' WITH ADMIN %%s, INHERIT %%s, SET %%s',
            admin_option::text, options->>'inherit_option', options->>'set_option')
        WHEN admin_option THEN ' WITH ADMIN OPTION' ELSE '' END
    FROM pg_auth_members m, to_jsonb(m) options,
         pg_get_userbyid(roleid) granted, pg_get_userbyid(member) grantee
    WHERE grantee = ANY (%(own)s) OR granted = ANY (%(own)s) AND grantee = ANY (%(known)s)
"""
_SETTINGS = """
    SELECT rolname, unnest(setconfig) FROM pg_db_role_setting JOIN pg_roles ON oid = setrole
    WHERE setdatabase = 0 AND rolname = ANY (%(own)s)
"""
_VERIFIERS = "SELECT rolname, rolpassword FROM pg_authid WHERE rolname = ANY (%s)"
_LOGINS = "SELECT rolname, '?' FROM pg_roles WHERE rolname = ANY (%s) AND rolcanlogin"
_PASSWORD = re.compile(r"(?i)PASSWORD\s+\\?'+((?:[^'\\\n]|''(?=\w))+)")
_LARGEST_FILE = 2**24


@dataclass(frozen=True)
class Described:
    """Roles as they were at one moment. The verifiers never leave this process."""

    statements: list[str]
    verifiers: dict[str, str] = field(repr=False)


def describe(databases: ProjectDatabases, roles: dict[str, bool]) -> Described:
    admin, own = databases.admin, [name for name, is_own in roles.items() if is_own]
    # Only a superuser can see whether a role has a password.
    rows = admin.rows(_VERIFIERS if admin.superuser else _LOGINS, [own]) if own else []
    verifiers = {name: verifier for name, verifier in rows if verifier}
    return Described(_statements(admin.rows, databases, roles), verifiers)


def _statements(
    rows: Callable[[str, Any], list[Any]], databases: ProjectDatabases, roles: dict[str, bool]
) -> list[str]:
    endpoint = databases.admin.endpoint
    logins = _logins(databases)
    own = [name for name, is_own in roles.items() if is_own]
    own += logins if endpoint.private else []  # there, a build may change those too
    names = {"own": own, "known": [*roles, *logins], "role": databases.role, "mark": ROLE_MARK}
    statements = [statement for (statement,) in rows(_ATTRIBUTES, names)]
    for role, entry in rows(_SETTINGS, names):
        whose = sql.SQL("ROLE {}").format(sql.Identifier(role))
        statements.append(properties.setting(whose, entry).as_string())
    return statements


def restore(
    connection: Connection,
    databases: ProjectDatabases,
    header: Header,
    inputs: Inputs,
    confine: Callable[[str], str],
) -> list[str]:
    """Runs only what is not so already. Returns the roles that it created."""

    def rows(query: str, parameters: Any = None) -> list[Any]:
        return connection.execute(query.encode(), parameters).fetchall()

    def run(statement: str, role: str, value: str = "") -> None:
        text = sql.SQL(statement).format(role=sql.Identifier(role), value=value).as_string()
        connection.execute(confine(text).encode())

    existing = {name for (name,) in rows("SELECT rolname FROM pg_roles")}
    missing = sorted(header.roles.keys() - existing)
    for role in missing:
        if not header.roles[role]:
            raise CacheError(f'the server lacks the role "{role}"')
        run("CREATE ROLE {role}", role)
        if not databases.admin.endpoint.private:
            run("COMMENT ON ROLE {role} IS {value}", role, ROLE_MARK)
    present = _statements(rows, databases, header.roles | dict.fromkeys(_logins(databases), True))
    for statement in header.role_statements:
        if statement not in present:
            connection.execute(confine(statement).encode())
    written = dict(_written(inputs, header.manifest)) if header.passwords else {}
    for role, place in header.passwords.items():
        if place not in written:
            raise CacheError(f'the place that had the password of "{role}" has changed')
        verifier = databases.admin.verifier(role, written[place])
        run("ALTER ROLE {role} PASSWORD {value}", role, verifier)
    return missing


def _logins(databases: ProjectDatabases) -> list[str]:
    return [databases.admin.endpoint.address.user, *filter(None, [databases.role])]


def places_of_passwords(described: Described, inputs: Inputs, manifest: Manifest) -> dict[str, str]:
    """An entry only serves a project with the same files and variables, so it can refer to them."""
    places = {}
    for role, verifier in described.verifiers.items():
        if verifier == "?":
            raise CacheError(f'only a superuser can tell whether the role "{role}" has a password')
        found = (at for at, text in _written(inputs, manifest) if _fits(verifier, role, text))
        places[role] = next(found, "")
        if not places[role]:
            raise CacheError(
                f'the role "{role}" has a password, which is neither spelled out in a file of the '
                "build nor the value of a variable"
            )
    return places


def _written(inputs: Inputs, manifest: Manifest) -> Iterator[tuple[str, str]]:
    """Each text that may be a password, with its place, in the inputs that are as they were."""
    for key, digest in manifest.items():
        kind, _, name = key.partition(":")
        if kind not in ("variable", "file", "code") or inputs.value(key) != digest:
            continue
        if kind == "variable":
            yield key, os.environ.get(name) or inputs.fixed.get(name) or ""
            continue
        with suppress(OSError), (inputs.root / name).open(errors="replace") as file:
            for number, text in enumerate(_PASSWORD.findall(file.read(_LARGEST_FILE))):
                yield f"{key}:{number}", text.replace("''", "'")


def _fits(verifier: str, role: str, password: str) -> bool:
    scram = re.fullmatch(r"SCRAM-SHA-256\$(\d+):(.+)\$(.+):.+", verifier)
    if not scram:
        return verifier == md5_verifier(role, password)
    salt, stored = base64.b64decode(scram[2]), base64.b64decode(scram[3])
    salted = hashlib.pbkdf2_hmac("sha256", os.fsencode(password), salt, int(scram[1]))
    return hashlib.sha256(hmac.digest(salted, b"Client Key", "sha256")).digest() == stored
