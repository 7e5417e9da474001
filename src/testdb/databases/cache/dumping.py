"""Running pg_dump beside other work, and summing a database up so that a copy can be checked."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import IO

from psycopg import pq, sql
from psycopg.conninfo import make_conninfo

from testdb.errors import redact
from testdb.servers import binaries
from testdb.servers.base import Endpoint
from testdb.servers.connecting import Connection, connect_to
from testdb.settings import Settings

IN_CONTAINER = "the container's pg_dump"
_OPTIONS = ("--encoding=UTF8", "--no-subscriptions", "--no-password")
_VARYING = (b"\\restrict ", b"\\unrestrict ", b"-- Dumped ")
_CHUNK = 2**24
# What a dump leaves out, or a restore works out anew.
_BEYOND_THE_DUMP = """
    SELECT 'the rows of ' || oid::regclass, query_to_xml(format(
        'SELECT md5(string_agg(md5(t.*::text), '''' ORDER BY ctid)) FROM ONLY %s t', oid::regclass
    ), false, true, '')::text
    FROM pg_class c
    WHERE oid >= 16384 AND relispopulated AND has_table_privilege(oid, 'SELECT') AND (
        relkind = 'm' OR relkind = 'r' AND oid IN (
            SELECT objid FROM pg_depend WHERE classid = c.tableoid AND deptype = 'e'))
    UNION ALL SELECT 'the invalid index ' || indexrelid::regclass, '' FROM pg_index
    WHERE NOT indisvalid
    UNION ALL SELECT 'the list of relations', md5(string_agg(oid::regclass::text, ' ' ORDER BY
        oid::regclass::text))
    FROM pg_class WHERE oid >= 16384 AND relpersistence <> 't'
        AND relnamespace <> 'pg_toast'::regnamespace
    UNION ALL SELECT 'the functions', md5(string_agg(concat(oid::regprocedure, prosrc, proconfig),
        ' ' ORDER BY oid::regprocedure::text))
    FROM pg_proc WHERE oid >= 16384
"""
_EXTENSIONS = """
    SELECT extname, ARRAY[extversion, pg_get_userbyid(extowner)::text]
    FROM pg_extension WHERE oid >= 16384
"""
_WITH_SECRETS = """
    SELECT 'a user mapping for the server ' || srvname FROM pg_user_mappings
    WHERE coalesce(umoptions::text ~* %(words)s, current_setting('is_superuser') = 'off')
    UNION ALL SELECT 'the foreign server ' || srvname FROM pg_foreign_server
    WHERE srvoptions::text ~* %(words)s
    UNION ALL SELECT 'the foreign table ' || ftrelid::regclass FROM pg_foreign_table
    WHERE ftoptions::text ~* %(words)s
"""
_SECRET_OPTION = r"(pass(word|wd|phrase)?|pwd|secret|token|(api|access)_?key)="


class CacheError(Exception):
    """Why a database cannot be saved or restored. It only costs time."""


def find_pg_dump(endpoint: Endpoint, major: int, settings: Settings, root: Path) -> tuple[str, int]:
    """The program, and its major version."""
    if endpoint.kind == "docker":
        return IN_CONTAINER, major
    if endpoint.tools and (own := shutil.which("pg_dump", path=endpoint.tools)):
        return own, major
    installed = (found.folder for found in binaries.installed(settings, root))
    for folder in chain([None], installed):
        if program := shutil.which("pg_dump", path=folder):
            banner = subprocess.run([program, "--version"], capture_output=True, timeout=20).stdout
            if (found := re.search(rb"\) (\d+)", banner)) and int(found[1]) >= major:
                return program, int(found[1])
    raise CacheError(f"this machine has no pg_dump of version {major} or later")


class Dump:
    """Starts at once. It writes to a file with no name, so a kill leaves none behind."""

    def __init__(self, program: str, endpoint: Endpoint, database: str) -> None:
        self._endpoint, self._database = endpoint, database
        self._process: subprocess.Popen[bytes] | None = None
        with ExitStack() as resources:
            self._output = resources.enter_context(tempfile.TemporaryFile())
            if program == IN_CONTAINER:
                self._connection = resources.enter_context(connect_to(endpoint, "postgres"))
                self._start_in_container()
            else:
                self._errors = resources.enter_context(tempfile.TemporaryFile())
                self._process = resources.enter_context(self._start(program))
                resources.callback(self._process.kill)
            self.close = resources.pop_all().close

    def _start(self, program: str) -> "subprocess.Popen[bytes]":
        login, variables = self._endpoint.address.at(self._database).libpq(), dict(os.environ)
        if self._endpoint.private:
            variables = {k: v for k, v in variables.items() if not k.startswith("PG")}
        if password := login.pop("password", ""):  # other users can read a command line
            variables["PGPASSWORD"] = password
        login.setdefault("connect_timeout", 10)
        return subprocess.Popen(
            [program, *_OPTIONS, "--dbname", make_conninfo(**login)],
            env=variables | {"PGTZ": "UTC"},
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=self._errors,
        )

    def _start_in_container(self) -> None:
        """The server starts it, since a machine with Docker may have no PostgreSQL of its own."""
        ((folder,),) = self._connection.execute("SELECT setting FROM pg_config WHERE name='BINDIR'")
        self._file, user = f"/tmp/{self._database}.sql", self._endpoint.address.user
        words = [f"{folder}/pg_dump", *_OPTIONS, "-U", user, "-f", self._file, self._database]
        command = _on_the_server(f'PGTZ=UTC PGPASSWORD="$POSTGRES_PASSWORD" {shlex.join(words)}')
        self._connection.pgconn.send_query(command.as_bytes(self._connection))

    def result(self) -> IO[bytes]:
        """Waits for it."""
        if not self._process:
            self._fetch_from_container()
        elif self._process.wait():
            self._errors.seek(0)
            said = self._errors.readline().decode(errors="replace").strip()
            raise CacheError(redact(said, self._endpoint.address.password) or "pg_dump failed")
        self._output.seek(0)
        return self._output

    def _fetch_from_container(self) -> None:
        results = list(iter(self._connection.pgconn.get_result, None))
        try:
            if any(result.status != pq.ExecStatus.COMMAND_OK for result in results):
                raise CacheError(f"{IN_CONTAINER} failed")
            read = "SELECT pg_read_binary_file(%s, %s::bigint, %s::bigint)"
            while True:
                place = [self._file, self._output.tell(), _CHUNK]
                ((chunk,),) = self._connection.execute(read, place, binary=True)
                if self._output.write(chunk) < _CHUNK:
                    return
        finally:
            # A slim image may lack rm.
            self._connection.execute(_on_the_server(f"rm -f {self._file} || : >{self._file}"))


def _on_the_server(command: str) -> sql.Composed:
    return sql.SQL("COPY (SELECT WHERE false) TO PROGRAM {}").format(command)


@contextmanager
def session(endpoint: Endpoint, database: str) -> Iterator[Connection]:
    """One that prints values alike on every server."""
    with connect_to(endpoint, database) as connection:
        connection.execute(
            "SET role = NONE; SET search_path = pg_catalog; SET timezone = 'UTC';"
            "SET datestyle = 'ISO'; SET statement_timeout = 0;"
            "SET default_transaction_read_only = off"
        )
        yield connection


def check_has_no_secret(
    connection: Connection, statements: list[str], secrets: list[bytes]
) -> None:
    for (what,) in connection.execute(_WITH_SECRETS, {"words": _SECRET_OPTION}):
        raise CacheError(f"{what} may hold a password")
    for statement in statements:
        if any(secret in statement.encode() for secret in secrets):
            raise CacheError("a setting holds a password of the server")
        if found := re.search(r'(?i) SET "([^"]*\.[^"]*password[^"]*)" TO ', statement):
            raise CacheError(f"the setting {found[1]} may hold a password")


def extensions(connection: Connection) -> dict[str, list[str]]:
    return dict(connection.execute(_EXTENSIONS).fetchall())


def digests(
    connection: Connection, dump: Dump, secrets: list[bytes]
) -> tuple[dict[str, str], IO[bytes]]:
    """Of each part of a database, and the dump itself, which may hold none of `secrets`."""
    found: dict[str, str] = dict(connection.execute(_BEYOND_THE_DUMP).fetchall())
    whole, lines = hashlib.sha256(), dump.result()
    for line in lines:
        if any(secret in line for secret in secrets):
            raise CacheError("the database holds a password of the server")
        if not line.startswith(_VARYING):
            whole.update(line)
    lines.seek(0)
    return found | {"its schema and rows": whole.hexdigest()}, lines
