import psycopg
import pytest

from testdb import urls
from tests.support.servers import query, tables, value

pytestmark = pytest.mark.core


def test_a_template_is_sealed_and_its_clones_get_its_settings_and_grants(hosted, server):
    server.add_role("reader", "x")
    hosted.with_sql("""
        ALTER DATABASE production SET search_path TO "$user", "My, Schema", public;
        ALTER DATABASE production SET app.tenant = 'it''s';
        ALTER ROLE reader IN DATABASE production SET work_mem = '7MB';
        REVOKE CONNECT ON DATABASE production FROM PUBLIC;
        GRANT CREATE ON DATABASE production TO reader WITH GRANT OPTION;
        COMMENT ON DATABASE production IS 'would replace a mark';
    """)
    with pytest.raises(psycopg.OperationalError, match="not currently accepting"):
        tables(server.url(hosted.testdb("template").line))
    facts = """
        SELECT array(SELECT unnest(datacl::text[]) ORDER BY 1),
               array(SELECT setconfig::text FROM pg_db_role_setting WHERE setdatabase = d.oid ORDER BY 1)
        FROM pg_database d WHERE datname = current_database()
    """
    clone = hosted.up()
    assert query(clone, facts) == query(hosted.testdb("create").line, facts)
    assert value(clone, "SHOW app.tenant") == "it's"


@pytest.mark.slow
def test_switching_branches_reuses_templates_and_old_ones_are_collected(bare):
    def switch(number):
        return bare.with_sql(f"CREATE TABLE t{number} ()").testdb("template")

    first, _ = switch(0), switch(1)
    back = switch(0)
    assert (back.line, "built" in back.err) == (first.line, False)
    for number in range(2, 6):
        switch(number)
    listed = [entry["name"] for entry in bare.testdb("template", "list", "--json").json]
    assert len(listed) == 5
    assert first.line in listed


def test_a_forced_build_reaches_the_main_database(hosted):
    url = hosted.with_sql("CREATE TABLE dice AS SELECT random()").up()
    before = value(url, "TABLE dice")
    hosted.testdb("template", "--force")
    hosted.testdb("env")
    assert value(url, "TABLE dice") != before


def test_a_role_is_created_and_owns_everything(bare):
    bare.write(
        "before.sql",
        "CREATE SCHEMA audit; CREATE TABLE audit.log (id serial); CREATE TYPE m AS ENUM ('a')",
    )
    script = "CREATE TABLE t (); INSERT INTO audit.log DEFAULT VALUES; ALTER TYPE m ADD VALUE 'b'; CREATE ROLE r"
    url = bare.with_sql(script, role="shop's", before="before.sql", extensions="file_fdw").up()
    assert urls.parse(url).user == "shop's"
    assert (
        value(url, "SELECT rolsuper OR rolcreaterole FROM pg_roles WHERE rolname = current_user")
        is False
    )
    assert query(
        url, "SELECT DISTINCT tableowner FROM pg_tables WHERE tablename IN ('t', 'log')"
    ) == [("shop's",)]
    with psycopg.connect(url, require_auth="md5"):  # as the superuser, which is far quicker
        pass
    chosen = bare.with_sql(role="other", role_password="short").up()
    with psycopg.connect(chosen, require_auth="scram-sha-256"):
        pass


def test_an_existing_role_on_a_given_server_is_never_altered(hosted, server):
    server.add_role("app", "its own")
    before = server.run("SELECT * FROM pg_authid")
    assert "TESTDB_ROLE_PASSWORD" in hosted.with_sql(role="app").error("up")
    assert value(hosted.up(env={"TESTDB_ROLE_PASSWORD": "its own"}), "SELECT current_user") == "app"
    assert server.run("SELECT * FROM pg_authid") == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "create",
    [
        "CREATE ROLE reader NOLOGIN IN ROLE pg_monitor",
        "DO $$ BEGIN EXECUTE format('CREATE ROLE %I', 'reader'); END $$",
    ],
)
def test_create_role_does_not_break_the_second_build(bare, create):
    bare.with_alembic("CREATE TABLE orders ()", create, "GRANT SELECT ON orders TO reader").up()
    later = bare.revision("r2")
    may_read = "SELECT has_table_privilege('reader', 'orders', 'SELECT')"
    assert value(bare.up(), may_read)
    later.unlink()
    assert value(bare.up(), may_read)


def test_create_role_on_a_given_server_is_explained(hosted):
    hosted.with_sql("CREATE ROLE reader").up()
    assert "Roles belong to the whole server" in hosted.error("template", "--force")
