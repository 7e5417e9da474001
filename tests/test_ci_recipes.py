"""The manual's lines for CI and scripts. Each passes on a sound project, and fails on a broken one."""

import re
import shutil

import pytest
import yaml

from tests.support import REPOSITORY, need
from tests.support.installs import from_conda_forge, install, python_of
from tests.support.servers import tables

pytestmark = pytest.mark.slow

CI = (REPOSITORY / "docs/ci.md").read_text()
GITHUB, SERVICE, GITLAB, PRE_COMMIT = map(yaml.safe_load, re.findall("(?s)```yaml(.*?)```", CI))
CACHING, STEP = yaml.safe_load((REPOSITORY / "action.yml").read_text())["runs"]["steps"]
AS_GITHUB_DOES = ("bash", "-eo", "pipefail", "-c")


@pytest.fixture
def shop(hosted):
    hosted.with_alembic()
    hosted.write("test_it.py", "def test_it(testdb):\n    open('tested', 'w').close()")
    hosted.configure()
    return hosted


def break_it(project):
    project.revision("r2", "broken")


def read_variables(path):
    return dict(line.split("=", 1) for line in path.read_text().splitlines())


def test_gitlab_fails_the_job_if_up_fails(shop):
    lines = [line for line in GITLAB["test"]["script"] if "install" not in line]
    script = "\n".join([*lines[:-1], "echo went on"])
    assert "1 passed" in shop.execute("sh", "-ec", script).out
    break_it(shop)
    assert "went on" not in shop.execute("sh", "-ec", script, status=2).out


def test_githubs_step_sets_the_variables_or_fails(shop, tmp_path):
    (step,) = (each["run"] for each in GITHUB["steps"] if "testdb env" in each.get("run", ""))
    runner = {"GITHUB_ENV": str(tmp_path / "env")}
    shop.execute(*AS_GITHUB_DOES, step, env=runner)
    before = read_variables(tmp_path / "env")
    assert tables(before["TESTDB_URL"]) == {"orders"}
    break_it(shop)
    shop.execute(*AS_GITHUB_DOES, step, env=runner, status=2)
    assert read_variables(tmp_path / "env") == before


def test_the_action_sets_the_variables_or_fails(project, server, tmp_path):
    runner = {"GITHUB_ENV": str(tmp_path / "env"), "INPUT_SERVER": server.ordinary_url}
    runner |= {"INPUT_CACHE": "true", "TESTDB_CACHE": "", "RUNNER_TEMP": str(tmp_path)}
    said = project.execute(*AS_GITHUB_DOES, STEP["run"], env=runner).err
    variables = read_variables(tmp_path / "env")
    assert tables(variables["TESTDB_URL"]) == {"orders"}
    assert said.count("::add-mask::") == 2
    kept = CACHING["with"]["path"].replace("${{ runner.temp }}", str(tmp_path))
    assert variables["TESTDB_CACHE"] == kept
    assert f":{server.address.port}," in project.pytest(env=variables, status=5).out
    break_it(project)
    project.execute(*AS_GITHUB_DOES, STEP["run"], env=runner, status=2)


def test_the_action_installs_testdb_apart_from_the_jobs_python(project, server, tmp_path):
    pins = ("pip", "sqlalchemy==1.4.54", "alembic", "psycopg2-binary")
    install(tmp_path / "job", *pins, python=python_of("3.10"))
    project.append("migrations/env.py", "assert sa.__version__ == '1.4.54'")
    runner = {name: str(tmp_path / name) for name in ("GITHUB_ENV", "GITHUB_PATH", "RUNNER_TEMP")}
    runner |= {"GITHUB_ACTION_PATH": str(REPOSITORY), "INPUT_SERVER": server.url()}
    runner["PATH"] = f"{tmp_path}/job/bin:/usr/bin:/bin"
    project.execute(*AS_GITHUB_DOES, STEP["run"], env=runner)
    later = read_variables(tmp_path / "GITHUB_ENV")
    assert tables(later["TESTDB_URL"]) == {"orders"}
    later["PATH"] = f"{(tmp_path / 'GITHUB_PATH').read_text().strip()}:{runner['PATH']}"
    assert "No drift" in project.execute("sh", "-c", "testdb drift", env=later).out


def test_actionlint_accepts_the_action_and_the_workflow(bare, tmp_path):
    actionlint = from_conda_forge(tmp_path / "tools", "actionlint") / "actionlint"
    shutil.copy(REPOSITORY / "action.yml", bare.root)
    bare.git("init", "-q")

    def lint(inputs, status):
        steps = [*GITHUB["steps"], {"uses": "./", "with": inputs}]
        job = {"runs-on": "ubuntu-latest", **SERVICE, "steps": steps}
        bare.write(".github/workflows/ci.yml", yaml.dump({"on": "push", "jobs": {"test": job}}))
        return bare.execute(actionlint, status=status).out

    assert lint({"server": "local", "cache": "false"}, status=0) == ""
    assert "no-such-input" in lint({"no-such-input": "1"}, status=1)


def test_the_hooks_stop_a_commit_that_only_deletes_a_migration(shop, tmp_path):
    install(tmp_path / "tools", "pre-commit")
    shipped = yaml.safe_load((REPOSITORY / ".pre-commit-hooks.yaml").read_text())
    hooks = [{**hook, "language": "system", "additional_dependencies": []} for hook in shipped]
    hooks += PRE_COMMIT["repos"][0]["hooks"]
    shop.write(".pre-commit-config.yaml", yaml.dump({"repos": [{"repo": "local", "hooks": hooks}]}))
    shop.write(".gitignore", "__pycache__")
    shop.revision("r1", "CREATE TABLE orders (id serial PRIMARY KEY)", after=None)
    shop.revision("r2", "ALTER TABLE orders ADD note text")
    shop.git("init", "-q")
    shop.git("add", ".")
    run, home = (tmp_path / "tools/bin/pre-commit", "run"), {"PRE_COMMIT_HOME": str(tmp_path / "p")}
    assert shop.execute(*run, env=home).out.count("Passed") == 3
    shop.git("commit", "-qm", "all")
    shop.git("rm", "-q", "migrations/versions/r2.py")
    assert shop.execute(*run, env=home, status=1).out.count("...Failed") == 3


@pytest.mark.parametrize("shell", ["bash", "zsh", "dash", "fish", "PowerShell"])
def test_a_failed_env_stops_a_script(hosted, shell, tmp_path):
    manual = (REPOSITORY / "docs/other-runners.md").read_text()
    line = re.search(rf"(?m)^\|[^|]*\b{shell}\b[^|]*\| `(.*)` \|$", manual)[1].replace(r"\|", "|")
    script = hosted.write("script.ps1", f"{line}\nprintenv ODD\n")
    if shell == "PowerShell":
        command = [from_conda_forge(tmp_path / "tools", "powershell") / "pwsh", "-NoProfile"]
        quiet = {"POWERSHELL_TELEMETRY_OPTOUT": "1", "POWERSHELL_UPDATECHECK": "Off"}
        hosted.environment |= quiet | {"DOTNET_ROOT": str(tmp_path / "tools/lib/dotnet")}
        hosted.environment["DOTNET_SYSTEM_GLOBALIZATION_INVARIANT"] = "1"
    else:
        command = [need(shell)]
    odd = "two  words * $(touch ran) 'é' ’\nnext"
    assert hosted.with_sql(env={"ODD": odd}).execute(*command, script).out == f"{odd}\n"
    hosted.write("schema.sql", "broken")
    result = hosted.execute(*command, script, env={"ODD": "before"}, status=None)
    assert (result.status != 0, "before" in result.out) == (True, False)
