"""One Alembic history for several databases, with no config."""

import pytest

from tests.support.servers import query, tables, value

REVISION = """
from alembic import op
revision, down_revision = {name!r}, {parent!r}
def upgrade(engine_name): op.execute({up!r}.get(engine_name, "SELECT 1"))
def downgrade(engine_name): op.execute({down!r}.get(engine_name, "SELECT 1"))
"""
MODELS = """
import sqlalchemy as sa
one, two = sa.MetaData(), sa.MetaData()
sa.Table("orders", one, sa.Column("n", sa.Integer))
sa.Table("clicks", two, sa.Column("n", sa.Integer){more})
"""
APP = """
import os
from flask import Flask
from flask_migrate import Migrate
from flask_sqlalchemy import SQLAlchemy

app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = {main}
app.config["SQLALCHEMY_BINDS"] = {{"events": {events}}}
db = SQLAlchemy(app)
Migrate(app, db)

class Orders(db.Model):
    n = db.Column(db.Integer, primary_key=True)

class Clicks(db.Model):
    __bind_key__ = "events"
    n = db.Column(db.Integer, primary_key=True)
"""
FLASK_TESTS = """
import pytest
from app import Clicks, Orders, app, db

@pytest.mark.parametrize("again", range(2))
def test_both(testdb, again):
    with app.app_context():
        db.session.add_all([Orders(n=1), Clicks(n=1)])
        db.session.commit()
    assert testdb["events"].connect(autocommit=True).execute("TABLE clicks").rowcount == 1
    assert testdb.connect(autocommit=True).execute("TABLE orders").rowcount == 1
"""


def revision(project, name, parent, up, down=None):
    text = REVISION.format(name=name, parent=parent, up=up, down=down or {})
    project.write(f"migrations/versions/{name}.py", text)


def edit(project, path, old, new):
    text = (project.root / path).read_text()
    assert old in text
    project.write(path, text.replace(old, new))


@pytest.fixture
def shop(hosted, development):
    hosted.execute("alembic", "init", "-t", "multidb", "migrations")
    edit(hosted, "alembic.ini", "driver://user:pass@localhost/dbname2", f"{development}_2")
    edit(hosted, "alembic.ini", "driver://user:pass@localhost/dbname", development)
    models = "import models; target_metadata = {'engine1': models.one, 'engine2': models.two}"
    edit(hosted, "migrations/env.py", "target_metadata = {}", models)
    hosted.write("models.py", MODELS.format(more=""))
    names = {"engine1": "orders", "engine2": "clicks"}
    up = {engine: f"CREATE TABLE {name} (n int)" for engine, name in names.items()}
    revision(hosted, "r1", None, up, {e: f"DROP TABLE {name}" for e, name in names.items()})
    return hosted


def second(project, *name):
    return project.testdb("env", *name, "--json").json["TESTDB_URL_ENGINE2"]


@pytest.mark.slow
def test_each_engine_gets_a_database_and_the_guard_leads_there(shop, development, server):
    revision(shop, "r2", "r1", {"engine2": "ALTER DATABASE x SET work_mem = '7MB'"})
    shop.write("seed.sql", "INSERT INTO clicks VALUES (7)")
    shop.configure(databases={"engine2": {"after": "seed.sql"}})
    assert (tables(shop.up()), query(second(shop), "TABLE clicks")) == ({"orders"}, [(7,)])
    assert value(second(shop), "SHOW work_mem") == "7MB" != value(shop.up(), "SHOW work_mem")
    shop.write(
        "it.py",
        f"""
        import psycopg
        psycopg.connect({development!r}).execute("TABLE orders")
        psycopg.connect({development + "_2"!r}).execute("TABLE clicks")
        """,
    )
    assert "built" not in shop.testdb("run", "--", "python", "it.py").err
    shop.write("seed.sql", "INSERT INTO clicks VALUES (8)")
    assert query(second(shop), "TABLE clicks") == [(8,)]
    shop.testdb("create", "early", "--revision", "r1")
    assert value(second(shop, "early"), "TABLE alembic_version") == "r1"
    assert not [name for name in server.databases() if name.startswith("testdb_tmp_")]


@pytest.mark.slow
def test_templates_come_from_the_cache_together_or_are_built_anew(shop, server, tmp_path):
    shop.environment["TESTDB_CACHE"] = str(tmp_path / "cache")
    revision(shop, "r2", "r1", {"engine2": "SELECT pg_sleep(1.05)"})
    shop.up()
    server.empty()
    assert shop.testdb("up").err.count("restored the template from the cache") == 2
    assert tables(second(shop)) == {"clicks"}
    shop.environment["TESTDB_CACHE"] = "false"
    listed = shop.testdb("template", "list", "--json").json
    server.run("DROP DATABASE {}", next(e["database"] for e in listed if "further" in e))
    assert 'the one of "engine2" is missing' in shop.testdb("up").err
    assert tables(second(shop)) == {"clicks"}


@pytest.mark.slow
def test_drift_checks_each_and_fixes_the_right_one(shop):
    shop.git("init", "-q")
    shop.git("add", ".")
    shop.git("commit", "-qm", "Start")
    shop.write("models.py", MODELS.format(more=", sa.Column('page', sa.Text)"))
    found = shop.testdb("drift", "--json", status=1).json["findings"]
    assert [(finding["database"], finding["name"]) for finding in found] == [("engine2", "page")]
    shop.testdb("drift", "--fix", "--database", "engine2")
    query(second(shop), "SELECT page FROM clicks")
    (fix,) = (p.name.split("_")[0] for p in shop.root.glob("migrations/versions/*_*.py"))
    revision(shop, "r3", fix, {"engine2": "CREATE INDEX ON clicks (n)"})
    options = ("--base", "HEAD", "--hazards", "--roundtrip", "--json")
    found = shop.testdb("drift", *options, status=1).json["findings"]
    assert {finding["database"] for finding in found} == {"engine2"}
    assert {"hazards", "roundtrip"} <= {finding["check"] for finding in found}


@pytest.mark.slow
def test_a_template_from_the_models_has_each_engines_own(shop):
    revision(shop, "r1", None, {"engine2": "SELECT FROM a_table_from_before_the_history"})
    shop.configure(source="metadata", metadata="models:one")
    assert (tables(shop.up()), tables(events := second(shop))) == ({"orders"}, {"clicks"})
    assert value(events, "TABLE alembic_version") == "r1"
    shop.append("models.py", "three = sa.MetaData(); sa.Table('views', three)")
    own = {"engine2": {"metadata": "models:three"}}
    shop.configure(source="metadata", metadata="models:one", databases=own)
    assert (tables(shop.up()), tables(second(shop))) == ({"orders"}, {"views"})


@pytest.mark.slow
def test_each_history_may_start_from_a_dump_of_its_own(shop):
    shop.write("one.sql", "CREATE TABLE orders (n int)")
    shop.write("two.sql", "CREATE TABLE clicks ()")
    revision(shop, "r1", None, {"engine2": "ALTER TABLE clicks ADD n int"})
    shop.configure(before="one.sql", databases={"engine2": {"before": "two.sql"}})
    assert (tables(shop.up()), query(second(shop), "SELECT n FROM clicks")) == ({"orders"}, [])
    said = shop.testdb("drift", "--fix").out
    assert "`before` creates clicks, which the migrations then alter" in said
    assert "Wrote" not in said


@pytest.mark.slow
def test_engines_with_a_version_table_each_stay_one_database(shop, development):
    edit(shop, "alembic.ini", f"{development}_2", development.replace("127.0.0.1", "localhost"))
    assert "engine1 and engine2 have one URL" in shop.error("up")
    edit(shop, "alembic.ini", development.replace("127.0.0.1", "localhost"), f"{development}_2")
    token = 'upgrade_token="%s_upgrades" % name,'
    edit(shop, "migrations/env.py", token, f'{token} version_table=f"v_{{name}}",')
    assert tables(shop.up()) == {"orders", "clicks", "v_engine1", "v_engine2"}
    assert shop.names() == {"shop_test"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("main", "events"),
    [
        ("os.getenv('DATABASE_URL', 'sqlite:///shop.db')", "'sqlite:///events.db'"),
        (
            "os.getenv('DATABASE_URL', 'sqlite:///shop')",
            "app.config['SQLALCHEMY_DATABASE_URI'] + '_events'",
        ),
    ],
    ids=["written down", "derived"],
)
def test_flasks_binds_get_a_database_each(hosted, main, events):
    hosted.write("app.py", APP.format(main=main, events=events))
    hosted.execute("flask", "db", "init", "--multidb")
    up = {
        "": "CREATE TABLE orders (n serial PRIMARY KEY)",
        "events": "CREATE TABLE clicks (n serial PRIMARY KEY)",
    }
    revision(hosted, "r1", None, up)
    hosted.write("test_it.py", FLASK_TESTS)
    checked = hosted.testdb("drift")
    assert "No drift" in checked.out
    assert "warning" not in checked.err
    assert tables(hosted.up()) == {"orders"}
    assert "2 passed" in hosted.pytest().out
    assert not list(hosted.root.rglob("*.db"))
