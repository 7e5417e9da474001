import os

import pytest

from tests.support.servers import tables, value


def rebuilds(project, **options):
    """Why the template was rebuilt, if it was."""
    said = project.testdb("template", **options).err
    return said if "built the template" in said else None


@pytest.mark.slow
def test_whatever_the_build_read_is_an_input_and_nothing_else_is(hosted):
    hosted.write("app/kinds.py", "KINDS = 'a'")
    hosted.write("data/rows.csv", "1")
    code = """
        from app.kinds import KINDS
        for name in os.listdir("data"): open(f"data/{name}").read()
        os.path.exists("flag"), os.environ.get("TENANT"), dict(os.environ), os.environ.copy()
        open("build.log", "a").write("ran"); open("build.log").read()
        try: import local_settings
        except ImportError: pass
    """
    hosted.with_alembic().revision("r2", top="import os", code=code)
    assert rebuilds(hosted)
    for path in (
        "README.md",
        "tests/test_x.py",
        "app/unrelated.py",
        "migrations/versions/.r2.py.swp",
    ):
        hosted.write(path, "# new")
    os.utime(hosted.root / "app/kinds.py", (1, 1))
    assert not rebuilds(hosted, env={"UNRELATED": "1"})
    for path in ("app/kinds.py", "data/rows.csv", "data/more.csv", "flag", "local_settings.py"):
        hosted.write(path, "KINDS = 'b'")
        assert path in rebuilds(hosted)
    hosted.revision("r3")
    assert "migrations/versions/r3.py is new" in rebuilds(hosted)
    assert "the variable TENANT changed" in rebuilds(hosted, env={"TENANT": "x"})
    assert "the setting extensions changed" in rebuilds(hosted.configure(extensions="citext"))


@pytest.mark.slow
def test_a_project_is_not_taken_for_a_library_by_its_path(make_project, server):
    project = make_project(folder="my-packages/shop").with_alembic()
    project.environment["TESTDB_SERVER"] = server.url()
    project.up()
    project.revision("r1", "CREATE TABLE other ()", after=None)
    assert tables(project.up()) == {"other"}


@pytest.mark.slow
def test_an_edit_that_keeps_size_and_time_beats_the_bytecode_cache(hosted):
    path = hosted.with_alembic().revision("r2", "CREATE TABLE aaa ()")
    hosted.execute("python", "-m", "compileall", "-q", ".")
    hosted.up()
    before = path.stat()
    path.write_text(path.read_text().replace("aaa", "bbb"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert tables(hosted.up()) == {"orders", "bbb"}


@pytest.mark.slow
def test_a_library_that_the_build_loaded_is_an_input(hosted, tmp_path):
    site = hosted.root / "lib" / "site-packages"
    hosted.write("lib/site-packages/fancy.py", "")
    hosted.write("lib/site-packages/fancy_types-1.0.dist-info/RECORD", "fancy.py,,\n")
    hosted.environment["PYTHONPATH"] = str(site)
    hosted.with_alembic().revision("r2", top="import fancy")
    hosted.up()
    hosted.write("lib/site-packages/unused-1.0.dist-info/RECORD", "")
    assert not rebuilds(hosted)
    (site / "fancy_types-1.0.dist-info").rename(site / "fancy_types-2.0.dist-info")
    assert "fancy_types went from 1.0 to 2.0" in rebuilds(hosted)


def test_a_file_edited_during_the_build_counts_as_changed(hosted):
    hosted.write("value", "old")
    code = "op.execute(f\"CREATE TABLE t AS SELECT '{open('value').read()}' AS v\"); os.system('sh ./edit')"
    hosted.write("edit", "printf new > value")
    hosted.with_alembic().revision("r2", top="import os", code=code)
    assert [value(hosted.up(), "TABLE t") for _ in range(2)] == ["old", "new"]


def test_a_command_is_fingerprinted_by_watch_or_else_by_everything(hosted):
    hosted.write("db/1.sql", "CREATE TABLE one ();")
    hosted.configure(command="cat db/*.sql | psql -Xq", watch="db/**").up()
    hosted.write("README.md", "new")
    assert not rebuilds(hosted)
    hosted.write("db/2.sql", "CREATE TABLE two ();")
    assert tables(hosted.up()) == {"one", "two"}
    assert "no `watch`" in rebuilds(hosted.configure(command="cat db/*.sql | psql -Xq"))
    assert not rebuilds(hosted)
    hosted.write("db/2.sql", "CREATE TABLE three ();")
    assert rebuilds(hosted)


@pytest.mark.slow
def test_variables_count_however_they_are_read(hosted):
    hosted.write(".env", "DERIVED=${IN_DOTENV}")
    hosted.write("query.sql", "SELECT '$IN_TEMPLATE'")
    code = """
        import dotenv, flask, pydantic, pydantic_settings, string
        class Db(pydantic.BaseModel):
            prefix: str = ""
        class Settings(pydantic_settings.BaseSettings, env_nested_delimiter="__"):
            nest: Db = Db()
            plain: str = ""
        Settings(_env_prefix="shop_"), dotenv.dotenv_values(".env"), os.environb.get(b"AS_BYTES")
        flask.Flask("x").config.from_prefixed_env()
        string.Template(open("query.sql").read()).safe_substitute(os.environ)
        os.system("true $IN_SHELL")
    """
    hosted.with_alembic().revision("r2", top="import os", code=code)
    copies = """
        {**os.environ}.get("COPIED"), {k.lower(): v for k, v in os.environ.items()}.get("lowered")
        [name for name in os.environ if name.startswith("FEATURE_")]
    """
    hosted.revision("r3", top="import os", code=copies).with_name("unread.txt").write_text("UNREAD")
    hosted.up()

    def is_current(**variables):
        return hosted.testdb("status", "--json", env=variables).json["template"]["current"]

    assert is_current(UNRELATED="1", UNREAD="1", SSH_TTY="1", OLDPWD="/", TMPDIR="/tmp")
    read = "SHOP_NEST__PREFIX shop_plain IN_DOTENV AS_BYTES FLASK_NEW IN_TEMPLATE IN_SHELL COPIED LOWERED FEATURE_X"
    assert [name for name in read.split() if is_current(**{name: "1"})] == []


@pytest.mark.slow
def test_a_file_counts_however_it_was_looked_for(hosted):
    for folder in "abcde":
        hosted.write(f"{folder}/app/__init__.py", "")
    code = """
        import glob, importlib.util, pathlib
        glob.glob("a/*/models.py"), list(pathlib.Path("b").glob("*/models.py"))
        os.access("c/app/models.py", os.R_OK), os.path.lexists("d/app/models.py")
        importlib.util.find_spec("e.app.models")
    """
    hosted.with_alembic().revision("r2", top="import os", code=code)
    hosted.up()
    for folder in "abcde":
        assert hosted.testdb("status", "--json").json["template"]["current"]
        new = hosted.write(f"{folder}/app/models.py", "")
        assert not hosted.testdb("status", "--json").json["template"]["current"], folder
        new.unlink()
