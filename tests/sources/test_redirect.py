"""Every route to a decoy database, on the same server and on another. None is connected to."""

import shutil
import uuid

import pytest

from testdb import urls
from tests.support.projects import ENV_PY
from tests.support.servers import query, tables, value

ROUTES = """
import asyncio, os, subprocess, sys
import asyncpg, pg8000.dbapi, pg8000.native, psycopg, psycopg2, psycopg2.pool
import sqlalchemy as sa
from sqlalchemy.ext.asyncio import create_async_engine

def travel(url, mark):
    parts = sa.make_url(url)
    login = dict(host=parts.host, port=parts.port, user=parts.username, password=parts.password)

    def through(name, engine):
        with engine.begin() as connection:
            connection.exec_driver_sql(mark(name))

    def raw(name, connection):
        connection.cursor().execute(mark(name))
        connection.commit()

    for driver in ("psycopg", "psycopg2", "pg8000"):
        through(driver, sa.create_engine(parts.set(drivername=f"postgresql+{driver}")))
    nowhere = "postgresql+psycopg2://"
    through("tls", sa.create_engine(url + "?sslmode=verify-full", connect_args={"sslrootcert": "/none"}))
    through("dsn", sa.create_engine(nowhere, connect_args={"dsn": url}))
    through("creator", sa.create_engine(nowhere, creator=lambda: psycopg2.connect(url)))
    through("pool", sa.create_engine(nowhere, pool=sa.pool.QueuePool(lambda: psycopg2.connect(url))))
    through("config", sa.engine_from_config({"sqlalchemy.url": url}))
    engine = sa.create_engine(nowhere)
    sa.event.listen(engine, "do_connect", lambda d, r, a, p: p.update(login, dbname=parts.database))
    through("listener", engine)
    raw("raw psycopg", psycopg.connect(url))
    raw("raw class", psycopg.Connection.connect(hostaddr="127.0.0.1", dbname=parts.database, **login))
    raw("raw psycopg2", psycopg2.pool.SimpleConnectionPool(1, 1, url).getconn())
    raw("raw pg8000", pg8000.dbapi.connect(database=parts.database, **login))
    pg8000.native.Connection(database=parts.database, **login).run(mark("native"))

    async def main():
        engines = {d: create_async_engine(parts.set(drivername=f"postgresql+{d}")) for d in ("asyncpg", "psycopg")}
        engines["creator"] = create_async_engine("postgresql+asyncpg://", async_creator=lambda: asyncpg.connect(url))
        for name, engine in engines.items():
            async with engine.begin() as connection:
                await connection.exec_driver_sql(mark(f"async {name}"))
            await engine.dispose()
        async with asyncpg.create_pool(url, min_size=1) as pool:
            await pool.execute(mark("asyncpg pool"))
        async with await psycopg.AsyncConnection.connect(url) as connection:
            await connection.execute(mark("async raw"))

    asyncio.run(main())
    child = f"import psycopg2; c = psycopg2.connect({url!r}); c.cursor().execute({mark('child')!r}); c.commit()"
    subprocess.run([sys.executable, "-c", child], check=True, env={})
"""


@pytest.fixture(params=["the same server", "another server"])
def decoy(request, server, other_server):
    """The URL of a development database that nothing may connect to."""
    home, name = server if "same" in request.param else other_server, f"dev_{uuid.uuid4().hex}"
    home.run("CREATE DATABASE {}", name)
    yield home.url(name)
    assert f"database={name}" not in home.log()
    assert (
        home.run(
            "SELECT FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase WHERE datname ~ '^dev_'"
        )
        == []
    )
    home.run("DROP DATABASE {}", name)


@pytest.mark.core
def test_every_route_leads_to_the_test_database(hosted, decoy):
    hosted.write("routes.py", ROUTES)
    connect = f"""
        from routes import travel
        travel({decoy!r}, lambda name: f'CREATE TABLE "{{name}}" ()')
        engine = sa.create_engine({decoy!r} + "?options=-csearch_path%3Dpublic,other")
    """
    hosted.with_alembic(connect=connect).revision(
        "r2",
        "CREATE TABLE path AS SELECT current_setting('search_path')",
        f"ALTER DATABASE {urls.parse(decoy).database} SET work_mem = '5MB'",
        code="""op.execute(f'ALTER DATABASE "{op.get_bind().engine.url.database}" SET app.x = 1')""",
    )
    result = hosted.testdb("up", env={"DATABASE_URL": decoy})
    assert len(tables(result.line)) == 20 + 2
    assert query(
        result.line, "SELECT *, current_setting('work_mem'), current_setting('app.x') FROM path"
    ) == [("public,other", "5MB", "1")]
    assert "tests that use those settings" in result.err


@pytest.mark.parametrize(
    "call",
    [
        "subprocess.run(['psql', URL, '-c', 'SELECT 1'])",
        "subprocess.run([PSQL, '-Xqd', NAME, '-p', PORT, '-c', 'SELECT 1'])",
        "os.system(f'PGDATABASE={NAME} PGPORT={PORT} psql -c \"SELECT 1\"')",
        "subprocess.run(['sh', 'script.sh', URL])",
        "subprocess.run(['dropdb', '-p', PORT, NAME])",
        "op.execute(f'DROP DATABASE {NAME}')",
    ],
)
def test_a_client_aimed_elsewhere_is_refused(hosted, decoy, call):
    address = urls.parse(decoy)
    facts = (decoy, address.database, str(address.port), shutil.which("psql"))
    hosted.write("script.sh", 'psql --dbname="$1" -c "SELECT 1" || true')
    hosted.with_alembic().revision(
        "r2", top=f"import os, subprocess\nURL, NAME, PORT, PSQL = {facts!r}", code=call
    )
    said = hosted.error("up")
    assert "refused" in said
    assert address.password not in said


def test_psql_aimed_at_the_test_database_runs_and_its_file_is_an_input(hosted):
    hosted.write("extra.sql", "CREATE TABLE one ()")
    hosted.with_alembic().revision(
        "r2", top="import os", code="assert not os.system('psql -X $TESTDB_URL -f extra.sql')"
    )
    assert "one" in tables(hosted.up())
    hosted.write("extra.sql", "CREATE TABLE two ()")
    assert "two" in tables(hosted.up())


@pytest.mark.parametrize(
    "arguments",
    [
        "'sqlite:///app.db', connect_args={'check_same_thread': False}",
        "'driver://user:pass@localhost/dbname'",
        "os.environ.get('UNSET')",
        "os.environ['TESTDB_URL'].replace('postgresql', 'postgresql+asyncpg')",
    ],
)
def test_fallbacks_and_placeholders_are_rescued(hosted, arguments):
    hosted.with_alembic(connect=f"engine = sa.create_engine({arguments})")
    assert tables(hosted.up()) == {"orders"}
    assert not (hosted.root / "app.db").exists()


def test_work_that_never_arrives_is_an_error(hosted):
    hosted.with_alembic()
    script = ENV_PY.format(connect="engine = sa.create_engine('')", options="")
    hosted.write(
        "migrations/env.py",
        script.replace(
            "    context.conf", "    connection.exec_driver_sql('SELECT 1')\n    context.conf"
        ),
    )
    assert "not in the test database" in hosted.error("up")
    hosted.write("migrations/env.py", "pass")
    assert "ran no migrations" in hosted.error("up")


def test_a_python_command_is_redirected_too(hosted, decoy):
    hosted.with_alembic(connect=f"engine = sa.create_engine({decoy!r})")
    hosted.configure(command="alembic upgrade head", watch="migrations/**")
    assert value(hosted.up(), "TABLE alembic_version") == "r1"
