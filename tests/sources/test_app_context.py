"""env.py is loaded as the project's own tools would load it."""

import shutil
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support.projects import FROM_VARIABLE
from tests.support.servers import tables

MIGRATE = """
from alembic import context
def migrate(connection):
    context.configure(connection=connection)
    with context.begin_transaction():
        context.run_migrations()
"""
ENV_PYS = {
    "a worker thread": """
        import anyio.from_thread
        from sqlalchemy.ext.asyncio import create_async_engine
        async def main():
            async with create_async_engine("postgresql+asyncpg:///shop").connect() as connection:
                await connection.run_sync(migrate)
        anyio.from_thread.run(main)
    """,
    "a connection from the app": 'migrate(context.config.attributes["connection"])',
    "an engine wrapped by hand": """
        import asyncio, sqlalchemy as sa
        from sqlalchemy.ext.asyncio import AsyncEngine
        async def main():
            engine = AsyncEngine(sa.engine_from_config({"url": "postgresql+asyncpg:///shop"}, ""))
            async with engine.connect() as connection:
                await connection.run_sync(migrate)
        asyncio.run(main())
    """,
}


@pytest.mark.parametrize("expecting", ENV_PYS)
def test_env_py_gets_what_it_expects(hosted, expecting):
    hosted.with_alembic().write("migrations/env.py", MIGRATE)
    hosted.append("migrations/env.py", ENV_PYS[expecting])
    assert tables(hosted.up()) == {"orders"}


def test_deep_migrations_with_a_placeholder_in_their_ini(hosted):
    hosted.with_alembic()
    deep = hosted.root / "src/py/app/db/migrations"
    deep.parent.mkdir(parents=True)
    (hosted.root / "migrations").rename(deep)
    (hosted.root / "models.py").rename(hosted.root / "src/py/models.py")
    (hosted.root / "alembic.ini").unlink()
    (deep / "alembic.ini").write_text("[alembic]\nscript_location = {filled_in_by_the_app}\n")
    assert tables(hosted.up()) == {"orders"}


def test_a_placeholder_beside_several_histories_asks_for_a_choice(hosted):
    hosted.with_alembic(connect=f"assert context.config.get_main_option('kept')\n{FROM_VARIABLE}")
    hosted.write("alembic.ini", "[alembic]\nscript_location = {filled_in_by_the_app}\nkept = yes\n")
    hosted.write("config/env.py", "DEBUG = True")
    shutil.copytree(hosted.root / "migrations", hosted.root / "audit")
    hosted.revision("r1", "CREATE TABLE events ()", after=None, folder="audit/versions")
    assert hosted.error("up").split()[-6:] == [
        "alembic",
        "=",
        '"audit"',
        "alembic",
        "=",
        '"migrations"',
    ]
    assert tables(hosted.configure(alembic="audit").up()) == {"events"}
    assert tables(hosted.configure(alembic="migrations").up()) == {"orders"}


@pytest.mark.slow
def test_advanced_alchemy_takes_the_version_table_from_the_apps_config(hosted):
    library = Path(find_spec("advanced_alchemy").origin).parent
    shutil.copy(
        library / "alembic/templates/asyncio/env.py", hosted.with_alembic().root / "migrations"
    )
    hosted.write(
        "app/config.py",
        """
        from advanced_alchemy.config import AlembicAsyncConfig, SQLAlchemyAsyncConfig
        alchemy = SQLAlchemyAsyncConfig(
            connection_string="postgresql+asyncpg:///shop",
            alembic_config=AlembicAsyncConfig(version_table_name="ddl_version"),
        )
        """,
    )
    assert tables(hosted.up()) == {"orders", "ddl_version"}


@pytest.mark.slow
@pytest.mark.parametrize(("file", "env"), [("wsgi.py", {}), ("web.py", {"FLASK_APP": "web.py"})])
def test_a_flask_app_is_loaded_as_the_flask_command_loads_it(hosted, file, env):
    hosted.write(
        file,
        """
        import os, flask, flask_migrate, flask_sqlalchemy
        assert os.environ.get("FLASK_RUN_FROM_CLI"), "started as a web server"
        app = flask.Flask("shop")
        app.config["SQLALCHEMY_DATABASE_URI"] = "sqlite://"
        flask_migrate.Migrate(app, flask_sqlalchemy.SQLAlchemy(app))
        """,
    )
    hosted.execute("flask", "--app", file, "db", "init")
    hosted.revision("r1", "CREATE TABLE orders ()")
    assert tables(hosted.up(env=env)) == {"orders"}
