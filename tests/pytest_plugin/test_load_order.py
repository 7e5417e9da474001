"""The plugin among other plugins, and in a repository with several projects."""

from itertools import permutations

import pytest

PLUGINS = {
    "reads_files": """
        import dotenv
        def pytest_load_initial_conftests():
            dotenv.load_dotenv("local.env", override=True)
    """,
    "imports_app": """
        import pytest
        @pytest.hookimpl(tryfirst=True)
        def pytest_load_initial_conftests():
            import app
    """,
}
USAGE_ERROR = pytest.ExitCode.USAGE_ERROR


@pytest.mark.sampled
@pytest.mark.parametrize(
    "order", list(permutations([*PLUGINS, "testdb.pytest_plugin"])), ids=" ".join
)
def test_it_comes_after_env_files_and_before_the_app_in_every_order(hosted, order):
    for name, text in PLUGINS.items():
        hosted.write(f"{name}.py", text)
    hosted.write("local.env", "DATABASE_URL=development\nTESTDB_NAME=from_file")
    hosted.with_sql().write("app.py", "import os\nURL = os.environ['DATABASE_URL']")
    hosted.write("test_it.py", "import app\ndef test_it(): assert '/from_file_' in app.URL")
    variables = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTHONPATH": "."}
    hosted.execute("pytest", *(f"-p{name}" for name in order), env=variables)


@pytest.mark.slow
def test_any_overwritten_address_is_pointed_out_once(hosted):
    hosted.with_sql(env={"SHOP_HOST": "{host}", "PEPPER": "x"})
    hosted.write("conftest.py", "import os\nos.environ.update(SHOP_HOST='db', PEPPER='y')")
    hosted.write("test_it.py", "import os\ndef test_it(): os.environ['PGDATABASE'] = 'late'")
    out = hosted.pytest().out
    assert [out.count(f"changed {name} after") for name in ("SHOP_HOST", "PGDATABASE")] == [1, 1]
    assert "PEPPER" not in out
    assert "SHOP_HOST" in hosted.pytest("-W", "error", status=USAGE_ERROR).err


@pytest.fixture
def monorepo(hosted):
    for service in ("orders", "people"):
        hosted.write(f"{service}/testdb.toml", 'sql = "schema.sql"')
        hosted.write(f"{service}/schema.sql", f"CREATE TABLE {service} ()")
        hosted.write(
            f"{service}/tests/test_{service}.py",
            f"def test_it(testdb): testdb.connect(autocommit=True).execute('TABLE {service}')",
        )
    return hosted


@pytest.mark.slow
def test_from_a_monorepos_root_it_follows_testpaths(monorepo):
    monorepo.write("pytest.ini", "[pytest]\ntestpaths = peo*/tests")
    assert "1 passed" in monorepo.pytest().out
    assert "1 passed" in monorepo.pytest("orders").out


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [["orders", "people"], [], ["-n", "1"]], ids=str)
def test_two_projects_in_one_run_are_a_usage_error(monorepo, arguments):
    said = monorepo.pytest(*arguments, status=USAGE_ERROR).err
    assert "several projects" in said
    assert "pytest people" in said
