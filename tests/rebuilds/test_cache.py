import json
import os
import shutil
import signal
import zipfile

import pytest

from tests.rebuilds.conftest import STAMPS, stamp
from tests.support.projects import finish
from tests.support.servers import query, value, wait_for

SLOW = f"{STAMPS}; SELECT pg_sleep(1.05); {stamp('first')};"
EVERYTHING = r"""
    CREATE ROLE idle CREATEDB CONNECTION LIMIT 3 VALID UNTIL '2099-01-01';
    CREATE ROLE app LOGIN PASSWORD 'correct-horse';
    GRANT idle TO app WITH ADMIN OPTION; GRANT pg_monitor TO idle;
    ALTER ROLE app SET work_mem = '7MB';
    ALTER DATABASE shop SET search_path = public, "odd one";
    REVOKE TEMPORARY ON DATABASE shop FROM PUBLIC;
    CREATE EXTENSION hstore VERSION '1.7';
    CREATE TABLE orders (
        id serial PRIMARY KEY, gone int, note text,
        state varchar(9) CHECK (state IN ('new', 'paid')),
        size int CHECK (size BETWEEN 1 AND 5 AND size <> 3)
    );
    ALTER TABLE orders DROP gone; ALTER TABLE orders OWNER TO app;
    GRANT SELECT (note) ON orders TO idle;
    INSERT INTO orders (note) SELECT repeat('x', n * 37 % 1500) FROM generate_series(1, 3000) n;
    UPDATE orders SET note = E'moved\r\n\\.\n' WHERE id = 1;
    CREATE UNLOGGED TABLE notes AS SELECT now() AS at;
    CREATE MATERIALIZED VIEW totals AS SELECT count(*) FROM orders;
    CREATE MATERIALIZED VIEW later AS SELECT 1 AS one WITH NO DATA;
    SELECT lo_from_bytea(70000, 'large');
"""
BEYOND_A_DUMP = """
    SELECT (SELECT array_agg(id ORDER BY ctid) FROM orders), (TABLE totals),
           (SELECT extversion FROM pg_extension WHERE extname = 'hstore'),
           (SELECT datacl::text FROM pg_database WHERE datname = current_database()),
           current_setting('search_path'),
           pg_has_role('app', 'idle', 'MEMBER WITH ADMIN OPTION'),
           pg_has_role('idle', 'pg_monitor', 'MEMBER'),
           (SELECT jsonb_agg(to_jsonb(r) - 'oid' ORDER BY rolname) FROM pg_roles r)
"""


@pytest.fixture
def cache(shop, tmp_path):
    shop.project.environment["TESTDB_CACHE"] = str(tmp_path / "cache")
    return tmp_path / "cache"


def built(shop, script=""):
    shop.write("db/1.sql", SLOW + script)
    shop.project.configure(sql="db")
    assert shop.ran() == ["first"]


def contents(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def rewrite(cache, member, old, new):
    for path in cache.iterdir():
        members = contents(path)
        assert old in members[member]
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in members.items():
                archive.writestr(name, text.replace(old, new) if name == member else text)


@pytest.mark.core
def test_all_that_belongs_to_a_template_comes_back_and_no_password_is_stored(shop, server, cache):
    built(shop, EVERYTHING)
    before = server.dump("shop_test"), query(shop.url, BEYOND_A_DUMP)
    stored = json.dumps([contents(path) for path in cache.iterdir()])
    assert not [s for s in ("correct-horse", "SCRAM", server.address.password) if s in stored]
    server.empty()
    assert shop.ran() == [], shop.said
    assert "restored the template from the cache" in shop.said
    assert (server.dump("shop_test"), query(shop.url, BEYOND_A_DUMP)) == before
    as_app = f"postgresql://app:correct-horse@{server.address.place}/shop_test"
    assert value(as_app, "SHOW work_mem") == "7MB"
    assert not [name for name in server.databases() if name.startswith("testdb_tmp")]


def test_another_machine_and_path_run_only_the_new_revision(alembic_shop, server, cache, tmp_path):
    shop = alembic_shop
    shop.revision(3, "op.execute('SELECT pg_sleep(1.05)')")
    assert shop.ran() == ["r1", "r2", "r3"]
    server.empty()
    shop.project.root = shutil.move(shop.project.root, tmp_path / "elsewhere")
    shop.project.environment["TESTDB_HOME"] = str(tmp_path / "another home")
    shop.write("pyproject.toml", '[project]\nname = "renamed"\nversion = "1"\n')
    shop.revision(4)
    assert shop.ran() == ["r4"]
    server.empty()
    assert shop.ran() == []
    shop.check()


def test_the_default_cache_survives_down_and_shows_in_status_and_doctor(bare):
    bare.environment["TESTDB_CACHE"] = ""
    first = query(bare.with_sql(SLOW).up(), "TABLE stamps")
    bare.testdb("down")
    shown = bare.testdb("status", "--json").json["cache"]
    assert (shown["folder"], shown["entries"]) == (str(bare.home / "cache"), 2)
    assert "2 entries" in bare.testdb("status").out
    assert "2 entries" in bare.testdb("doctor").out
    assert query(bare.up(), "TABLE stamps") == first


@pytest.mark.sampled
@pytest.mark.parametrize("harm", ["altered", "cut short", "newer", "another server", "a statement"])
def test_an_entry_that_cannot_be_trusted_is_passed_over(shop, server, cache, harm):
    built(shop, "CREATE ROLE reader;")
    server.empty()
    bystander = server.create("bystander")
    if harm == "altered":
        rewrite(cache, "dump.sql", "step text", "step varchar")
    elif harm == "cut short":
        for path in cache.iterdir():
            os.truncate(path, path.stat().st_size // 2)
    elif harm == "newer":
        rewrite(cache, "entry.json", '"version": 1', '"version": 2')
    elif harm == "another server":
        rewrite(cache, "entry.json", '"server:version": "1', '"server:version": "2')
    else:
        rewrite(cache, "dump.sql", "SET row_security = off", "ALTER ROLE ci NOLOGIN")
    assert shop.ran() == ["first"]
    assert value(server.ordinary_url, "SELECT 1") == 1
    assert query(bystander, "TABLE precious") == [(42,)]


def test_someone_elses_role_of_the_same_name_is_left_alone(shop, server, cache):
    built(shop, "DO $$ BEGIN CREATE ROLE reader; EXCEPTION WHEN duplicate_object THEN END $$;")
    server.empty()
    theirs = server.add_role("reader", "theirs")
    assert shop.ran() == ["first"]
    assert 'refused ALTER ROLE "reader"' in shop.said
    assert value(theirs, "SELECT 1") == 1


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("script", "reason"),
    [
        (
            "CREATE MATERIALIZED VIEW seen AS TABLE stamps; INSERT INTO stamps SELECT * FROM seen;",
            "do not reproduce the rows of public.seen",
        ),
        (
            "CREATE EXTENSION postgres_fdw; CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw;"
            "CREATE USER MAPPING FOR PUBLIC SERVER far OPTIONS (password 'hunter2');",
            "a user mapping for the server far may hold a password",
        ),
        (
            "DO $$ BEGIN EXECUTE 'CREATE ROLE app; ALTER ROLE app PASSWORD ' || quote_literal(1); END $$;",
            'the role "app" has a password',
        ),
    ],
    ids=["an outdated view", "a user mapping", "a computed password"],
)
def test_what_cannot_be_cached_is_built_again_and_testdb_says_why(
    shop, server, cache, script, reason
):
    built(shop, script)
    server.empty()
    assert shop.ran() == ["first"]
    assert reason in shop.said
    assert not [path for path in cache.glob("*") if "dump.sql" in contents(path)]


@pytest.mark.slow
def test_a_forced_build_replaces_the_entries(shop, server, cache):
    built(shop)
    shop.write("db/2.sql", f"SELECT pg_sleep(1.05); {stamp('second')}")
    assert shop.ran() == ["second"]
    shop.project.testdb("template", "--force")
    assert shop.ran() == ["first", "second"]
    server.empty()
    assert shop.ran() == []
    server.empty()
    (shop.project.root / "db/2.sql").unlink()
    assert shop.ran() == ["first"]


@pytest.mark.slow
def test_with_incremental_off_an_entry_that_was_built_in_stages_is_not_taken(shop, server, cache):
    built(shop)
    shop.write("db/2.sql", f"SELECT pg_sleep(1.05); {stamp('second')}")
    assert shop.ran() == ["second"]
    shop.project.configure(sql="db", incremental=False)
    server.empty()
    assert shop.ran() == ["first", "second"]
    server.empty()
    assert shop.ran() == []


@pytest.mark.slow
def test_an_ordinary_user_and_a_role_restore_too(shop, server, cache):
    server.run("ALTER ROLE ci CREATEROLE")
    try:
        shop.project.environment |= {"TESTDB_SERVER": server.ordinary_url, "TESTDB_ROLE": "tests"}
        built(shop, "CREATE EXTENSION hstore;")
        server.empty()
        assert shop.ran() == [], shop.said
    finally:
        server.run("ALTER ROLE ci NOCREATEROLE")


@pytest.mark.slow
def test_jobs_share_a_folder_that_keeps_to_its_size(make_project, server, tmp_path):
    noise = "CREATE TABLE noise AS SELECT gen_random_uuid() FROM generate_series(1, 15000)"
    shared = {"TESTDB_CACHE": str(tmp_path / "cache"), "TESTDB_SERVER": server.url()}
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/notes.txt").write_text("not testdb's")
    projects = [make_project(name).with_sql(SLOW + noise, cache_size=1) for name in "abc"]
    for job in [project.start("testdb", "up", env=shared) for project in projects]:
        assert "did not cache" not in finish(job).err
    assert 2**18 < sum(path.stat().st_size for path in (tmp_path / "cache").iterdir()) < 2**20
    assert (tmp_path / "cache/notes.txt").exists()


@pytest.mark.slow
def test_a_kill_while_saving_or_restoring_only_costs_time(shop, server, cache):
    def kill_at(session):
        running = (
            f"SELECT count(*) FROM pg_stat_activity WHERE pid <> pg_backend_pid() AND {session}"
        )
        up = shop.project.start("testdb", "up")
        wait_for(lambda: value(server.url(), running))
        up.kill()
        finish(up, -signal.SIGKILL)

    many = "CREATE TABLE many AS SELECT n, md5(n::text) FROM generate_series(1, 300000) n"
    shop.write("db/1.sql", f"{SLOW} CREATE ROLE reader; {many}; GRANT SELECT ON many TO reader")
    shop.project.configure(sql="db")
    dumping, loading = "application_name = 'pg_dump'", "query LIKE 'COPY public.many % FROM stdin%'"
    kill_at(dumping)
    server.empty()
    assert shop.ran() == ["first"]
    for moment in (loading, dumping):  # a restore ends with a dump, to check it
        server.empty()
        kill_at(moment)
        assert shop.ran() == [], shop.said
        assert value(shop.url, "SELECT count(*) FROM many") == 300000
        assert not [name for name in server.databases() if name.startswith("testdb_tmp")]


def test_a_folder_that_cannot_be_written_only_costs_time(shop, cache):
    cache.write_text("a file")
    built(shop)
    assert f"{cache} cannot be written" in shop.said
    assert "cannot be written" in shop.project.testdb("doctor").out


@pytest.mark.slow
def test_pytest_saves_its_build_as_it_ends(shop, server, cache):
    shop.project.with_sql(SLOW)
    shop.write("test_it.py", "def test_it(testdb): testdb.connect().execute('TABLE stamps')")
    shop.project.pytest()
    server.empty()
    assert "restored the template from the cache" in shop.project.testdb("up").err


@pytest.mark.slow
def test_the_roles_of_a_checkpoint_that_proves_outdated_are_not_in_the_way(
    alembic_shop, server, cache
):
    shop = alembic_shop
    shop.write("rules.py", "LIMIT = 1")
    code = "op.execute(f'CREATE ROLE idle CONNECTION LIMIT {rules.LIMIT}; SELECT pg_sleep(1.05)')"
    shop.revision(3, code, top="import rules")
    assert shop.ran() == ["r1", "r2", "r3"]
    server.empty()
    shop.write("rules.py", "LIMIT = 22")
    assert shop.ran() == ["r1", "r2", "r3"]
    assert value(shop.url, "SELECT rolconnlimit FROM pg_roles WHERE rolname = 'idle'") == 22
