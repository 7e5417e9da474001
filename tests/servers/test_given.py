import re
import socket
import subprocess
import time
from dataclasses import replace
from urllib.parse import quote

import psycopg
import pytest

from testdb import urls
from testdb.servers.account import Account
from tests.support import need
from tests.support.projects import finish
from tests.support.servers import ORDINARY_PASSWORD, Server, query, tables, value


@pytest.mark.core
def test_createdb_is_enough_and_down_drops_only_this_checkouts(guest, make_project, server):
    other = make_project(folder="other").with_sql()
    other.environment.update(guest.environment)
    guest.with_sql().up()
    guest.testdb("clone", "mine")
    guest.testdb("template", "save", "saved")
    result = other.testdb("up")
    assert "built" not in result.err
    assert urls.parse(result.line).database.startswith("shop_test_")
    assert "another checkout" in other.error("drop", "shop_test")
    guest.testdb("down")
    assert tables(result.line) == {"orders"}
    assert not {"mine", "shop_test"} & server.databases()
    assert "saved" in other.testdb("template", "list").out


def test_a_server_given_by_flag_is_kept_to_until_down(bare, server):
    url = (
        bare.with_sql()
        .testdb("--server", server.ordinary_url.replace("ql:", "ql+asyncpg:"), "up")
        .line
    )
    assert bare.testdb("env", "--json").json["TESTDB_URL"] == url
    bare.testdb("down")
    assert urls.parse(bare.up()).port != server.address.port


@pytest.mark.slow
def test_a_socket_and_tls_options_reach_the_migrations_and_the_variables(project, open_folder):
    key, certificate = open_folder / "key", open_folder / "crt"
    make = [
        need("openssl"),
        "req",
        "-x509",
        "-nodes",
        "-subj",
        "/CN=127.0.0.1",
        "-keyout",
        key,
        "-out",
        certificate,
    ]
    subprocess.run(make, check=True, capture_output=True)
    Account.choose().give(key)
    tls = {"ssl": "on", "ssl_key_file": str(key), "ssl_cert_file": str(certificate)}
    project.revision(
        "r2", "CREATE TABLE seen AS SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
    )
    with Server(open_folder, unix_socket_directories=str(open_folder), **tls) as server:
        options = (("sslmode", "verify-full"), ("sslrootcert", str(certificate)))
        secure = replace(server.address, options=options).url()
        variables = project.testdb("--server", secure, "env", "--json").json
        assert variables["PGSSLMODE"] == "verify-full"
        assert value(variables["TESTDB_URL"], "TABLE seen") is True
        by_socket = replace(server.address, host=str(open_folder)).url()
        url = project.testdb("--server", by_socket, "create").line
        assert value(url, "SELECT inet_server_addr()") is None
        assert value(url, "TABLE seen") is False


def test_server_env_lists_what_is_missing_and_is_the_same_after_eval(bare, server):
    bare.with_sql(server="env", env={"DB_NAME": "{database}"})
    assert "needs DB_HOST, DB_USER, DB_PASSWORD, DB_NAME" in bare.error("up")
    bare.write(
        ".env",
        f'POSTGRES_HOST=127.0.0.1\nDB_PORT={server.address.port}\nDB_PASSWORD="{ORDINARY_PASSWORD}"',
    )
    given = {"PGUSER": "ci", "PGDATABASE": "store"}
    before = bare.testdb("env", "--json", env=given).json
    assert before["PGDATABASE"] == "store_test"
    assert bare.testdb("env", "--json", env=given | before).json == before
    bare.testdb("down", env=given | before)
    assert bare.testdb("env", "--json", env=given | before).json == before


def holding_the_password(project):
    forms = [ORDINARY_PASSWORD.encode(), quote(ORDINARY_PASSWORD, safe="").encode()]
    paths = (path for path in project.home.rglob("*") if path.is_file())
    return {path.name for path in paths if any(form in path.read_bytes() for form in forms)}


def described(server):
    place = {"DB_HOST": "127.0.0.1", "DB_PORT": str(server.address.port), "DB_NAME": "shop"}
    return place | {"DB_USER": "ci", "PGPASSWORD": ORDINARY_PASSWORD}


@pytest.mark.sampled
@pytest.mark.parametrize("origin", ["variables", "TESTDB_SERVER", ".env", "config", "PGPASSWORD"])
def test_a_password_that_later_commands_can_find_is_never_stored(bare, server, origin):
    flags, url = [], server.ordinary_url
    bare.with_sql(**{"server": url} if origin == "config" else {})
    if origin == "variables":
        bare.environment |= described(server)
        flags = ["--server", "env"]
    elif origin == "PGPASSWORD":
        bare.environment["PGPASSWORD"] = ORDINARY_PASSWORD
        flags = ["--server", replace(urls.parse(url), password="").url()]
    elif origin == ".env":
        bare.write(".env", f"TESTDB_SERVER={url}")
    elif origin == "TESTDB_SERVER":
        bare.environment["TESTDB_SERVER"] = url
    exported = bare.testdb(*flags, "env", "--json").json
    assert bare.testdb("env", "--json", env=exported).json == exported
    assert holding_the_password(bare) == set()
    bare.testdb("down", "--all")
    assert "shop_test" not in server.databases()


@pytest.mark.sampled
@pytest.mark.parametrize("ending", ["unreachable", "down", "down --all"])
def test_a_password_from_a_flag_is_stored_until_down(bare, server, ending):
    url = bare.with_sql().testdb("--server", server.ordinary_url, "up").line
    exported = bare.testdb("env", "--json").json
    bare.testdb("clone", env=exported)
    assert bare.up() == url
    assert holding_the_password(bare) == {"state.json", "state.copy"}
    if ending == "unreachable":
        with socket.socket() as closed:
            closed.bind(("127.0.0.1", 0))
            elsewhere = replace(urls.parse(url), port=closed.getsockname()[1]).url()
            assert "cannot reach" in bare.error("--server", elsewhere, "down")
    else:
        bare.testdb(*ending.split())
    assert holding_the_password(bare) == set()


@pytest.mark.slow
def test_a_password_that_eval_replaces_with_the_roles_is_stored_until_down(bare, server):
    server.add_role("app", "the app's")
    server.run("GRANT app TO ci")
    bare.with_sql(server="env", role="app", role_password="the app's")
    exported = described(server) | bare.testdb("env", "--json", env=described(server)).json
    assert exported["PGPASSWORD"] == "the app's"
    bare.testdb("down", env=exported)
    assert "shop_test" not in server.databases()
    assert holding_the_password(bare) == set()


def test_a_development_url_or_dotenv_never_chooses_the_server(bare, server):
    development = {
        "DATABASE_URL": server.url(),
        "DB_HOST": "127.0.0.1",
        "DB_PORT": str(server.address.port),
    }
    assert urls.parse(bare.with_sql().up(env=development)).port != server.address.port


@pytest.mark.slow
def test_up_waits_for_a_server_that_is_still_starting(bare, tmp_path):
    with Server(tmp_path / "late") as server:
        server.cluster.stop(gently=True)
        late = {"TESTDB_SERVER": server.url(), "TESTDB_WAIT": "60"}
        process = bare.with_sql().start("testdb", "up", env=late)
        assert "waiting up to 60 s" in process.stderr.readline()
        server._local.start()
        assert tables(finish(process).line) == {"orders"}


def test_a_standby_is_refused(bare, tmp_path):
    with Server(tmp_path / "standby") as server:
        server.cluster.stop(gently=True)
        (server.cluster.data / "standby.signal").touch()
        server._local.start()
        assert "read-only standby" in bare.with_sql().error("--server", server.url(), "up")


@pytest.mark.parametrize("mode", ["transaction", "session"])
def test_a_pooler_serves_only_in_session_mode(bare, server, open_folder, mode):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (open_folder / "users").write_text(f'"postgres" "{server.address.password}"\n')
    (open_folder / "ini").write_text(
        f"[databases]\n* = host=127.0.0.1 port={server.address.port}\n[pgbouncer]\n"
        f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\npool_mode = {mode}\n"
        f"auth_type = md5\nauth_file = {open_folder}/users\n"
    )
    program = need("pgbouncer")
    url = replace(server.address, port=port).url()
    with subprocess.Popen(
        [program, "-q", open_folder / "ini"], **Account.choose().switch
    ) as pooler:
        try:
            if mode == "transaction":
                assert "pooler in transaction mode" in bare.with_sql().error("--server", url, "up")
            else:
                assert tables(bare.with_sql().testdb("--server", url, "up").line) == {"orders"}
        finally:
            pooler.terminate()


@pytest.mark.slow
def test_sixteen_jobs_on_two_schemas_share_two_builds_and_harm_no_one(make_project, server):
    jobs = [make_project(folder=f"job{n}").with_alembic() for n in range(16)]
    for number, job in enumerate(jobs):
        job.environment = {"TESTDB_SERVER": server.ordinary_url, "TESTDB_HOME": f"{job.root}-home"}
        if number % 2:
            job.revision("r2", "CREATE TABLE later ()")
    results = [finish(process) for process in [job.start("testdb", "up") for job in jobs]]
    assert sum("built the template" in result.err for result in results) == 2
    mains = [result.line for result in results]
    assert [len(tables(url)) for url in mains] == [1, 2] * 8
    for number, url in enumerate(mains):
        query(url, f"INSERT INTO orders VALUES ({number})")
    dead = jobs[0].start("testdb", "run", "--", "sh", "-c", "kill -9 $PPID")
    finish(dead, -9)
    busy = "testdb clone && testdb up && testdb drop --all && testdb drop --stale && testdb down"
    for process in [job.start("sh", "-c", busy) for job in jobs[:8]]:
        finish(process)
    assert [value(url, "SELECT id FROM orders") for url in mains[8:]] == list(range(8, 16))
    assert len(server.databases()) == 8 + 2

    # A day later, the other jobs have died without a `down`.
    for name in server.databases():
        mark = value(
            server.url(),
            "SELECT shobj_description(oid, 'pg_database') FROM pg_database WHERE datname = %s",
            name,
        )
        aged = re.sub(r'"expires": [\d.]+', f'"expires": {time.time() - 1}', mark)
        query(
            server.url(),
            psycopg.sql.SQL("COMMENT ON DATABASE {} IS {}").format(
                psycopg.sql.Identifier(name), aged
            ),
        )
    jobs[0].testdb("drop", "--stale")
    assert all(name.startswith("testdb_template") for name in server.databases())
