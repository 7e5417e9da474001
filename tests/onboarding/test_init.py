import codecs
import json
import shutil
import tomllib

import pytest

from tests.guard.test_builds import without_testdb
from tests.support import need
from tests.support.projects import MODELS
from tests.support.servers import tables


@pytest.mark.slow
def test_init_finds_models_and_variables_and_keeps_the_rest_of_the_file(hosted):
    original = codecs.BOM_UTF8 + b'# ours\r\n[project]\r\nname   = "shop"  # keep'
    (hosted.root / "pyproject.toml").write_bytes(original)
    hosted.write(
        "app/db.py",
        """
        import os, sqlalchemy.orm
        HOST, SECRET, DEBUG = os.getenv("DB_HOST"), os.environ["SECRET"], os.getenv("DEBUG")
        Base = sqlalchemy.orm.declarative_base()
        """,
    )
    hosted.write(
        "app/models/orders.py",
        MODELS.replace(
            "metadata = sa.MetaData()", "from app.db import Base; metadata = Base.metadata"
        ),
    )
    hosted.write("tests/conftest.py", "import os\nos.getenv('CI_PG_URL'), os.environ['BROWSER']")
    proposed = hosted.testdb("init", "--dry-run").out
    assert (hosted.root / "pyproject.toml").read_bytes() == original
    assert tomllib.loads(proposed)["tool"]["testdb"] == {
        "metadata": "app.db:Base",
        "imports": ["app.models"],
        "env": {"DB_HOST": "{host}", "SECRET": "only-for-tests", "CI_PG_URL": "{url}"},
    }
    hosted.testdb("init")
    written = (hosted.root / "pyproject.toml").read_bytes()
    assert written.startswith(original + b"\r\n\r\n[tool.testdb]\r\n")
    assert tables(hosted.up()) == {"orders"}
    assert "left as it is" in hosted.testdb("init").err
    assert (hosted.root / "pyproject.toml").read_bytes() == written


@pytest.mark.slow
def test_an_ordinary_project_gets_an_empty_table_and_sql_gets_a_pattern(hosted, make_project):
    assert hosted.with_alembic().testdb("init", "--dry-run").out == "[tool.testdb]\n"
    other = make_project("ledger")
    (other.root / "pyproject.toml").unlink()
    assert "found nothing" in other.error("init")
    other.write("db/migrations/1.sql", "CREATE TABLE")
    other.write("Cargo.toml", "")
    assert "nothing was written" in other.error("init")
    assert not (other.root / "testdb.toml").exists()
    other.write("db/migrations/1.sql", "CREATE TABLE a ()")
    assert "testdb run -- cargo test" in other.testdb("init").err
    assert not other.testdb("status", "--json").json["running"]
    assert (other.root / "testdb.toml").read_text() == 'sql = ["db/migrations/*.sql"]\n'


def test_doctor_shows_choices_and_faults_and_starts_nothing(project):
    checks = {check["subject"]: check for check in project.testdb("doctor", "--json").json}
    assert checks["source"]["summary"] == "Alembic (alembic.ini)"
    assert "found PostgreSQL" in checks["server"]["details"][0]
    assert not project.testdb("status", "--json").json["running"]
    project.execute("python", "-m", "venv", "--without-pip", ".venv")
    assert "lacks sqlalchemy, alembic" in project.testdb("doctor", status=2).out
    assert 'Did you mean "server"' in project.configure(sever="x").testdb("doctor", status=2).out


CONF = """
    import os
    open(os.getenv("GEOIP_DATABASE_NAME", "cities.mmdb")).close()
    BACKUPS = os.getenv("DB_BACKUP_URL", "s3://backups")
    OWNER = os.environ["OWNER"] if "OWNER" in os.environ else None
    WORKERS = int(os.environ["POOL"])
    if os.getenv("SHOP_DB_ENGINE", "sqlite") == "postgres":
        URL = {}
    else:
        URL = "sqlite:///dev.db"
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ('os.getenv("PG_URL_OVERRIDE")', {"PG_URL_OVERRIDE": "{url}"}),
        pytest.param(
            """f'postgresql://{os.getenv("SQL_HOST", "db")}:{os.getenv("SQL_PORT", 1)}/{os.getenv("SQL_NAME", "x")}'""",
            {"SQL_HOST": "{host}", "SQL_PORT": "{port}", "SQL_NAME": "{database}"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_init_writes_the_variables_that_really_lead_to_the_connection(hosted, url, expected):
    hosted.with_alembic(connect="import conf\nengine = sa.create_engine(conf.URL)")
    hosted.write("conf.py", CONF.format(url))
    hosted.write("cities.mmdb", "")
    hosted.testdb("init")
    config = tomllib.loads((hosted.root / "pyproject.toml").read_text())["tool"]["testdb"]
    assert config == {"env": {"POOL": "1", "SHOP_DB_ENGINE": "postgres", **expected}}
    assert "own settings lead" not in hosted.testdb("env").err


@pytest.mark.slow
def test_init_leaves_alone_what_a_dotenv_further_up_has(make_project, server):
    api = make_project("api", "repo/api").with_alembic()
    api.environment["TESTDB_SERVER"] = server.url()
    api.write("../.env", "OWNER=grace")
    api.write("../.git/HEAD", "")
    api.write("conf.py", "import os\nOWNER, KEY = os.environ['OWNER'], os.environ['KEY']")
    assert api.testdb("init", "--dry-run").out == '[tool.testdb.env]\nKEY = "only-for-tests"\n'


@pytest.mark.slow
def test_the_command_for_knex_migrates_the_test_database_and_not_the_knexfiles(hosted, development):
    hosted.write("package.json", '{"name": "shop"}')
    hosted.execute(need("npm"), "install", "--no-audit", "--no-fund", "knex@3.1.0", "pg@8.16.3")
    settings = {"development": {"client": "pg", "connection": development}}
    hosted.write("knexfile.js", f"module.exports = {json.dumps(settings)}")
    hosted.write(
        "migrations/1_a.js", "exports.up = exports.down = (k) => k.raw('CREATE TABLE a ()')"
    )
    assert "testdb init" in hosted.error("up")
    assert "has not been run" in hosted.testdb("init").err
    assert "a" in tables(hosted.up())


def test_doctor_sees_an_extension_that_the_server_lacks(bare):
    bare.write("migrations/1_a.sql", "CREATE EXTENSION IF NOT EXISTS nowhere;")
    assert "the server lacks nowhere" in bare.testdb("doctor", status=2).out


@pytest.mark.slow
@pytest.mark.parametrize("installed", [True, False])
def test_init_ends_with_a_command_that_finds_the_database(hosted, installed):
    hosted.write("models.py", MODELS)
    hosted.write("pyproject.toml", "[project]\nname = 'shop'\n")
    if not installed:
        without_testdb(hosted)
    expected = "testdb up && pytest" if installed else "testdb run -- pytest"
    assert f"next: {expected}" in hosted.testdb("init").err


@pytest.mark.slow
def test_init_takes_the_models_where_the_history_expects_its_schema_to_be_there(hosted):
    path = "?options=-csearch_path%3Dcore"
    connect = f"import os, sqlalchemy as sa\nengine = sa.create_engine(os.environ['DATABASE_URL'] + {path!r})"
    hosted.with_alembic(
        connect=connect, models=MODELS.replace("MetaData()", "MetaData(schema='core')")
    )
    hosted.testdb("init")
    assert "orders" in tables(hosted.up())


@pytest.mark.slow
def test_init_takes_the_models_where_the_history_cannot_start_from_empty(hosted):
    hosted.with_alembic("ALTER TABLE orders ADD note text")
    result = hosted.testdb("init")
    assert "do not run on an empty database" in result.err
    assert 'source = "metadata"' in (hosted.root / "pyproject.toml").read_text()
    assert "orders" in tables(hosted.up())


@pytest.mark.slow
def test_init_tries_the_lines_that_an_error_offers_and_writes_the_one_that_works(hosted):
    hosted.with_alembic()
    (hosted.root / "alembic.ini").unlink()
    for name in ("old", "new"):
        hosted.write(f"{name}/alembic.ini", "[alembic]\nscript_location = %(here)s/migrations\n")
        shutil.copytree(hosted.root / "migrations", hosted.root / name / "migrations")
    shutil.rmtree(hosted.root / "migrations")
    assert 'alembic = "new/alembic.ini"' in hosted.error("init")  # both work, so it is a choice
    hosted.write("old/migrations/env.py", "import gone")
    assert 'alembic = "new/alembic.ini"' in hosted.testdb("init", "--dry-run").out


@pytest.mark.slow
def test_init_has_the_server_load_a_library_that_a_migration_needs(bare):
    bare.write("migrations/1.sql", "CREATE EXTENSION pg_stat_statements; TABLE pg_stat_statements")
    written = tomllib.loads(bare.testdb("init", "--dry-run").out)["tool"]["testdb"]
    assert written["postgres"] == {"shared_preload_libraries": "pg_stat_statements"}
