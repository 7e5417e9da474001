"""Each piece of advice is tested by following it."""

import re
import textwrap

import pytest

from tests.support.installs import install
from tests.support.projects import FROM_VARIABLE
from tests.support.servers import query, tables, value


def follow(project):
    """Add the lines that the error shows to the file that it names."""
    where, lines = re.search(r"(?s)Add to (\S+):\n(.*)", project.error("up")).groups()
    project.append(where, textwrap.dedent(lines))
    return project.up()


@pytest.mark.slow
def test_required_settings_get_values_that_fit_their_types(hosted):
    hosted.with_alembic(connect=f"import conf\n{FROM_VARIABLE}")
    hosted.write(".env.example", "REGION=north\nHOOK=https://hooks.example.com/x")
    hosted.write(
        "conf.py",
        """
        import enum, typing, pydantic, pydantic_settings as ps
        class Mode(enum.Enum): a = "fast"
        class Mail(pydantic.BaseModel): port: int
        class Conf(ps.BaseSettings):
            model_config = dict(env_nested_delimiter="__")
            live: bool
            mode: Mode
            stage: typing.Literal["dev", "prod"]
            secret: str = pydantic.Field(min_length=32)
            hook: pydantic.HttpUrl
            hosts: list[str]
            region: str
            mail: Mail
        conf = Conf()
        assert (conf.region, conf.hook.host) == ("north", "localhost")
        """,
    )
    assert tables(follow(hosted)) == {"orders"}


def test_an_extension_that_nothing_created(hosted):
    hosted.write("migrations/1_a.sql", "CREATE TABLE orders (email citext)")
    assert tables(follow(hosted)) == {"orders"}


def test_what_supabase_provides(hosted):
    hosted.write(
        "supabase/migrations/20240101000000_a.sql",
        """
        CREATE TABLE notes (owner uuid REFERENCES auth.users);
        ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON notes TO authenticated USING (owner = auth.uid());
        ALTER PUBLICATION supabase_realtime ADD TABLE notes;
        """,
    )
    url = follow(hosted)
    query(url, "INSERT INTO auth.users DEFAULT VALUES; INSERT INTO notes SELECT id FROM auth.users")
    assert value(f"{url}?options=-crole%3Dauthenticated", "SELECT count(*) FROM notes") == 0


def test_a_placeholder_of_flyways(hosted):
    hosted.write(
        "sql/V1__a.sql", "CREATE TABLE a AS SELECT '${tenant}', '${flyway:defaultSchema}' AS s"
    )
    assert query(follow(hosted), "TABLE a") == [("only-for-tests", "public")]


def test_a_schema_that_the_platform_provides_and_pg_cron(hosted):
    hosted.write("migrations/1_a.sql", "CREATE TABLE vault.orders ()")
    assert 'before = ["platform.sql"]' in hosted.error("up")
    hosted.configure(before=["platform.sql"]).write("platform.sql", "CREATE SCHEMA vault")
    hosted.write("migrations/2_b.sql", "CREATE EXTENSION pg_cron")
    condition = hosted.error("up").splitlines()[-1].replace("...", "CREATE EXTENSION pg_cron;")
    hosted.write("migrations/2_b.sql", f"DO $$ BEGIN {condition} END $$")
    assert tables(hosted.up()) == {"orders"}


@pytest.mark.slow
def test_a_failure_before_any_migration_names_its_root_and_a_way_out(hosted):
    handlers = "{'version': 1, 'handlers': {'h': {'class': 'absent.Handler'}}}"
    hosted.with_alembic(connect=f"import logging.config; logging.config.dictConfig({handlers})")
    assert "No module named 'absent'" in hosted.error("up")
    said = hosted.with_alembic(connect="context.config.only_the_apps").error("up")
    assert "command = " in said
    assert "Correct it" not in said
    assert "the last one failed" in hosted.testdb("doctor").out


def test_another_version_is_mentioned_once(hosted):
    hosted.with_sql(version=99)
    said = [hosted.testdb("up").err, hosted.testdb("up").err, hosted.testdb("doctor").out]
    assert ["but this server is" in each for each in said] == [True, False, True]


@pytest.mark.slow
def test_sqlalchemy_1_3_migrates_compares_builds_the_models_and_seeds(hosted):
    install(hosted.root / ".venv", "sqlalchemy==1.3.24", "alembic==1.14.1", "psycopg2-binary")
    hosted.with_alembic().write("migrations/versions/r1.py", REVISION)
    assert tables(hosted.up()) == {"orders"}
    report = hosted.testdb("drift", "--alembic", status=1).out
    assert "note is missing from the migrations" in report
    assert "Alembic would add column note" in report
    hosted.write("seed.py", "def load(session): session.execute('CREATE TABLE seeded ()')")
    hosted.configure(source="metadata", metadata="models:metadata", after="seed:load")
    assert tables(hosted.up()) == {"orders", "seeded"}


REVISION = """
    from alembic import op
    revision, down_revision = "r1", None
    def upgrade(): op.execute("CREATE TABLE orders (id serial PRIMARY KEY)")
"""


@pytest.mark.slow
def test_a_server_that_is_too_old_for_the_project_gets_the_line_for_a_newer_one(hosted):
    hosted.with_alembic(connect="raise RuntimeError('PostgreSQL 42 or later is required')")
    assert "version = 42" in hosted.error("up")
