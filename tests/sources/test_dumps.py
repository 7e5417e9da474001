"""Dumps as people make them. Nothing in one reaches beyond the test database."""

import subprocess

import pytest

from tests.support.servers import query, tables, value


@pytest.mark.core
def test_a_dump_with_its_database_and_absent_roles(guest, server):
    server.run("CREATE ROLE gone")
    source = server.create("pantry", owner="gone")
    query(source, "ALTER TABLE precious OWNER TO gone; GRANT SELECT ON precious TO gone, PUBLIC")
    query(source, "ALTER DATABASE pantry SET timezone = 'Asia/Tokyo'")
    for options in (["--create", "--clean"], ["--clean"]):
        command = [server.endpoint.tools / "pg_dump", *options, source]
        dump = subprocess.run(command, capture_output=True, check=True).stdout
        (guest.root / "pantry.sql").write_bytes(dump.replace(b" gone", b" never"))
        result = guest.testdb("up")
        assert value(result.line, "TABLE precious") == 42
        assert (value(result.line, "SHOW timezone") == "Asia/Tokyo") == ("--create" in options)
        assert "owners and grants for never" in result.err
    assert value(source, "TABLE precious") == 42


def test_includes_are_followed_and_fingerprinted(hosted):
    hosted.write("db/schema.sql", "\\set ON_ERROR_STOP on\n\\ir parts/a.sql\n\\i db/parts/c.sql\n")
    hosted.write("db/parts/a.sql", "CREATE TABLE a ();\n\\include_relative 'b b.sql'")
    hosted.write("db/parts/b b.sql", "CREATE TABLE b ();")
    hosted.write("db/parts/c.sql", "CREATE TABLE c ();")
    assert tables(hosted.up()) == {"a", "b", "c"}
    hosted.write("db/parts/b b.sql", "CREATE TABLE new ();")
    assert tables(hosted.up()) == {"a", "new", "c"}
    hosted.write("db/parts/c.sql", "\\ir ../schema.sql")
    assert "inside itself" in hosted.error("up")


def test_a_script_for_two_databases_is_refused(hosted):
    script = "CREATE DATABASE a;\nCREATE DATABASE b;\n\\c a\nCREATE TABLE x ();\n\\c b\nCREATE TABLE y ();"
    assert "builds one database" in hosted.with_sql(script).error("up")


def test_a_build_that_ends_empty_says_so_every_time(hosted):
    hosted.with_sql("CREATE TABLE a (); DROP TABLE a")
    assert all("made no table" in hosted.testdb("up").err for _ in range(2))


def test_seed_text_that_looks_like_commands_arrives_as_it_is(hosted):
    texts = ["ALTER DATABASE shop SET a = 1", "; DROP DATABASE shop", "it's; CREATE DATABASE it's"]
    hosted.with_sql(
        f"CREATE TABLE help (body text); INSERT INTO help VALUES ($${texts[0]}$$), ($a${texts[1]}$a$);"
        "SET standard_conforming_strings = off; SET escape_string_warning = off;"
        r"INSERT INTO help VALUES ('it\'s; CREATE DATABASE it''s');"
    )
    assert query(hosted.up(), "TABLE help") == [(text,) for text in texts]
