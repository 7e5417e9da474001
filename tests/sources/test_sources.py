import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import testdb
from tests.support.servers import query, tables, value


@pytest.mark.core
@pytest.mark.sampled
@pytest.mark.parametrize(
    "email", ["sa.Text", "pg.CITEXT"]
)  # the oldest SQLAlchemy lacks the second
def test_create_all_supplies_enums_schemas_and_extensions(hosted, email):
    hosted.write(
        "app/base.py", "from sqlalchemy.orm import declarative_base\nBase = declarative_base()"
    )
    hosted.write(
        "app/models/people.py",
        """
        import sqlalchemy as sa
        from sqlalchemy.dialects import postgresql as pg
        from sqlalchemy.orm import declarative_base
        from app.base import Base

        class Person(Base):
            __tablename__ = "people"
            __table_args__ = (
                sa.Index("ix", "name", postgresql_using="gin", postgresql_ops={"name": "gin_trgm_ops"}),
                {"schema": "crm"},
            )
            email = sa.Column(EMAIL, primary_key=True)
            extra = sa.Column(pg.HSTORE)
            name = sa.Column(sa.Text)
            mood = sa.Column(pg.ENUM("glad", "sad", name="mood", schema="kinds", create_type=False))
            tags = sa.Column(pg.ARRAY(pg.ENUM("a", name="tag", create_type=False)))

        class Stray(declarative_base()):
            __tablename__ = "strays"
            id = sa.Column(sa.Integer, primary_key=True)
        """.replace("EMAIL", email),
    )
    assert "imports = " in hosted.configure(metadata="app.base:Base").error("up")
    result = hosted.configure(metadata="app.base:Base", imports="app.models").testdb("up")
    assert value(result.line, "SELECT enum_range(NULL::kinds.mood)::text") == "{glad,sad}"
    assert tables(result.line) == {"people"}
    assert "second Base" in result.err
    assert "app.models.people.Stray" in result.err


@pytest.mark.slow
def test_sqlmodel_flask_sqlalchemy_and_core_tables_together(hosted):
    hosted.write(
        "models.py",
        """
        import flask_sqlalchemy, sqlalchemy as sa
        from sqlmodel import Field, SQLModel
        class Hero(SQLModel, table=True):
            id: int = Field(primary_key=True)
        db = flask_sqlalchemy.SQLAlchemy()
        class Post(db.Model):
            id = db.Column(db.Integer, primary_key=True)
        core = sa.Table("core", sa.MetaData()).metadata
        """,
    )
    hosted.configure(metadata=["models:SQLModel", "models:db", "models:core"])
    assert tables(hosted.up()) == {"hero", "post", "core"}


names = st.text("abÉ _\"'-é订", min_size=1, max_size=8).filter(lambda name: name != "id")
types = st.sampled_from(["Integer", "Text", "JSON", "Uuid", "DateTime", "Numeric"])


@pytest.mark.slow
@settings(max_examples=6)
@given(st.dictionaries(names, st.dictionaries(names, types, max_size=3), min_size=1, max_size=4))
def test_any_set_of_models_ends_up_as_tables(hosted, server, models):
    lines = ["import sqlalchemy as sa", "metadata = sa.MetaData()"]
    for table, columns in models.items():
        declared = "".join(f", sa.Column({name!r}, sa.{kind})" for name, kind in columns.items())
        lines.append(f"sa.Table({table!r}, metadata, sa.Column('id', sa.Integer){declared})")
    hosted.write("models.py", "\n".join(lines))
    with testdb.clone(
        hosted.configure(metadata="models:metadata").root, server=server.url()
    ) as database:
        found = query(
            database.url,
            "SELECT table_name, column_name FROM information_schema.columns WHERE table_schema = 'public'",
        )
    assert set(found) == {
        (table, name) for table, columns in models.items() for name in ("id", *columns)
    }


def test_hooks_get_what_they_ask_for(hosted):
    hosted.write("before.sql", "CREATE TABLE log (id serial, entry text)")
    hosted.write(
        "tests/seed.py",
        """
        import os, psycopg, sqlalchemy.orm, sqlalchemy as sa
        def add(entry): return sa.text(f"INSERT INTO log (entry) VALUES ('{entry}')")
        def plain():
            with psycopg.connect(os.environ["TESTDB_URL"]) as c: c.execute(add("plain").text)
        def by_url(url):
            with sa.create_engine(url).begin() as c: c.execute(add("url"))
        def by_connection(connection): connection.execute(add("connection"))
        def by_session(db: sa.orm.Session): db.execute(add(type(db).__name__))
        class Own(sa.orm.Session): pass
        def by_class(db: "Own"): db.execute(add(type(db).__name__))
        def by_driver(db: psycopg.Connection): db.execute(add("driver").text)
        async def by_async(session): await session.execute(add(type(session).__name__))
        """,
    )
    after = [
        f"tests/seed.py:{name}"
        for name in (
            "plain",
            "by_url",
            "by_connection",
            "by_session",
            "by_class",
            "by_driver",
            "by_async",
        )
    ]
    url = hosted.with_sql(before="before.sql", after=after).up()
    assert (
        value(url, "SELECT string_agg(entry, ' ' ORDER BY id) FROM log")
        == "plain url connection Session Own driver AsyncSession"
    )


def test_sql_files_run_in_natural_order_and_only_upwards(hosted):
    files = {
        "2_a.up.sql": "CREATE TYPE k AS ENUM ('a'); CREATE TABLE a (k k)",
        "2_a.down.sql": "DROP TABLE a",
        "10_dbmate.sql": "-- migrate:up transaction:false\nCREATE INDEX CONCURRENTLY ON a (k);\n-- migrate:down\nDROP TABLE a;",
        "11_goose.sql": "-- +goose Up\n-- +goose StatementBegin\nDO $x$ BEGIN CREATE TABLE b (); END $x$;\n"
        "-- +goose StatementEnd\n-- +goose Down\nDROP TABLE b;",
        "14_count_down.sql": "-- migrate:up\nCREATE TABLE c ()\n-- migrate:down\nDROP TABLE c",
        "15_rollback.sql": "CREATE TABLE d (); BEGIN; DROP TABLE a; ROLLBACK",
        "12_own.sql": "BEGIN; LOCK a; COMMIT; ALTER TYPE k ADD VALUE '100%'; INSERT INTO a VALUES ('100%'); VACUUM",
    }
    for name, text in files.items():
        hosted.write(f"db/{name}", text)
    (hosted.root / "db/13_windows.sql").write_bytes("CREATE TABLE é ();\r\n".encode("utf-16"))
    assert tables(hosted.configure(sql="db/*.sql").up()) == {"a", "b", "c", "d", "é"}


@pytest.mark.core
def test_plain_pg_dump_output_loads(hosted, server):
    source = server.create("source")
    query(
        source,
        r"""CREATE TABLE notes (id serial PRIMARY KEY, t text);
        INSERT INTO notes (t) VALUES (E'a;\n\\.\n''b'), (NULL), ('-- migrate:down');
        CREATE FUNCTION f() RETURNS int LANGUAGE sql BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END""",
    )
    dump = subprocess.run(
        [server.endpoint.tools / "pg_dump", source], capture_output=True, check=True
    )
    (hosted.root / "dump.sql").write_bytes(dump.stdout)
    hosted.configure(sql="dump.sql").up()
    assert server.dump("shop_test") == server.dump("source")


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("SELECT 1;\n\nSELECT 1,\n  nope;", "schema.sql, line 4"),
        ("SELECT 1;\nSELECT $a$ x;", "line 2"),
        ("\\connect postgres\nCREATE TABLE x ()", "another database"),
        ("\\set x 1", "psql -v ON_ERROR_STOP=1 -f schema.sql"),
        ("ALTER SYSTEM SET work_mem = '1MB'", "whole server"),
    ],
)
def test_an_error_in_sql_gives_the_file_and_line(hosted, script, message):
    assert message in hosted.with_sql(script).error("up")


def test_a_command_that_fails_or_does_nothing(hosted):
    said = hosted.configure(command="echo the reason; exit 3", watch="x").error("up")
    assert "status 3" in said
    assert "the reason" in said
    assert "still empty" in hosted.configure(command=["true"], watch="x").error("up")
    assert "several sources" in hosted.configure(command="true", sql="x").error("up")
