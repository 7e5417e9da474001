"""`drift --hazards`: what new migrations would do to a database with rows and traffic."""

import textwrap

import pytest

from tests.drift_check.hazard_cases import ADD, ALTER, EXACTLY, HAZARDS, SAFE, SCHEMA

CASES = {
    **{
        f"{kind}: {name}": (EXACTLY.get(name, [kind]), sql)
        for kind in HAZARDS
        for name, sql in HAZARDS[kind].items()
    },
    **{f"safe: {name}": ([], sql) for name, sql in SAFE.items()},
}
INDEX = "op.create_index('members_age', 'members', ['age'])"


def hazards(project, *more):
    result = project.testdb("drift", "--base", "main", "--hazards", "--json", *more, status=None)
    assert result.out, result.err
    assert not result.json["skipped"], result.out
    found = [f for f in result.json["findings"] if f["severity"] == "drift"]
    assert {finding["check"] for finding in found} <= {"hazards"}, result.out
    assert result.status == (1 if found else 0)
    return found


@pytest.fixture
def scripts(hosted, merge):
    hosted.write("migrations/1.sql", ";\n".join(SCHEMA))
    merge()
    return hosted


@pytest.fixture
def revisions(hosted, merge):
    """It has no models, so that hazards are all there is to find."""
    hosted.with_alembic(*SCHEMA, models="metadata = None")
    merge()
    return hosted


@pytest.mark.slow
@pytest.mark.parametrize(("kinds", "statements"), CASES.values(), ids=CASES)
def test_each_hazard_is_seen_and_no_safe_look_alike(scripts, kinds, statements):
    scripts.write("migrations/2.sql", ";\n".join(statements))
    found = hazards(scripts)
    assert sorted(finding["hazard"] for finding in found) == kinds, [f["message"] for f in found]


@pytest.mark.slow
@pytest.mark.core
def test_a_finding_has_the_place_the_statement_the_lock_and_the_safe_way(revisions):
    file = revisions.revision("r2", code=f"pass\n{INDEX}")
    (finding,) = hazards(revisions)
    assert (finding["hazard"], finding["table"]) == ("blocks", "members")
    assert finding["file"] == "migrations/versions/r2.py"
    assert INDEX in file.read_text().splitlines()[finding["line"] - 1]
    assert finding["statement"] == "CREATE INDEX members_age ON members (age)"
    assert finding["lock"] == "SHARE on members, which stops its writes"
    assert "postgresql_concurrently=True" in finding["advice"]
    for format in ("text", "markdown", "github"):
        arguments = ("drift", "--base", "main", "--hazards", "--format", format)
        assert "postgresql_concurrently" in revisions.testdb(*arguments, status=1).out
    revisions.testdb("drift", "--base", "main")


WITH_A_SAFE_WAY = {
    "index": ["CREATE UNIQUE INDEX members_email ON members (email, age)"],
    "expression index": ["CREATE INDEX ON members (lower(email)) WHERE age > 17"],
    "commented index": ["CREATE /* it's */ INDEX ON members (age) -- small\nWHERE role <> 'a  b'"],
    "reindex": ["REINDEX INDEX logs_at"],
    "refresh": ["REFRESH MATERIALIZED VIEW slugs"],
    "unique": ["ALTER TABLE members ADD UNIQUE (email)"],
    "check": ["ALTER TABLE members ADD CHECK (age < 200)"],
    "key": ["ALTER TABLE logs ADD CONSTRAINT fk FOREIGN KEY(member_id) REFERENCES members (id)"],
    "not null": [f"{ALTER} age SET NOT NULL"],
    "backfill": [f"{ADD} nick text", "UPDATE members SET nick = email"],
    "type": [f"{ALTER} bio TYPE jsonb USING bio::jsonb"],
    "required column": [f"{ADD} nick varchar(9) NOT NULL"],
    "volatile default": [f"{ADD} token uuid DEFAULT gen_random_uuid() NOT NULL"],
    "rename": ["ALTER TABLE logs RENAME TO events"],
}


@pytest.mark.slow
@pytest.mark.parametrize("statements", WITH_A_SAFE_WAY.values(), ids=WITH_A_SAFE_WAY)
def test_the_safe_way_passes_as_a_revision(revisions, statements):
    revisions.revision("r2", *statements)
    code = textwrap.dedent(hazards(revisions)[0]["advice"].partition("\n")[2])
    assert "op." in code
    revisions.revision("r2", *statements[:-1], code=code, after="r1")
    assert not hazards(revisions)


@pytest.mark.slow
@pytest.mark.parametrize("statements", WITH_A_SAFE_WAY.values(), ids=WITH_A_SAFE_WAY)
def test_the_safe_way_passes_as_a_script(scripts, statements):
    scripts.write("migrations/2.sql", ";\n".join(statements))
    code = hazards(scripts)[0]["advice"].partition("\n")[2]
    assert "accept" not in code
    scripts.write("migrations/2.sql", ";\n".join([*statements[:-1], code]))
    assert not hazards(scripts)


@pytest.mark.slow
def test_a_lock_lasts_as_long_as_env_py_keeps_its_transaction(revisions):
    revisions.revision("r2", f"{ADD} nick text")
    revisions.revision("r3", "UPDATE members SET nick = email")
    (finding,) = hazards(revisions)
    assert (finding["revision"], finding["hazard"]) == ("r3", "blocks")
    assert "reads and writes" in finding["lock"]
    env_py = revisions.root / "migrations/env.py"
    options = "=metadata, transaction_per_migration=True"
    env_py.write_text(env_py.read_text().replace("=metadata", options))
    assert not hazards(revisions)


def test_a_comment_accepts_one_hazard_if_it_gives_a_reason(scripts):
    index, drop = "CREATE INDEX ON members (age);", "ALTER TABLE members DROP COLUMN bio;"
    for comment, left in {
        "accept blocks because it is small": ["loses_data"],
        "accept blocks": ["blocks", "loses_data"],
        "accept blocks because ...": ["blocks", "loses_data"],
        "accept loses_data because it is unused": ["blocks", "loses_data"],
    }.items():
        scripts.write("migrations/2.sql", f"-- testdb: {comment}\n{index}\n{drop}")
        assert [finding["hazard"] for finding in hazards(scripts)] == left
    assert not hazards(scripts, "--ignore", "members")


def test_a_table_that_cannot_be_filled_is_named(hosted, merge):
    hosted.write("migrations/1.sql", "CREATE TABLE odd (n int NOT NULL CHECK (n % 977 = 976 / 2))")
    merge()
    hosted.write("migrations/2.sql", "ALTER TABLE odd ADD COLUMN note text")
    assert "could not be filled: odd" in hosted.testdb("drift", "--base", "main", "--hazards").out


def test_it_needs_a_base(scripts):
    assert "--base origin/main" in scripts.error("drift", "--hazards")


ASYNC_ENV_PY = """
    import asyncio, os
    from alembic import context
    from sqlalchemy import make_url
    from sqlalchemy.ext.asyncio import create_async_engine

    def migrate(connection):
        context.configure(connection=connection)
        with context.begin_transaction():
            context.run_migrations()

    async def main():
        url = make_url(os.environ["DATABASE_URL"]).set(drivername="postgresql+asyncpg")
        engine = create_async_engine(url)
        async with engine.connect() as connection:
            await connection.run_sync(migrate)
        await engine.dispose()

    asyncio.run(main())
"""


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["psycopg2", "pg8000", "asyncpg"])
def test_every_driver_is_watched(hosted, merge, driver):
    url = f'sa.make_url(os.environ["DATABASE_URL"]).set(drivername="postgresql+{driver}")'
    hosted.with_alembic(
        *SCHEMA, models="metadata = None", connect=f"engine = sa.create_engine({url})"
    )
    if driver == "asyncpg":
        hosted.write("migrations/env.py", ASYNC_ENV_PY)
    merge()
    code = f"""
        with op.get_context().autocommit_block():
            {INDEX}
        op.execute("{ALTER} rate TYPE integer")
        op.execute("{ADD} nick text NOT NULL")
    """
    hosted.revision("r2", code=code)
    kinds = {finding["hazard"] for finding in hazards(hosted)}
    assert kinds == {"blocks", "rewrites", "loses_data", "fails_on_rows", "breaks_running_code"}


@pytest.mark.slow
def test_a_revision_whose_python_fails_on_rows_does_not_pass(revisions):
    code = """
        for (bio,) in op.get_bind().exec_driver_sql("SELECT bio FROM members"):
            bio["name"]
        op.drop_table("logs")
    """
    revisions.revision("r2", code=code)
    found = [(finding["hazard"], finding["table"]) for finding in hazards(revisions)]
    assert found == [("fails_on_rows", "members"), ("loses_data", "logs")]


@pytest.mark.slow
def test_python_that_deletes_only_duplicates_is_a_loss(revisions):
    code = """
        twice = "SELECT max(id) FROM members GROUP BY email HAVING count(*) > 1"
        while found := op.get_bind().exec_driver_sql(twice).scalar():
            op.execute(f"DELETE FROM members WHERE id = {found}")
        with op.get_context().autocommit_block():
            op.execute("CREATE UNIQUE INDEX CONCURRENTLY ON members (email)")
    """
    revisions.revision("r2", code=code)
    (finding,) = hazards(revisions)
    assert (finding["hazard"], finding["statement"][:6]) == ("loses_data", "DELETE")


@pytest.mark.slow
def test_a_files_own_transaction_is_not_ended_for_a_concurrent_index(scripts):
    scripts.write("migrations/2.sql", "BEGIN; CREATE INDEX CONCURRENTLY ON logs (line); COMMIT")
    assert "transaction block" in scripts.testdb("drift", "--base", "main", status=1).out


SHAPES = """
    CREATE DOMAIN big AS int CHECK (VALUE > 500); CREATE DOMAIN bigger AS big;
    CREATE TABLE bare ();
    CREATE TABLE "100% odd" (g int PRIMARY KEY, "a""b%s" bigger NOT NULL, at point NOT NULL);
    CREATE TABLE child (g int NOT NULL REFERENCES "100% odd") INHERITS (bare);
    CREATE RULE echo AS ON INSERT TO child DO ALSO NOTIFY child;
    CREATE TABLE days (day date NOT NULL, size int NOT NULL) PARTITION BY RANGE (day);
    CREATE TABLE may (size int NOT NULL CHECK (size > 1000), day date NOT NULL);
    ALTER TABLE days ATTACH PARTITION may FOR VALUES FROM ('2031-05-01') TO ('2031-06-01');
    CREATE TABLE unpartitioned (n int) PARTITION BY LIST (n)
"""


@pytest.mark.slow
@pytest.mark.core
def test_tables_of_every_shape_are_filled_and_partitions_go_by_their_table(hosted, merge):
    hosted.write("migrations/1.sql", SHAPES)
    merge()
    hosted.write("migrations/2.sql", "CREATE INDEX ON days (size)")
    report = hosted.testdb("drift", "--base", "main", "--hazards", status=1).out
    assert "could not be filled: unpartitioned." in report
    assert "blocks: days" in report
