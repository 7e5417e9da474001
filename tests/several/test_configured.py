"""Further databases that a [databases.NAME] table adds."""

import shutil
import signal

import psycopg
import pytest

from tests.support.projects import ENV_PY, INI, ORDERS, finish
from tests.support.servers import query, tables, value, wait_for

CLICKS = "CREATE TABLE clicks (id serial)"
EVENTS = {"sql": "events.sql", "env": {"EVENTS_URL": "{url}"}}
TESTS = """
import os, psycopg, pytest, sqlalchemy as sa

written_down = sa.create_engine(DEVELOPMENT.replace("postgresql:", "postgresql+psycopg:"))

def click(url=None):
    with psycopg.connect(url or os.environ["EVENTS_URL"]) as events:
        return events.execute("INSERT INTO clicks DEFAULT VALUES RETURNING id").fetchone()[0]

@pytest.mark.parametrize("again", range(3))
def test_each_starts_pristine(testdb, again):
    assert (click(), click(DEVELOPMENT), click(testdb["events"].url)) == (1, 2, 3)
    with written_down.connect() as events:
        assert events.exec_driver_sql("SELECT count(*) FROM clicks").scalar() == 3
    with testdb.connect() as shop:
        assert shop.execute("INSERT INTO orders DEFAULT VALUES RETURNING id").fetchone() == (1,)

def test_hold_and_restore(testdb):
    click()
    with testdb.hold():
        click()
        testdb["events"].restore()
        assert click() == 2
    assert click() == 1

class TestLayer:
    @pytest.fixture(scope="class", autouse=True)
    @staticmethod
    def clicked(testdb_database):
        click(testdb_database["events"].url)

    @pytest.mark.parametrize("again", range(2))
    def test_lasts(self, testdb, again):
        assert click() == 2

def test_a_swap(testdb):
    assert click() == 1
    testdb["events"].connect(autocommit=True).execute("DROP TABLE clicks")

def test_a_commit_beside_a_session_is_no_escape(testdb_session):
    assert click() == 1

def test_a_clone_is_a_set(testdb, testdb_clone):
    assert (click(testdb_clone["events"].url), click()) == (1, 1)
    assert testdb_clone.env["EVENTS_URL"] == testdb_clone["events"].url
    with pytest.raises(KeyError, match="default, events"):
        testdb["evnets"]

def test_fails(testdb):
    assert not click()
"""


@pytest.fixture
def shop(hosted):
    hosted.write("events.sql", CLICKS)
    return hosted.with_sql(databases={"events": EVENTS})


def events_of(project, *name):
    return project.testdb("env", *name, "--json").json["TESTDB_URL_EVENTS"]


def clicks(url):
    return value(url, "SELECT count(*) FROM clicks")


def own(server):
    return {name for name in server.databases() if not name.startswith("testdb_template_")}


@pytest.mark.core
def test_every_verb_takes_the_whole_set(shop, server):
    main, events = shop.up(), events_of(shop)
    assert (tables(main), tables(events)) == ({"orders"}, {"clicks"})
    query(events, "INSERT INTO clicks DEFAULT VALUES")
    assert shop.testdb("psql", "events", "-XAtc", "SELECT count(*) FROM clicks").line == "1"
    shop.testdb("template", "save", "clicked")
    shop.testdb("reset")
    assert clicks(events) == 0
    shop.testdb("reset", "--template", "clicked")
    assert clicks(events_of(shop)) == 1
    shop.testdb("clone", "copy", "--template", "clicked")
    assert clicks(events_of(shop, "copy")) == 1
    shop.testdb("reset", "copy")
    assert clicks(events_of(shop, "copy")) == 0
    shop.testdb("create", "built")
    assert tables(events_of(shop, "built")) == {"clicks"}
    assert 'Name "copy" instead' in shop.error("drop", "copy_events")
    assert shop.testdb("drop", "copy", "--json").json == ["copy", "copy_events"]
    shop.testdb("template", "drop", "clicked")
    assert own(server) == shop.names() == {"shop_test", "shop_test_events", "built", "built_events"}
    shop.with_sql().testdb("down")  # even of a database that the config no longer has
    assert own(server) == set()


@pytest.mark.slow
def test_tests_find_each_database_pristine_and_a_failure_keeps_both(shop, server, development):
    shop.with_sql(databases={"events": EVENTS | {"redirect": development}})
    shop.write("test_it.py", f"DEVELOPMENT = {development!r}\n{TESTS}")
    strictly = ("-W", "error::testdb.IsolationWarning")
    assert "9 passed" in shop.pytest("-n2", "-k", "not fails", *strictly).out
    said = shop.pytest("--testdb-keep", *strictly, status=1).out
    assert "1 failed, 9 passed" in said
    assert 'to the test database "events"' in said
    kept = said.partition("testdb psql ")[2].split()[0]
    assert own(server) == {kept, f"{kept}_events"}
    assert clicks(events_of(shop, kept)) == 1
    shop.append("test_it.py", "with written_down.connect() as c: c.exec_driver_sql('TABLE clicks')")
    assert "10 tests collected" in shop.pytest("--collect-only", "-q").out


@pytest.mark.slow
def test_a_run_has_a_set_for_each_worker_and_one_reset_url(shop, server):
    shop.write(
        "it.sh",
        """
        click() { psql -XAtqc 'INSERT INTO clicks DEFAULT VALUES RETURNING id' "$1"; }
        post() { python -c 'import sys, urllib.request as r; r.urlopen(sys.argv[1], b"")' "$1"; }
        click $EVENTS_URL; click $TESTDB_URL_EVENTS_1; click $TESTDB_URL_EVENTS_2
        post $TESTDB_RESET_URL/hold; click $EVENTS_URL; testdb -q reset; click $EVENTS_URL
        post $TESTDB_RESET_URL/release; testdb -q reset $TESTDB_URL_EVENTS_1
        click $EVENTS_URL; click $TESTDB_URL_EVENTS_1; click $TESTDB_URL_EVENTS_2
        """,
    )
    out = shop.testdb("run", "--workers", 2, "--", "sh", "-e", "it.sh").out
    assert "".join(out.split()) == "11122112"
    assert own(server) == set()
    said = shop.testdb("run", "--keep", "--", "sh", "-c", "exit 3", status=3).err
    kept = said.partition("testdb psql ")[2].split()[0]
    assert own(server) == {kept, f"{kept}_events"}


@pytest.mark.slow
def test_a_set_that_lacks_a_part_is_never_used(shop, server):
    main = shop.up()
    query(main, "INSERT INTO orders DEFAULT VALUES")
    shop.testdb("clone", "copy")
    shop.testdb("clone", "gone")
    for name in ("shop_test_events", "copy_events", "gone"):
        server.run("DROP DATABASE {}", name)
    assert clicks(events_of(shop)) == value(main, "SELECT count(*) FROM orders") == 0
    assert "testdb reset copy" in shop.error("env", "copy")
    shop.testdb("reset", "copy")
    assert own(server) == {"shop_test", "shop_test_events", "copy", "copy_events"}

    shop.write("events.sql", "SELECT pg_sleep(60)")
    up = shop.start("testdb", "up")
    sleeping = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    wait_for(lambda: server.run(sleeping))
    up.kill()
    finish(up, -signal.SIGKILL)
    wait_for(lambda: not server.run("SELECT FROM pg_locks WHERE locktype = 'advisory'"))
    shop.write("events.sql", "CREATE TABLE views ()")
    assert tables(events_of(shop)) == {"views"}
    assert len(own(server)) == 4


@pytest.mark.slow
def test_a_set_expires_as_a_whole_once_none_of_it_is_in_use(shop, server):
    shop.testdb("clone", "old", "-n", 2, "--ttl", "0s")
    with psycopg.connect(events_of(shop, "old_2")):
        assert shop.testdb("drop", "--stale", "--json").json == ["old_1", "old_1_events"]
    wait_for(lambda: not server.run("SELECT FROM pg_stat_activity WHERE datname = 'old_2_events'"))
    shop.up()
    assert own(server) == {"shop_test", "shop_test_events"}


@pytest.mark.slow
def test_a_name_that_is_taken_or_too_long_is_no_obstacle(shop, server):
    theirs = server.create("shop_test_events")
    assert tables(events_of(shop)) == {"clicks"}
    shop.testdb("clone", "x" * 61, "-n", 2)
    assert events_of(shop, "x" * 61 + "_1") != events_of(shop, "x" * 61 + "_2")
    shop.testdb("down")
    assert (own(server), tables(theirs)) == ({"shop_test_events"}, {"precious"})


@pytest.mark.slow
def test_a_second_alembic_config_gets_its_own_development_database_and_drift(hosted, development):
    hosted.with_alembic()
    hosted.write("events/alembic.ini", f"{INI}sqlalchemy.url = {development}")
    connect = "engine = sa.create_engine(context.config.get_main_option('sqlalchemy.url'))"
    hosted.write("events/migrations/env.py", ENV_PY.format(connect=connect, options=""))
    shutil.copy(hosted.root / "models.py", hosted.root / "events")
    hosted.revision(
        "e1", ORDERS.replace("note", "lost"), after=None, folder="events/migrations/versions"
    )
    hosted.configure(databases={"events": {"alembic": "events/alembic.ini"}})
    read = f"import psycopg; psycopg.connect({development!r}).execute('SELECT lost FROM orders')"
    hosted.testdb("run", "--", "python", "-c", read)
    found = hosted.testdb("drift", "--json", status=1).json["findings"]
    assert {(f["database"], f["name"]) for f in found} == {("events", "lost"), ("events", "note")}
    assert "events: orders" in hosted.testdb("drift", status=1).out
    hosted.testdb("drift", "--database", "default")
    hosted.testdb("drift", "--accept")
    assert "lost" in (hosted.root / "testdb-drift.events.json").read_text()
    hosted.testdb("drift", "--save", "schema.json")
    assert "Not checked" not in hosted.testdb("drift", "--against", "schema.json").out
    said = hosted.testdb("drift", "--against", hosted.up()).out
    assert "Not checked: events: --against, which needs --database events" in said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"1st": EVENTS}, "cannot be the name of a database"),
        ({"events": {"version": 17}}, 'cannot be set for the database "events" alone'),
        ({"events": {"slq": "events.sql"}}, 'Did you mean "sql"'),
        ({"events": {"env": {"A": "{url}"}}}, 'nothing builds the database "events"'),
        ({"default": EVENTS}, "is the main database"),
        ({"a": EVENTS, "b": EVENTS}, "both set EVENTS_URL"),
        ({"a-b": {"sql": "x"}, "A_b": {"sql": "x"}}, "would both set TESTDB_URL_A_B"),
        ({"events": EVENTS | {"env": {"DATABASE_URL": "{url}"}}}, "both set DATABASE_URL"),
        ("events", "Give each further database a table"),
    ],
)
def test_a_table_that_makes_no_sense_is_refused(shop, tables, said):
    assert said in shop.with_sql(databases=tables).error("up")


@pytest.mark.slow
def test_the_warning_names_only_a_database_that_may_be_someones(bare, other_server, server):
    reports = server.create("reports")
    bare.with_sql().write(
        "it.py",
        f"""
        import psycopg
        psycopg.connect(dbname="postgres", autocommit=True).execute("CREATE DATABASE own")
        for url in ("dbname=own", {other_server.url()!r}, {reports!r}):
            psycopg.connect(url).close()
        """,
    )
    said = bare.testdb("run", "--", "python", "it.py").err
    assert said.count("is not testdb's") == said.count("/reports, which is not testdb's") == 1
    assert "If it has a schema of its own" in said
