"""Real servers on loopback for the tests to hand to testdb."""

import subprocess
import time
from dataclasses import replace

import psycopg
from psycopg import sql

from testdb.servers.local import LocalServer
from testdb.settings import Settings
from testdb.state import Checkout
from tests.support import PG_BIN

ORDINARY_PASSWORD = "p@ss w/rd%41'$(x)"


def query(url, statement, *parameters):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement, parameters or None)
        return cursor.fetchall() if cursor.description is not None else None


def value(url, statement, *parameters):
    return query(url, statement, *parameters)[0][0]


def tables(url):
    found = "SELECT tablename FROM pg_tables WHERE schemaname !~ '^(pg_|information_schema)'"
    return {name for (name,) in query(url, found)} - {"alembic_version"}


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


class Server:
    def __init__(self, folder, **configuration):
        settings = Settings(postgres={"log_connections": "on", **configuration}, pg_bin=PG_BIN)
        self._local = LocalServer(settings, Checkout(folder))

    def __enter__(self):
        self.endpoint = self._local.start()
        self.address = self.endpoint.address
        self.cluster = self._local._existing()[0]
        self.major = self.cluster.record().major
        self.ordinary_url = self.add_role("ci", ORDINARY_PASSWORD, "CREATEDB")
        return self

    def __exit__(self, *_):
        self._local.stop(discard=True)

    def url(self, database="postgres"):
        return self.address.at(database).url()

    def run(self, statement, *names):
        return query(self.url(), sql.SQL(statement).format(*map(sql.Identifier, names)))

    def add_role(self, name, password, options=""):
        create = sql.SQL("CREATE ROLE {} LOGIN PASSWORD {} " + options)
        query(self.url(), create.format(sql.Identifier(name), password))
        return replace(self.address, user=name, password=password).url()

    def create(self, name, owner="postgres"):
        """Someone else's database, with a row in it."""
        self.run("CREATE DATABASE {} OWNER {}", name, owner)
        query(self.url(name), "CREATE TABLE precious AS SELECT 42 AS answer")
        return self.url(name)

    def databases(self, with_checkpoints=False):
        names = [name for (name,) in self.run("SELECT datname FROM pg_database WHERE oid >= 16384")]
        return {n for n in names if with_checkpoints or not n.startswith("testdb_checkpoint_")}

    def log(self):
        return self.cluster.log.read_text(errors="replace")

    def dump(self, database, *options):
        """A dump with the rows of each table in sorted order."""
        command = [self.endpoint.tools / "pg_dump", "--dbname", self.url(database), *options]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split(
            "\n"
        )
        result, rows = [], None
        for line in lines:
            if rows is not None and line != "\\.":
                rows.append(line)
            elif not line.startswith(("\\restrict", "\\unrestrict")):
                result += [*sorted(rows or []), line]
                rows = [] if line.startswith("COPY ") else None
        return "\n".join(result)

    def empty(self):
        for name in self.databases(with_checkpoints=True):
            self.run("DROP DATABASE IF EXISTS {} WITH (FORCE)", name)
        for (name,) in self.run(
            "SELECT rolname FROM pg_roles WHERE oid >= 16384 AND rolname <> 'ci'"
        ):
            self.run("DROP ROLE {}", name)
