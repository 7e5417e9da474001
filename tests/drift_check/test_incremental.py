"""Reading only what has changed gives what reading everything gives."""

from contextlib import suppress

import psycopg
import pytest

from testdb.drift_check.schema.catalog import Reader
from testdb.drift_check.schema.incremental import IncrementalReader
from tests.drift_check.test_cases import MORE, PAIRS

CHANGES = """
    CREATE TABLE p (id serial PRIMARY KEY, code text UNIQUE)
    CREATE TABLE c (id int GENERATED ALWAYS AS IDENTITY, p int REFERENCES p, n int DEFAULT 1)
    CREATE VIEW v AS SELECT code FROM p
    ALTER TABLE p RENAME id TO key
    ALTER TABLE p RENAME TO parent
    ALTER SEQUENCE p_id_seq RENAME TO keys
    ALTER SEQUENCE keys OWNED BY NONE
    ALTER SEQUENCE keys OWNED BY c.n
    ALTER SEQUENCE keys INCREMENT 2
    ALTER SEQUENCE keys OWNED BY NONE
    ALTER TABLE c ALTER id SET INCREMENT 3
    ALTER TABLE c ALTER id DROP IDENTITY
    ALTER TABLE c ALTER n DROP DEFAULT
    CREATE INDEX i ON c (n)
    ALTER INDEX i SET (fillfactor = 50)
    ALTER INDEX i RENAME TO j
    COMMENT ON INDEX j IS 'x'
    COMMENT ON COLUMN c.n IS 'x'
    COMMENT ON COLUMN c.n IS NULL
    ALTER TABLE c CLUSTER ON j
    ALTER TABLE c ALTER n SET STATISTICS 5
    DROP INDEX j
    ALTER TABLE c ADD CONSTRAINT k CHECK (n > 0) NOT VALID
    ALTER TABLE c VALIDATE CONSTRAINT k
    COMMENT ON CONSTRAINT k ON c IS 'x'
    ALTER TABLE c DROP CONSTRAINT k
    CREATE TYPE e AS ENUM ('a')
    ALTER TABLE c ADD s e DEFAULT 'a'
    ALTER TYPE e RENAME VALUE 'a' TO 'b'
    ALTER TYPE e RENAME TO f
    CREATE TYPE pair AS (a int)
    ALTER TYPE pair ADD ATTRIBUTE b int
    CREATE DOMAIN d AS int
    ALTER DOMAIN d ADD CHECK (VALUE > 0)
    CREATE FUNCTION t() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'
    CREATE TRIGGER t AFTER INSERT ON c EXECUTE FUNCTION t()
    ALTER TABLE c DISABLE TRIGGER t
    ALTER FUNCTION t RENAME TO u
    DROP TRIGGER t ON c
    CREATE POLICY y ON c USING (n > 1)
    DROP POLICY y ON c
    CREATE STATISTICS z ON id, n FROM c
    DROP STATISTICS z
    CREATE TABLE heir () INHERITS (c)
    ALTER TABLE c ALTER n TYPE bigint
    ALTER TABLE heir NO INHERIT c
    CREATE SCHEMA other
    ALTER TABLE parent SET SCHEMA other
    ALTER SCHEMA other RENAME TO another
    DROP TABLE heir; CREATE TABLE heir (a int)
    ALTER TABLE c DROP n
    DROP TABLE another.parent CASCADE
""".strip().splitlines()


def follow(url, scripts):
    """Returns how many statements changed the schema."""
    options = {"autocommit": True, "prepare_threshold": None}
    with psycopg.connect(url, **options) as writer, psycopg.connect(url, **options) as connection:
        reader = Reader()
        follower, last, changes = IncrementalReader(connection, reader), [], 0
        follower.read()
        for statement in scripts:
            with suppress(psycopg.DatabaseError):  # too new for this server
                writer.execute(statement)
            whole = reader.read(connection).items
            assert sorted(follower.read().items, key=lambda i: i.key) == whole, statement
            last, changes = whole, changes + (whole != last)
    return changes


@pytest.mark.core
def test_every_kind_of_change_is_followed(server):
    server.run("CREATE DATABASE followed")
    assert follow(server.url("followed"), CHANGES) == len(CHANGES)


@pytest.mark.slow
def test_the_migrations_of_every_pair_are_followed(server):
    for case in [*PAIRS, *MORE]:
        server.run("CREATE DATABASE followed")
        assert follow(server.url("followed"), case["migration"]) or case.get("since")
        server.empty()
