"""Tests, under pytest and `testdb run`, beside a development database that none may reach."""

import re
import sqlite3
from contextlib import closing

import pytest

from testdb import urls
from tests.guard.routes import ROUTES
from tests.guard.test_builds import without_testdb
from tests.support.servers import query, value

TIDY = """
    import conf
    def test_it():
        with conf.engine.begin() as connection:
            connection.exec_driver_sql("DELETE FROM orders")
"""


def sharing_settings(project, url):
    """env.py and the app read a variable that testdb does not set."""
    project.write(
        "conf.py",
        f"import os, sqlalchemy as sa\nengine = sa.create_engine(os.environ.get('SHOP_DB_URL', {url!r}))",
    )
    project.write("test_it.py", TIDY)
    return project.with_alembic(connect="from conf import engine").configure()


@pytest.mark.sampled
@pytest.mark.parametrize(
    "runner",
    [
        pytest.param(["pytest"], marks=pytest.mark.core),
        ["pytest", "-n", "1"],
        ["testdb", "run", "python", "test_it.py"],
    ],
    ids=str,
)
def test_every_route_leads_to_the_workers_database(hosted, decoy, runner):
    sharing_settings(hosted, decoy).write("routes.py", ROUTES)
    hosted.write(
        "test_it.py",
        f"""
        import psycopg
        from routes import travel
        def test_it():
            travel({decoy.replace("127.0.0.1", "localhost")!r}, lambda name: f'CREATE TABLE "{{name}}" ()')
            with psycopg.connect() as connection:
                assert connection.execute("SELECT FROM pg_stat_user_tables").rowcount == 20 + 2
        if __name__ == "__main__": test_it()
        """,
    )
    result = hosted.execute(*runner)
    address = urls.parse(decoy)
    said = result.out + result.err
    assert f"redirecting postgresql://{address.place}/{address.database} to the test" in said
    assert "not testdb's" not in said


def test_the_record_holds_no_password(hosted, server, development):
    sharing_settings(hosted, development).up()
    marks = value(server.url(), "SELECT string_agg(description, '') FROM pg_shdescription")
    assert urls.parse(development).database in marks
    assert urls.parse(development).password not in marks


@pytest.mark.sampled
@pytest.mark.parametrize("where", ["shell", "shell in parts", ".env", "alembic.ini", "redirect"])
def test_what_is_only_written_down_counts_too(hosted, development, where):
    address, variables = urls.parse(development), {}
    if where == "alembic.ini":
        ini = (hosted.with_alembic().configure().root / "alembic.ini").read_text()
        hosted.write("alembic.ini", f"{ini}sqlalchemy.url = {development}")
    else:
        hosted.with_sql(**{"redirect": development} if where == "redirect" else {})
    if where == ".env":
        hosted.write(".env", f"STORE={development}")
    elif where == "shell":
        variables = {"DATABASE_URL": development}
    elif where == "shell in parts":
        variables = {
            "DB_HOST": "localhost",
            "DB_PORT": str(address.port),
            "DB_NAME": address.database,
        }
    hosted.write(
        "test_it.py",
        f"import psycopg\ndef test_it(): psycopg.connect({development!r}).execute('TABLE orders')",
    )
    hosted.pytest(env=variables)


@pytest.mark.slow
def test_the_development_sqlite_file_is_redirected_and_others_are_left_alone(hosted):
    with closing(sqlite3.connect(hosted.root / "dev.db")) as file:
        file.executescript("CREATE TABLE orders (id); INSERT INTO orders VALUES (7)")
    before = (hosted.root / "dev.db").read_bytes()
    sharing_settings(hosted, "sqlite:///dev.db").write(
        "tests/test_more.py",
        """
        import sqlite3, pytest, sqlalchemy as sa
        def test_others(tmp_path, monkeypatch, request):
            own = request.config.rootpath / "dev.db"
            for url in ("sqlite:///dev.db", f"sqlite:///{own}", f"sqlite:///file:{own}?uri=true"):
                assert sa.create_engine(url).name == "postgresql"
            with pytest.raises(RuntimeError, match="the project's own database"):
                sqlite3.connect(own)
            monkeypatch.chdir(tmp_path)
            for url in ("sqlite://", "sqlite:///:memory:", "sqlite:///dev.db"):
                assert sa.create_engine(url).connect().scalar(sa.text("SELECT sqlite_version()"))
        """,
    )
    assert "redirecting sqlite:///dev.db to" in hosted.pytest("..", cwd="tests").out
    assert (hosted.root / "dev.db").read_bytes() == before


@pytest.mark.slow
def test_other_databases_are_reached_and_named_once_with_a_line_that_works(hosted, server):
    reports, archive = server.create("reports"), server.create("archive")
    hosted.with_sql().write(
        "test_it.py",
        f"""
        import os, subprocess, sys, psycopg, pytest
        @pytest.mark.parametrize("n", range(4))
        def test_it(n, testdb_clone):
            testdb_clone.connect().close(), psycopg.connect(dbname="postgres").close()
            psycopg.connect(os.environ["REPORTS"].replace("127.0.0.1", ["localhost", "127.0.0.1"][n % 2])).close()
            subprocess.run([sys.executable, "-c", "import psycopg2; psycopg2.connect({archive!r})"], check=True)
        """,
    )
    out = hosted.pytest("-n", "2", env={"REPORTS": reports}).out
    named = re.findall(r"connected to \S+/(\w+), .* add to .*?: (.*)", out)
    assert sorted(named) == [
        ("archive", f'redirect = ["postgresql://{server.address.place}/archive"]'),
        ("reports", 'REPORTS = "{url}"'),
    ]
    lines = dict(named)
    hosted.write(
        "testdb.toml", f"sql = 'schema.sql'\n{lines['archive']}\n[env]\n{lines['reports']}"
    )
    sessions = server.log().count("database=archive")
    assert "connected to" not in hosted.pytest(env={"REPORTS": reports}).out
    assert server.log().count("database=archive") == sessions


@pytest.mark.slow
def test_refuse_fails_the_connection_with_a_line_that_works(hosted, development):
    sharing_settings(hosted, development).configure(guard="refuse")
    out = hosted.pytest(status=1).out
    assert "refusing connections to" in out
    assert 'Add to the `env` table: SHOP_DB_URL = "{url}"' in out
    hosted.configure(guard="refuse", env={"SHOP_DB_URL": "{url}"}).pytest()


@pytest.mark.slow
def test_off_and_leave_alone_let_it_through(hosted, server):
    url = server.create("development")
    query(url, "CREATE TABLE orders AS SELECT 1")
    sharing_settings(hosted, url).configure(guard="off")
    assert "the guard is off" in hosted.pytest().out
    assert query(url, "TABLE orders") == []
    query(url, "INSERT INTO orders VALUES (1)")
    assert "development" not in hosted.configure(leave_alone=url).pytest().out
    assert query(url, "TABLE orders") == []


def test_clients_and_drop_database_are_kept_from_it_too(hosted, development):
    address = urls.parse(development)
    sharing_settings(hosted, development).write(
        "test_it.py",
        f"""
        import subprocess, pytest, sqlalchemy as sa
        def test_it():
            open("drop.sql", "w").write("SELECT 1;\\nDROP DATABASE {address.database};")
            beside = "psql {address.at("postgres").url()} -X"
            subprocess.run(beside + "c 'SELECT 1'", shell=True, check=True)
            for command in (
                "psql {development} -c ''",
                "dropdb -p {address.port} {address.database}",
                beside + "c 'DROP DATABASE IF EXISTS {address.database}'",
                beside + "f drop.sql",
            ):
                assert b"own database" in subprocess.run(command, shell=True, capture_output=True).stderr
            subprocess.run(["psql", "-Xc", "TABLE orders"], check=True)
            server = sa.create_engine({address.at("postgres").url()!r}, isolation_level="AUTOCOMMIT")
            with pytest.raises(RuntimeError, match="own database"):
                server.connect().exec_driver_sql("DROP DATABASE {address.database}")
        """,
    )
    hosted.pytest()


@pytest.mark.sampled
@pytest.mark.parametrize("runner", [["pytest"], ["testdb", "run", "pytest"]], ids=str)
def test_no_driver_drops_it_from_another_database(hosted, development, runner):
    address = urls.parse(development)
    sharing_settings(hosted, development).write(
        "test_it.py",
        f"""
        import asyncio, asyncpg, pg8000.native, psycopg, psycopg.sql, psycopg2, pytest
        URL, OWN = {address.at("postgres").url()!r}, {address.database!r}

        def with_psycopg(sql):
            psycopg.connect(URL, autocommit=True).execute(psycopg.sql.SQL(sql))

        def with_psycopg2(sql):
            connection = psycopg2.connect(URL)
            connection.autocommit = True
            connection.cursor().execute(sql)

        def with_pg8000(sql):
            login = dict(port={address.port}, password={address.password!r}, database="postgres")
            pg8000.native.Connection({address.user!r}, **login).run(sql)

        def with_asyncpg(sql):
            async def main():
                await (await asyncpg.connect(URL)).execute(sql)
            asyncio.run(main())

        @pytest.mark.parametrize("send", [with_psycopg, with_psycopg2, with_pg8000, with_asyncpg])
        def test_it(send):
            for sql in ('DROP DATABASE IF EXISTS "%s" WITH (FORCE)', "alter database %s rename to x"):
                with pytest.raises(RuntimeError, match="own database"):
                    send(sql % OWN)
            send(f"CREATE DATABASE {{OWN}}_scratch")
            send(f"DROP DATABASE {{OWN}}_scratch")
        """,
    )
    assert "4 passed" in hosted.execute(*runner).out


@pytest.mark.slow
def test_the_own_database_may_be_the_one_that_testdb_works_from(hosted, server):
    hosted.with_sql().write(
        "test_it.py",
        f"""
        import psycopg, pytest
        @pytest.mark.parametrize("n", range(2))
        def test_it(testdb, testdb_clone, n):
            with psycopg.connect({server.url()!r}) as connection:
                connection.execute("DROP TABLE orders")
        """,
    )
    hosted.testdb("run", "pytest", env={"DATABASE_URL": server.url()})


@pytest.mark.slow
def test_every_command_says_every_time_what_cannot_be_guarded(bare, development):
    without_testdb(sharing_settings(bare, development))
    warning = rf"own settings lead to \S+/{urls.parse(development).database}, .*SHOP_DB_URL"
    for command in (
        ["up"],
        ["up"],
        ["env"],
        ["env"],
        ["run", "true"],
        ["run", "python", "-Ic", ""],
    ):
        assert re.search(f"warning: .*{warning}", bare.testdb("-q", *command).err), command
    assert re.search(f"warning +guard .*{warning}", bare.testdb("doctor").out)
    script = "PYTHONPATH=. .venv/bin/python -c 'import test_it; test_it.test_it()'"
    path = {"PATH": f"{bare.root}/.venv/bin:{bare.variables()['PATH']}"}
    bare.testdb("run", "sh", "-c", script.replace(".venv/bin/", ""), env=path)
    assert "warning" not in bare.testdb("run", "python", "-c", "").err
    assert "own settings" not in bare.configure(env={"SHOP_DB_URL": "{url}"}).testdb("env").err


def test_the_guard_imports_no_driver(hosted, development):
    code = (
        "import sys; assert not {'psycopg', 'psycopg2', 'sqlalchemy', 'sqlite3'} & set(sys.modules)"
    )
    hosted.with_sql().testdb("run", "python", "-c", code, env={"DATABASE_URL": development})


@pytest.mark.slow
def test_an_app_that_a_plugin_imported_before_testdb_is_guarded_all_the_same(hosted, development):
    hosted.with_sql().write(
        "early.py",
        """
        import os, sqlalchemy as sa
        from psycopg2 import connect
        URL = os.environ["DATABASE_URL"]
        engine = sa.create_engine(URL)
        """,
    )
    hosted.write(
        "test_it.py",
        """
        import early
        def test_it(testdb):
            assert early.connect(early.URL).info.dbname == testdb.name
            with early.engine.connect() as connection:
                assert connection.exec_driver_sql("SELECT current_database()").scalar() == testdb.name
        """,
    )
    variables = {"DATABASE_URL": development, "PYTHONPATH": "."}
    hosted.pytest("-p", "early", "-n", "1", env=variables)


DERIVES = """
    import os, psycopg, signal
    def test_it():
        with psycopg.connect(dbname="postgres", autocommit=True) as server:
            server.execute(f"CREATE DATABASE {os.environ['PGDATABASE']}_mine")
        psycopg.connect(dbname=os.environ["PGDATABASE"] + "_mine").close()
        if os.environ.get("DIE"): os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.slow
def test_a_database_named_after_the_runs_is_collected_on_testdbs_own_server(bare):
    bare.with_sql().write("test_it.py", DERIVES)
    url = bare.up()
    query(url, "CREATE DATABASE shop_test_mine")
    bare.pytest(env={"DIE": "1"}, status=-9)
    assert "_mine" not in bare.pytest().out
    assert query(url, "SELECT datname FROM pg_database WHERE datname ~ 'mine'") == [
        ("shop_test_mine",)
    ]


@pytest.mark.slow
def test_on_a_given_server_it_is_only_named(hosted, server):
    hosted.with_sql().write("test_it.py", DERIVES)
    said = hosted.pytest().err
    (left,) = (name for name in server.databases() if name.endswith("_mine"))
    assert f'"{left}"' in said


@pytest.mark.slow
@pytest.mark.parametrize("path", ["/postgres", ""])
def test_a_database_that_a_conftest_makes_from_the_development_one_is_found_again(bare, path):
    server = "postgresql+psycopg://postgres@127.0.0.1:1"
    sharing_settings(bare, server + path).write(
        "test_it.py",
        f"""
        import conf, pytest, sqlalchemy as sa
        def test_it():
            own = sa.create_engine("{server}/for_tests")
            with pytest.raises(sa.exc.OperationalError, match="port 1 failed"):
                own.connect()
            with conf.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as admin:
                admin.exec_driver_sql("CREATE DATABASE for_tests")
            with own.connect() as connection:
                assert connection.scalar(sa.text("SELECT current_database()")) == "for_tests"
        """,
    )
    said = bare.pytest().out
    assert "1 passed" in said
    assert "not testdb's" not in said


DROPS = """
    import os, subprocess, conf, psycopg, pytest
    THEIRS = os.environ["THEIRS"]
    def test_it():
        with conf.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as admin:
            for sql in ("DROP DATABASE IF EXISTS %s", "ALTER DATABASE %s RENAME TO x"):
                with pytest.raises(RuntimeError, match="these tests did not create"):
                    admin.exec_driver_sql(sql % THEIRS)
            admin.exec_driver_sql(f"DROP DATABASE IF EXISTS {THEIRS}_not")
            admin.exec_driver_sql(f"CREATE DATABASE {THEIRS}_not")
            admin.exec_driver_sql(f"ALTER DATABASE {THEIRS}_not SET work_mem = '1MB'")
        with psycopg.connect(dbname="postgres", autocommit=True) as admin:
            with pytest.raises(psycopg.errors.DuplicateDatabase):
                admin.execute(f"CREATE DATABASE {THEIRS}")
            with pytest.raises(RuntimeError, match="these tests did not create"):
                admin.execute(f"DROP DATABASE {THEIRS}")
        assert b"did not create" in subprocess.run(["dropdb", THEIRS], capture_output=True).stderr
"""


@pytest.mark.sampled
@pytest.mark.parametrize(
    "runner", [["pytest"], ["pytest", "-n", "1"], ["testdb", "run", "pytest"]], ids=str
)
def test_on_a_given_server_tests_drop_only_what_they_made(hosted, server, runner):
    theirs = urls.parse(server.create("theirs")).database
    sharing_settings(hosted, "postgresql+psycopg://127.0.0.1:1/shop").write("test_it.py", DROPS)
    for _ in range(2):  # the second run drops what the first one left
        hosted.execute(*runner, env={"THEIRS": theirs})
    assert theirs in server.databases()


@pytest.mark.sampled
@pytest.mark.parametrize(
    "runner", [["pytest"], ["pytest", "-n", "2"], ["testdb", "run", "pytest"]], ids=str
)
def test_a_name_made_for_tests_leads_to_the_test_database_if_nobody_made_that(
    hosted, server, runner
):
    real = urls.parse(server.create("shop_testing"))
    hosted.with_sql(redirect=["postgresql://127.0.0.1:1/shop", real.at("shop").url()])
    hosted.write("routes.py", ROUTES)
    hosted.write(
        "test_it.py",
        f"""
        import os, psycopg, pytest
        from routes import travel
        URL, NAME = os.environ["TESTDB_URL"], os.environ["PGDATABASE"]
        def test_every_route():
            travel(URL + "_test", lambda name: "TABLE orders")
        def test_names(worker_id):
            for name in (f"test_{{NAME}}", f"{{NAME}}_test_{{worker_id}}", "shop_test"):
                assert psycopg.connect(dbname=name).info.dbname == NAME
            assert psycopg.connect("postgresql://127.0.0.1:1/shop_test").info.dbname == NAME
            psycopg.connect({real.url()!r}).execute("TABLE precious")
            for name in (f"{{NAME}}_missing", "other_test"):
                with pytest.raises(psycopg.OperationalError):
                    psycopg.connect(dbname=name)
        """,
    )
    hosted.write(
        "test_makes.py",
        """
        import os, psycopg, pytest
        def test_it():
            name = os.environ["PGDATABASE"] + "_tests"
            with pytest.raises(psycopg.OperationalError):
                psycopg.connect(dbname=name)
            psycopg.connect(autocommit=True).execute(f"CREATE DATABASE {name}")
            assert psycopg.connect(dbname=name).info.dbname == name
        """,
    )
    result = hosted.execute(*runner)
    named = re.findall(r"connected to \S+/(\w+),", result.out + result.err)
    assert sorted(named) == ["other_test", "shop_testing"]


RECREATES = """
    import asyncio, os, asyncpg, psycopg, pytest, sqlalchemy as sa
    def server(driver):  # with no port, libpq follows PGPORT
        return "app:wrong@localhost" if driver.startswith("psycopg") else "app@127.0.0.1:1"

    def send(driver, sql):
        if driver == "asyncpg":
            async def main():
                await (await asyncpg.connect("postgresql://127.0.0.1:1/postgres")).execute(sql)
            return asyncio.run(main())
        url = f"postgresql+{driver}://{server(driver)}/postgres"
        with sa.create_engine(url, isolation_level="AUTOCOMMIT").connect() as admin:
            admin.exec_driver_sql(sql)

    def test_one_that_is_only_created_is_the_migrated_one():
        send("pg8000", "CREATE DATABASE shop TEMPLATE template1")
        psycopg.connect("postgresql://127.0.0.1:1/shop").execute("TABLE orders")
        with pytest.raises(sa.exc.DBAPIError, match="already exists"):
            send("pg8000", "CREATE DATABASE shop")

    @pytest.mark.parametrize("driver", ["psycopg2", "psycopg", "pg8000", "asyncpg"])
    @pytest.mark.parametrize("name", ["shop", "shop_test"])
    def test_one_that_is_dropped_first_is_empty(driver, name):
        in_the_way = psycopg.connect()
        send(driver, f'DROP DATABASE IF EXISTS "{name}";')
        send(driver, f"create database {name}")
        with psycopg.connect(f"postgresql://{server(driver)}/{name}") as connection:
            assert connection.info.dbname == os.environ["PGDATABASE"]
            connection.execute("CREATE TABLE orders ()")

    def test_with_testdbs_port_and_a_login_of_its_own():
        url = f"postgresql://app:wrong@127.0.0.1:{os.environ['PGPORT']}"
        with psycopg.connect(f"{url}/postgres", autocommit=True) as admin:
            admin.execute("DROP DATABASE IF EXISTS kept")
            admin.execute("CREATE DATABASE kept")
        psycopg.connect(f"{url}/kept").close()

    def test_any_other_is_one_of_its_own():
        for sql in ("DROP DATABASE IF EXISTS kept", "CREATE DATABASE kept"):
            send("pg8000", sql)
        with psycopg.connect("postgresql://127.0.0.1:1/kept") as connection:
            connection.execute("CREATE TABLE orders AS SELECT 1")
        send("pg8000", "CREATE DATABASE copied TEMPLATE kept")
        assert psycopg.connect("postgresql://127.0.0.1:1/copied").execute("TABLE orders").fetchall()
"""


@pytest.mark.sampled
@pytest.mark.parametrize(
    "runner", [["pytest"], ["pytest", "-n", "1"], ["testdb", "run", "pytest"]], ids=str
)
def test_a_suite_that_drops_and_creates_its_database_does_so_to_the_test_database(bare, runner):
    bare.with_sql(redirect=["postgresql://127.0.0.1:1/shop", "postgresql://localhost:5432/shop"])
    bare.write("test_it.py", RECREATES)
    url = bare.up()
    query(url, "CREATE DATABASE kept")
    result = bare.execute(*runner)
    assert "11 passed" in result.out
    assert "not testdb's" not in result.out + result.err
    assert query(url, "TABLE orders") == []  # the main database is called shop_test as well
    left = query(url, "SELECT datname FROM pg_database WHERE datname ~ '^shop|kept|copied'")
    assert sorted(left) == [("kept",), ("shop_test",)]
