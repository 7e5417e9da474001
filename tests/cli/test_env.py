import signal

import pytest

from tests.support import need
from tests.support.projects import finish
from tests.support.servers import query, tables, wait_for

NASTY = "two  words * $(touch ran)\n"


@pytest.mark.sampled
@pytest.mark.parametrize("shell", ["bash", "zsh", "dash", "fish"])
def test_eval_works_unquoted_and_stops_the_shell_on_failure(bare, shell):
    def script(options):
        load = f"(testdb env -f fish {options})" if shell == "fish" else f"$(testdb env {options})"
        return f"""eval {load} && printf %s "$ODD" && testdb psql -XAtc 'TABLE orders'"""

    need(shell)
    bare.with_sql(env={"ODD": NASTY})
    assert (
        bare.execute(shell, "-c", script("")).out == NASTY
    )  # and a server's start did not hang it
    assert bare.execute(shell, "-c", script("--no-such-flag"), status=1).out == ""
    bare.write("schema.sql", "broken")
    assert bare.execute(shell, "-c", script(""), status=1).out == ""


def test_commands_behave_the_same_after_eval(project):
    before = project.testdb("env", "--format", "json").json
    assert set(before) == {"DATABASE_URL", "TEST_DATABASE_URL", "TESTDB_URL"} | {
        f"PG{part}" for part in ("HOST", "PORT", "USER", "PASSWORD", "DATABASE")
    }
    after = project.testdb("env", "--format", "json", env=before)
    assert (after.json, after.err) == (before, "")
    assert "is current" in project.testdb("template", env=before).err


def test_github_gets_a_mask_on_stderr_and_only_variables_on_stdout(hosted, server):
    result = hosted.with_sql().testdb("-q", "env", "--format", "github")
    assert result.err == f"::add-mask::{server.address.password}\n"
    assert "PGDATABASE=shop_test\n" in result.out
    assert "::" not in result.out


@pytest.mark.slow
def test_env_notices_every_change(project):
    url = project.testdb("env", "--json").json["TESTDB_URL"]
    changes = [
        lambda: project.revision("r2", "CREATE TABLE later ()"),
        lambda: project.configure(env={"A": "b"}),
        lambda: query(url.replace("/shop_test", "/postgres"), "DROP DATABASE shop_test"),
        lambda: project.cluster().stop(gently=False),
    ]
    for change in changes:
        change()
        variables = project.testdb("env", "--json").json
        assert tables(url) == {"orders", "later"}
    assert variables["A"] == "b"


@pytest.mark.parametrize(
    ("options", "printed"),
    [("--format=powershell", "Write-Error"), ("-f bogus", "false"), ("-f url", ""), ("--json", "")],
)
def test_a_failure_is_printed_only_in_a_format_that_is_run(bare, options, printed):
    result = bare.testdb("-C", ".", "env", *options.split(), "--no-such-flag", status=2)
    assert result.out.partition(" ")[0].strip() == printed


def test_run_gives_private_clones_and_passes_the_status_on(hosted):
    show = "printenv TESTDB_URL TESTDB_URL_1 TESTDB_URL_2; psql -XAtc 'TABLE orders'; exit 7"
    result = hosted.with_sql().testdb("run", "--workers", "2", "--", "sh", "-c", show, status=7)
    assert len(set(result.out.split())) == 3
    assert hosted.names() == set()
    assert "cannot run" in hosted.testdb("run", "--", "no-such-program", status=127).err


def test_run_keeps_the_data_of_a_failure_when_asked(hosted):
    failing = "psql -Xqc \"INSERT INTO orders (note) VALUES ('clue')\"; false"
    said = hosted.with_sql().testdb("run", "--keep", "--", "sh", "-c", failing, status=1).err
    name = said.split("testdb psql ")[1].strip()
    assert hosted.testdb("psql", name, "-XAtc", "SELECT note FROM orders").line == "clue"


@pytest.mark.sampled
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_run_passes_signals_on_and_still_drops(hosted, number):
    process = hosted.with_sql().start(
        "testdb", "run", "--", "sh", "-c", "touch started; exec sleep 60"
    )
    wait_for((hosted.root / "started").exists)
    process.send_signal(number)
    finish(process, 128 + number)
    assert hosted.names() == set()


def test_ctrl_c_during_drift_is_not_taken_for_a_finding(hosted):
    hosted.configure(command="touch started; exec sleep 60", watch="*.toml")
    process = hosted.start("testdb", "drift", "--save", "schema.json")
    wait_for((hosted.root / "started").exists)
    process.send_signal(signal.SIGINT)
    finish(process, 128 + signal.SIGINT)
