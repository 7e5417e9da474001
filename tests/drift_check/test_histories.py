"""`--base`, `--roundtrip` and `--against` on histories as teams have them."""

import pytest

from testdb.sources.alembic import revision_code
from tests.support import need
from tests.support.projects import FROM_VARIABLE, INI, MODELS, ORDERS

MERGED = '''
"""Add a column."""
import os, sqlalchemy as sa
from alembic import op
revision = 'r2'
down_revision = 'r1'
WIDTH = 5
def column():
    return sa.Column('code', sa.String(WIDTH))
def upgrade():
    op.add_column('orders', column())
def downgrade():
    pass
'''
ADDS, DROPS = "ALTER TABLE orders ADD total int", "ALTER TABLE orders DROP total"
WITH_TOTAL = "orders.append_column(sa.Column('total', sa.Integer))"


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("'", '"', False),
        ("import os, ", "import ", False),
        ("Add a column.", "Add the code.", False),
        ("upgrade():", "upgrade() -> None:  # typed", False),
        ("revision = 'r2'", "revision: str = 'r2'", False),
        ("    pass", "    op.drop_column('orders', 'code')", False),
        ("WIDTH = 5", "WIDTH = 6", True),
        ("'code'", "'kode'", True),
        ("'orders'", "'carts'", True),
        ("sqlalchemy as sa", "ours as sa", True),
    ],
)
def test_an_edit_counts_if_it_changes_what_upgrade_does(old, new, counts):
    before, after = (
        revision_code.parse("r2.py", text.encode())["r2"].code
        for text in (MERGED, MERGED.replace(old, new))
    )
    assert (before != after) == counts


def repository(project):
    """All that a check could disturb."""
    inside = (path for path in (project.root / ".git").rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in inside}


@pytest.mark.slow
def test_the_base_is_built_by_its_own_code_once_and_git_is_left_alone(hosted, merge):
    models = "import sqlalchemy as sa\nmetadata = sa.MetaData()\nSTATES = {}\n"
    models += "sa.Table('t', metadata, sa.Column('s', sa.Enum(*STATES, name='state')))"
    hosted.with_alembic(models=models.format(["new"]))
    code = "op.create_table('t', sa.Column('s', sa.Enum(*STATES, name='state')))"
    top = "import sqlalchemy as sa\nfrom models import STATES"
    hosted.revision("r1", code=code, top=top, after=None)
    merge()
    hosted.write("models.py", models.format(["new", "paid"]))
    hosted.testdb("drift")
    before = repository(hosted)
    first = hosted.testdb("drift", "--base", "main", status=1)
    assert "paid" in first.out
    assert "once main is upgraded" in first.out
    assert repository(hosted) == before
    hosted.revision("r2", "ALTER TYPE state ADD VALUE IF NOT EXISTS 'paid'")
    second = hosted.testdb("drift", "--base", "main")
    assert "built" in first.err
    assert "built" not in second.err


@pytest.mark.slow
def test_a_history_that_cannot_start_from_empty_begins_at_the_models_of_the_base(hosted, merge):
    hosted.with_alembic("ALTER TABLE orders ADD note text").configure(source="metadata")
    merge()
    hosted.append("models.py", WITH_TOTAL)
    assert "total" in hosted.testdb("drift", "--base", "main", status=1).out
    hosted.revision("r2", ADDS, undo=[DROPS])
    report = hosted.testdb("drift", "--base", "main", "--roundtrip").out
    assert "Not checked: the merged revisions" in report


@pytest.mark.slow
def test_accepting_one_edit_does_not_hide_the_next(hosted, merge):
    hosted.with_alembic()
    merge()
    hosted.revision("r1", ORDERS, "SELECT 1", after=None)
    hosted.testdb("drift", "--base", "main", "--accept")
    hosted.testdb("drift", "--base", "main")
    hosted.revision("r1", ORDERS, "SELECT 2", after=None)
    assert "has been edited" in hosted.testdb("drift", "--base", "main", status=1).out


@pytest.mark.slow
def test_a_shallow_clone_does_not_call_a_newer_revision_deleted(hosted, merge):
    hosted.with_alembic()
    merge()
    hosted.git("branch", "work")
    hosted.revision("r2", "SELECT 1")
    merge()
    origin = hosted.root.as_uri()
    hosted.git("clone", "-q", "--depth=1", "--no-single-branch", "-b", "work", origin, "../shallow")
    report = hosted.testdb("drift", "--base", "origin/main", cwd="../shallow").out
    assert "too shallow" in report
    assert "deleted" not in report


@pytest.mark.slow
def test_the_round_trip_goes_on_to_the_end_and_runs_no_revision_many_times(hosted):
    hosted.with_alembic(models="metadata = None")
    for name in ("r2", "r3", "r4", "r5"):
        undo = [f"DROP TABLE {name}" if name == "r4" else "SELECT 1 / 0"]
        code = "open('ran', 'a').write(revision + ' ')"
        hosted.revision(name, f"CREATE TABLE {name} ()", undo=undo, code=code)
    report = hosted.testdb("drift", "--roundtrip", "--json", status=1).json
    assert [finding["revision"] for finding in report["findings"]] == ["r2", "r3", "r5"]
    assert not report["skipped"]
    assert (hosted.root / "ran").read_text().count("r2") == 3


ASYNC_ENV_PY = """
    import asyncio
    from alembic import context
    from sqlalchemy.ext.asyncio import create_async_engine

    def migrate(connection):
        context.configure(connection=connection)
        with context.begin_transaction():
            context.run_migrations()

    async def main():
        async with create_async_engine("postgresql+{}:///shop").connect() as connection:
            await connection.run_sync(migrate)

    asyncio.run(main())
"""


@pytest.mark.slow
@pytest.mark.parametrize("async_driver", [None, "asyncpg", "psycopg"])
def test_the_sessions_that_env_py_leaves_open_do_not_pile_up(hosted, async_driver):
    hosted.with_alembic(models="metadata = None")
    if async_driver:
        hosted.write("migrations/env.py", ASYNC_ENV_PY.format(async_driver))
    count = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()"
    code = f"print(op.get_bind().exec_driver_sql({count!r}).scalar(), file=open('sessions', 'a'))"
    for number in range(2, 17):
        hosted.revision(f"r{number}", code=code)
    hosted.testdb("drift", "--roundtrip")
    assert max(map(int, (hosted.root / "sessions").read_text().split())) < 16


WHAT_A_SESSION_KEEPS = """
    bind = op.get_bind()
    state = "SELECT current_setting('my.own', true), current_setting('timezone'), pg_backend_pid()"
    print(*bind.exec_driver_sql(state).one(), file=open("states", "a"))
    for _ in range(8):  # often enough for psycopg to prepare it
        bind.exec_driver_sql("SELECT 1")
    bind.exec_driver_sql("CREATE TEMP TABLE mine (); PREPARE mine AS SELECT 1; SET timezone = 'Asia/Tokyo'")
"""


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["NullPool", "QueuePool"])
def test_no_step_sees_what_another_did_in_its_session(hosted, pool):
    connect = f'engine = sa.create_engine("postgresql+psycopg:///shop", poolclass=sa.{pool})'
    hosted.with_alembic(connect=connect, models="metadata = None")
    hosted.revision("r2", code=WHAT_A_SESSION_KEEPS)
    hosted.revision("r3", "SET my.own = 'x'")
    hosted.revision("r4", code=WHAT_A_SESSION_KEEPS.replace("mine", "other"))
    hosted.testdb("drift", "--roundtrip")
    stepped = [line.split() for line in (hosted.root / "states").read_text().splitlines()][2:]
    assert [state[:2] for state in stepped] == [["None", "UTC"]] * 4


@pytest.mark.slow
def test_a_step_starts_with_the_settings_that_an_earlier_one_gave_the_database(hosted):
    hosted.with_alembic(models="metadata = None")
    alter = "format('ALTER DATABASE %I SET timezone = 3', current_database())"
    hosted.revision("r2", f"DO $$ BEGIN EXECUTE {alter}; END $$")
    hosted.revision("r3", undo=["SELECT 1 / (current_setting('timezone') <> 'UTC')::int"])
    hosted.testdb("drift", "--roundtrip")


@pytest.mark.slow
def test_no_revision_is_blamed_for_env_py_or_for_a_sequence_that_was_there(hosted):
    start_up = "with engine.begin() as c: c.exec_driver_sql('CREATE SCHEMA IF NOT EXISTS app')"
    hosted.with_alembic(connect=f"{FROM_VARIABLE}\n{start_up}", models="metadata = None")
    hosted.revision("r2", "CREATE SEQUENCE numbers", undo=["DROP SEQUENCE numbers"])
    hosted.revision(
        "r3",
        "ALTER TABLE orders ADD n bigint DEFAULT nextval('numbers')",
        undo=["ALTER TABLE orders DROP n"],
    )
    hosted.testdb("drift", "--roundtrip", "--strict")


@pytest.fixture
def behind(hosted, server):
    """The URL of a database that has the first of two revisions."""
    server.run("CREATE DATABASE staging")
    url = server.url("staging")
    hosted.with_alembic(options=", include_object=lambda thing, name, *_: name != 'jobs'")
    variables = {"DATABASE_URL": url.replace("postgresql:", "postgresql+psycopg:")}
    hosted.execute("alembic", "upgrade", "head", env=variables)
    hosted.revision("r2", ADDS)
    hosted.write("models.py", MODELS)
    hosted.append("models.py", WITH_TOTAL)
    return url


@pytest.mark.slow
def test_a_live_database_is_compared_at_its_revision_through_the_filters(hosted, behind):
    hosted.execute("psql", behind, "-c", "CREATE TABLE jobs ()")
    assert "1 revision pending: r2" in hosted.testdb("drift", "--against", behind).out
    hosted.execute("psql", behind, "-c", "CREATE INDEX by_hand ON orders (note)")
    assert "by_hand" in hosted.testdb("drift", "--against", behind, status=1).out


@pytest.mark.slow
def test_a_dump_is_loaded_into_a_scratch_database_only(hosted, server, behind):
    hosted.execute("psql", behind, "-c", ADDS)
    hosted.execute(
        need("pg_dump"), "--schema-only", "--create", "--clean", "-f", "live.sql", behind
    )
    hosted.execute("psql", behind, "-c", "INSERT INTO orders DEFAULT VALUES")
    assert "match the dump" in hosted.testdb("drift", "--against", "live.sql").out
    assert hosted.execute("psql", behind, "-Atc", "SELECT count(*) FROM orders").line == "1"
    assert server.databases() == {"staging"}


@pytest.mark.slow
def test_revisions_are_loaded_inside_env_py_as_alembic_loads_them(hosted):
    top = "op.execute('CREATE SEQUENCE IF NOT EXISTS numbers')"
    hosted.with_alembic().revision("r2", "SELECT nextval('numbers')", top=top)
    hosted.testdb("drift", "--roundtrip", "--ignore", "numbers")


@pytest.mark.slow
def test_a_revision_that_has_moved_is_still_merged(hosted, merge):
    hosted.with_alembic()
    merge()
    hosted.git("mv", "migrations", "db")
    hosted.write("alembic.ini", INI.replace("migrations", "db"))
    hosted.revision("r1", ORDERS, "SELECT 1", after=None, folder="db/versions")
    assert "has been edited" in hosted.testdb("drift", "--base", "main", status=1).out


@pytest.mark.slow
def test_a_revision_with_no_downgrade_is_a_finding(hosted):
    file = hosted.with_alembic().revision("r2")
    file.write_text(file.read_text().partition("def downgrade")[0])
    (finding,) = hosted.testdb("drift", "--roundtrip", "--json", status=1).json["findings"]
    assert (finding["revision"], finding["file"]) == ("r2", "migrations/versions/r2.py")
