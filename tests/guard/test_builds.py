"""Every route to a decoy database, on the same server and on another. None is connected to."""

import shutil
import sqlite3
import sys
import sysconfig
from contextlib import closing
from pathlib import Path

import pytest

from testdb import urls
from tests.guard.routes import ROUTES
from tests.support import SCRIPTS
from tests.support.projects import ENV_PY
from tests.support.servers import query, tables, value


@pytest.mark.sampled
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
    assert urls.parse(decoy).database in result.err


@pytest.mark.sampled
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
def test_a_client_aimed_elsewhere_is_refused(hosted, development, call):
    address = urls.parse(development)
    facts = (development, address.database, str(address.port), shutil.which("psql"))
    hosted.write("script.sh", 'psql --dbname="$1" -c "SELECT 1" || true')
    hosted.with_alembic().revision(
        "r2", top=f"import os, subprocess\nURL, NAME, PORT, PSQL = {facts!r}", code=call
    )
    said = hosted.error("up")
    assert "refused" in said
    assert address.password not in said


@pytest.mark.slow
def test_psql_aimed_at_the_test_database_runs_and_its_file_is_an_input(hosted):
    hosted.write("extra.sql", "CREATE TABLE one ()")
    hosted.with_alembic().revision(
        "r2", top="import os", code="assert not os.system('psql -X $TESTDB_URL -f extra.sql')"
    )
    assert "one" in tables(hosted.up())
    hosted.write("extra.sql", "CREATE TABLE two ()")
    assert "two" in tables(hosted.up())


@pytest.mark.sampled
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


def without_testdb(project):
    """Gives the project an environment with the libraries, but without testdb."""
    project.execute(sys.executable, "-m", "venv", "--without-pip", ".venv")
    (site,) = project.root.glob(".venv/lib/*/site-packages")
    for library in Path(sysconfig.get_path("purelib")).iterdir():
        if "testdb" not in library.name:
            (site / library.name).symlink_to(library)
    script = f"#!{project.root}/.venv/bin/python\nfrom alembic.config import main\nmain()"
    project.write(".venv/bin/migrate", script).chmod(0o755)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "command",
    [
        "alembic upgrade head",
        "PYTHONPATH=. migrate upgrade head",
        "sh export.sh",
        f"PYTHONPATH=. {SCRIPTS}/alembic upgrade head",
    ],
    ids=["plain", "prefixed", "in a script", "by path"],
)
def test_a_python_command_is_redirected_whatever_it_does_to_pythonpath(
    hosted, development, command
):
    without_testdb(hosted.with_alembic(connect=f"engine = sa.create_engine({development!r})"))
    hosted.write("export.sh", "export PYTHONPATH=$PWD\npython -m alembic upgrade head")
    hosted.configure(command=command, watch="migrations/**")
    assert value(hosted.up(), "TABLE alembic_version") == "r1"


@pytest.mark.slow
def test_a_command_that_would_shed_the_guard_is_refused_and_the_advice_works(hosted, development):
    without_testdb(hosted.with_alembic(connect=f"engine = sa.create_engine({development!r})"))
    hosted.write("by_path.sh", 'BIN=.venv/bin\nexport PYTHONPATH=.\n"$BIN/migrate" upgrade head')
    hosted.write("activates.sh", ". .venv/bin/activate\nPYTHONPATH=. migrate upgrade head")
    hosted.write(
        "Makefile", "PY = .venv/bin/python\nup:\n\t@PYTHONPATH=. $(PY) -m alembic upgrade head"
    )
    for command in (
        *("sh by_path.sh", "sh activates.sh", "make up", "python -I -m alembic upgrade head"),
        "env -i .venv/bin/migrate upgrade head",
    ):
        assert (
            "cannot be guarded"
            in hosted.configure(command=command, watch="*.sh").testdb("up", status=None).err
        ), command
    hosted.configure(
        command='PYTHONPATH=".:$PYTHONPATH" .venv/bin/migrate upgrade head', watch="*.sh"
    )
    assert tables(hosted.up()) == {"orders"}


@pytest.mark.slow
def test_only_a_sqlite_file_that_is_not_the_projects_own_is_a_data_file(hosted):
    for name in ("dev.db", "cities.db"):
        with closing(sqlite3.connect(hosted.root / name)) as file:
            file.executescript("CREATE TABLE orders (id); INSERT INTO orders VALUES (7)")
    before = (hosted.root / "dev.db").read_bytes()
    code = """
        op.execute("COMMIT")
        with sa.create_engine("sqlite:///cities.db").connect() as data:
            number = data.exec_driver_sql("SELECT id FROM orders").scalar()
        with sa.create_engine("sqlite:///./dev.db").begin() as again:
            again.exec_driver_sql(f"INSERT INTO orders VALUES ({number + 1})")
    """
    hosted.with_alembic(connect="engine = sa.create_engine('sqlite:///dev.db')")
    hosted.revision("r2", top="import sqlalchemy as sa", code=code)
    assert value(hosted.up(), "SELECT id FROM orders") == 8
    hosted.revision("r3", top="import sqlite3", code="sqlite3.connect('dev.db')")
    assert "refused to open sqlite:///" in hosted.error("up")
    assert (hosted.root / "dev.db").read_bytes() == before


@pytest.mark.sampled
@pytest.mark.parametrize(
    "call",
    [
        "op.execute(SQL)",
        "psycopg.connect().execute(psycopg.sql.SQL(SQL)).execute('COMMIT')",
        "psycopg2.connect('').cursor().execute(SQL + '; COMMIT')",
        "pg8000.native.Connection('x').run(SQL)",
        "asyncio.run(send())",
        "subprocess.run(['psql', '-Xc', SQL])",
    ],
)
def test_no_route_gives_away_another_database_on_a_given_server(hosted, server, call):
    server.run("CREATE ROLE app")
    server.create("theirs", owner="app")
    top = (
        "import asyncio, asyncpg, pg8000.native, psycopg, psycopg2, subprocess\n"
        "SQL = 'REASSIGN OWNED BY app TO postgres'\n"
        "async def send(): await (await asyncpg.connect()).execute(SQL)"
    )
    hosted.with_alembic().revision("r2", top=top, code=call)
    assert 'refused REASSIGN OWNED BY "app"' in hosted.error("up")
    assert server.run("SELECT datdba::regrole::text FROM pg_database WHERE datname = 'theirs'") == [
        ("app",)
    ]


@pytest.mark.core
def test_on_a_given_server_builds_may_change_only_the_roles_that_they_made(hosted, server):
    server.run("CREATE ROLE theirs")
    hosted.with_sql(
        "DO $$ BEGIN CREATE ROLE ours; EXCEPTION WHEN duplicate_object THEN END $$;"
        "ALTER ROLE ours LOGIN; GRANT ours TO CURRENT_USER;"
        "CREATE TABLE t (); GRANT SELECT ON t TO ours, theirs;"
        "ALTER ROLE CURRENT_USER SET work_mem = '7MB'"
    )
    assert value(hosted.up(), "SHOW work_mem") == "7MB"
    assert value(server.url(), "SHOW work_mem") != "7MB"
    hosted.testdb("template", "--force")
    server.create("development", owner="ours")
    assert "other databases depend on it" in hosted.error("template", "--force")
    assert '"theirs"' in hosted.with_sql("CREATE TABLE t (); ALTER ROLE theirs LOGIN").error("up")
    server.run("COMMENT ON ROLE theirs IS 'made by a testdb build'")
    assert tables(hosted.up()) == {"t"}


@pytest.mark.slow
def test_a_build_that_waits_on_its_own_session_says_so_and_ends(guest):
    code = "op.get_bind().engine.connect().exec_driver_sql('LOCK alembic_version')"
    guest.with_alembic().up()
    guest.revision(
        "r2", code="op.execute('COMMIT'); op.execute('BEGIN; LOCK alembic_version')\n" + code
    )
    said = guest.error("up")
    assert "waiting on its own session" in said
    assert "LOCK alembic_version" in said


@pytest.mark.slow
def test_a_psql_script_is_read_as_psql_reads_it(hosted, server):
    server.create("others")
    harmless = "CREATE TABLE t (a text);\nCOPY t\nFROM stdin;\nit's\n\\.\nSELECT '\n\\c others';\n"
    hosted.with_alembic().revision(
        "r2", top="import os", code="assert not os.system('psql -Xf s.sql')"
    )
    hosted.write("s.sql", harmless)
    assert value(hosted.up(), "TABLE t") == "it's"
    for line in ("\\echo don't\nALTER DATABASE others SET work_mem = 77;", "SELECT 1 \\c others"):
        hosted.write("s.sql", harmless + line)
        assert "refused a psql script" in hosted.error("up")
    hosted.write("s.sql", "SELECT 'CREATE DATABASE more' \\gexec")
    assert "refused CREATE DATABASE" in hosted.error("up")
