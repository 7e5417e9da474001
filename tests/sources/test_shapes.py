"""The shapes that Alembic projects come in, each with no edit to env.py."""

import codecs
import shutil
import sys

import pytest

from tests.support.projects import ENV_PY, FROM_VARIABLE, INI, MODELS, ORDERS
from tests.support.servers import tables, value

PLAIN_ENV = ENV_PY.format(connect=FROM_VARIABLE, options="")
FROM_INI = """
    from logging.config import fileConfig
    fileConfig(context.config.config_file_name)
    context.config.set_main_option("sqlalchemy.url", os.environ["DATABASE_URL"])
    engine = sa.engine_from_config(context.config.get_section(context.config.config_ini_section))
"""


@pytest.mark.slow
def test_a_backend_folder_with_a_src_layout_and_settings_in_pieces(hosted):
    hosted.write("backend/alembic.ini", "[alembic]\nscript_location = shop:migrations")
    hosted.write(
        "backend/src/shop/__init__.py", "print('noise'); import os; os.system('echo noise')"
    )
    hosted.write("backend/src/shop/models.py", MODELS)
    hosted.write(
        "backend/src/shop/config.py",
        """
        from pydantic_settings import BaseSettings
        class Settings(BaseSettings):
            model_config = dict(env_prefix="shop_")
            postgres_server: str
            pepper: str
        settings = Settings()
        URL = f"postgresql+psycopg2://app@{settings.postgres_server}/app"
        """,
    )
    connect = "from shop.config import URL\nengine = sa.create_engine(URL)"
    env_py = ENV_PY.format(connect=connect, options="").replace("from models", "from shop.models")
    hosted.write("backend/src/shop/migrations/env.py", env_py)
    hosted.revision("r1", ORDERS, folder="backend/src/shop/migrations/versions")
    said = hosted.error("up")
    assert 'SHOP_POSTGRES_SERVER = "{host}"' in said
    assert 'SHOP_PEPPER = "only-for-tests"' in said
    hosted.testdb("init")
    assert tables(hosted.up()) == {"orders"}  # and no noise on stdout
    variables = hosted.testdb("env", "--json", cwd="backend/src").json
    assert variables["DATABASE_URL"].startswith("postgresql+psycopg2://")
    assert variables["PGDATABASE"] == "shop_test"


@pytest.mark.slow
def test_flask_migrate_with_its_ini_inside_the_migrations_folder(hosted):
    (hosted.root / "pyproject.toml").unlink()
    hosted.write("migrations/alembic.ini", "[alembic]\n")
    hosted.write(
        "blog.py",
        """
        import flask, flask_migrate, flask_sqlalchemy
        db = flask_sqlalchemy.SQLAlchemy()
        class Orders(db.Model):
            id = db.Column(db.Integer, primary_key=True)
            note = db.Column(db.Text)
        def create_app():
            app = flask.Flask(__name__)
            app.config["SQLALCHEMY_DATABASE_URI"] = "sqlite:///blog.db"
            db.init_app(app)
            flask_migrate.Migrate(app, db)
            return app
        """,
    )
    connect = "from flask import current_app\ndb = current_app.extensions['migrate'].db\nengine, metadata = db.engine, db.metadata"
    hosted.write(
        "migrations/env.py",
        ENV_PY.format(connect=connect, options="").replace("from models import metadata", ""),
    )
    hosted.revision("r1", ORDERS)
    assert tables(hosted.up(cwd="migrations")) == {"orders"}
    hosted.testdb("drift")


@pytest.mark.slow
def test_loose_modules_in_src_do_not_hide_libraries(hosted):
    hosted.write("src/flask.py", "raise SystemExit('the wrong one')")
    hosted.with_alembic().revision("r2", top="import flask")
    assert tables(hosted.up()) == {"orders"}


@pytest.mark.slow
def test_an_interpreter_that_prints_as_it_starts(hosted):
    hosted.write("site/sitecustomize.py", "print(1); print('no newline', end='')")
    hosted.with_alembic().configure(
        python=str(
            hosted.write(
                "python",
                f"#!/bin/sh\nPYTHONPATH='{hosted.root}/site' exec '{sys.executable}' \"$@\"",
            )
        )
    )
    (hosted.root / "python").chmod(0o755)
    assert tables(hosted.up()) == {"orders"}


def test_pyproject_alone(hosted):
    hosted.with_alembic(connect=FROM_INI)
    (hosted.root / "alembic.ini").unlink()
    hosted.write("pyproject.toml", '[tool.alembic]\nscript_location = "%(here)s/migrations"')
    assert tables(hosted.up()) == {"orders"}


def test_no_ini_at_all(hosted):
    hosted.with_alembic(
        connect="engine = sa.create_engine(context.config.get_section('alembic')['url'])"
    )
    (hosted.root / "alembic.ini").unlink()
    assert tables(hosted.up()) == {"orders"}


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (codecs.BOM_UTF16_LE, "utf-16-le")]
)
def test_an_ini_as_windows_saves_it_and_percent_signs_in_the_path_and_password(
    make_project, server, mark, encoding
):
    project = make_project(folder="100% [é]").with_alembic(connect=FROM_INI)
    text = INI.replace("migrations", "%(here)s/migrations") + "# é\nsqlalchemy.url = %(UNSET)s\n"
    (project.root / "alembic.ini").write_bytes(mark + text.replace("\n", "\r\n").encode(encoding))
    assert tables(project.up(env={"TESTDB_SERVER": server.ordinary_url})) == {"orders"}


def test_two_candidates_ask_for_a_choice(hosted):
    hosted.with_alembic()
    hosted.write("alembic.ini", "[DEFAULT]\nscript_location = migrations\n[first]\n[second]\n")
    assert 'alembic_section = "second"' in hosted.error("up")
    assert tables(hosted.configure(alembic_section="second").up()) == {"orders"}
    (hosted.root / "testdb.toml").unlink()
    for folder in ("a", "b"):
        hosted.write(f"{folder}/alembic.ini", INI)
    (hosted.root / "alembic.ini").unlink()
    assert 'alembic = "b/alembic.ini"' in hosted.error("up")


def test_several_heads_locations_schemas_and_a_concurrent_index(hosted):
    hosted.write("schemas.sql", "CREATE SCHEMA meta")
    hosted.with_alembic(options=", version_table='versions', version_table_schema='meta'")
    before_1_16 = "version_path_separator = os\n"
    hosted.write("alembic.ini", f"{INI}{before_1_16}version_locations = migrations/versions:plugin")
    index = "with op.get_context().autocommit_block(): op.execute('CREATE INDEX CONCURRENTLY ON orders (note)')"
    hosted.revision("r2", code=index)
    hosted.revision("p1", "CREATE TABLE meta.plugin ()", after=None, folder="plugin")
    url = hosted.configure(before="schemas.sql").up()
    assert tables(url) == {"orders", "plugin", "versions"}
    assert value(url, "SELECT count(*) FROM meta.versions") == 2


@pytest.mark.slow
def test_a_history_that_cannot_start_from_empty_is_stamped(hosted):
    hosted.with_alembic("ALTER TABLE orders ADD note text")
    assert 'source = "metadata"' in hosted.error("up")
    url = hosted.configure(source="metadata").up()
    assert (tables(url), value(url, "TABLE alembic_version")) == ({"orders"}, "r1")


def test_an_interpreter_that_lacks_the_project_is_named(hosted):
    hosted.with_alembic().execute("python", "-m", "venv", "--without-pip", ".venv")
    assert ".venv/bin/python" in hosted.error("up")
    shutil.rmtree(hosted.root / ".venv")
    assert "does not exist" in hosted.configure(python=".venv/bin/python").error("up")


def test_a_package_that_holds_the_ini_hides_no_library(hosted):
    hosted.with_alembic()
    (hosted.root / "alembic.ini").unlink()
    hosted.write("shop/__init__.py", "")
    hosted.write("shop/yaml.py", "from yaml import safe_load as load")
    ini = "[alembic]\nscript_location = %(here)s/migrations\nprepend_sys_path = .\n"
    hosted.write("shop/alembic.ini", ini)
    (hosted.root / "migrations").rename(hosted.root / "shop/migrations")
    hosted.append("shop/migrations/env.py", "from shop.yaml import load")
    assert tables(hosted.up()) == {"orders"}


def test_two_ini_files_for_the_same_migrations_are_one_environment(hosted):
    hosted.with_alembic()
    (hosted.root / "alembic.ini").unlink()
    hosted.write("backend/alembic.ini", INI.replace("= migrations", "= app/migrations"))
    hosted.write("backend/app/alembic.ini", f"{INI}sqlalchemy.url = driver://user@host/name")
    (hosted.root / "migrations").rename(hosted.root / "backend/app/migrations")
    assert "Alembic (backend/alembic.ini)" in hosted.testdb("up").err
