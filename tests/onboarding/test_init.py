import codecs
import tomllib

from tests.support.projects import MODELS
from tests.support.servers import tables


def test_init_finds_models_and_variables_and_keeps_the_rest_of_the_file(hosted):
    original = codecs.BOM_UTF8 + b'# ours\r\n[project]\r\nname   = "shop"  # keep'
    (hosted.root / "pyproject.toml").write_bytes(original)
    hosted.write(
        "app/db.py",
        """
        import os, sqlalchemy.orm
        HOST, SECRET, DEBUG = os.getenv("DB_HOST"), os.environ["SECRET"], os.getenv("DEBUG")
        Base = sqlalchemy.orm.declarative_base()
        """,
    )
    hosted.write(
        "app/models/orders.py",
        MODELS.replace(
            "metadata = sa.MetaData()", "from app.db import Base; metadata = Base.metadata"
        ),
    )
    proposed = hosted.testdb("init", "--dry-run").out
    assert (hosted.root / "pyproject.toml").read_bytes() == original
    assert tomllib.loads(proposed)["tool"]["testdb"] == {
        "metadata": "app.db:Base",
        "imports": ["app.models"],
        "env": {"DB_HOST": "{host}", "SECRET": "only-for-tests"},
    }
    hosted.testdb("init")
    written = (hosted.root / "pyproject.toml").read_bytes()
    assert written.startswith(original + b"\r\n\r\n[tool.testdb]\r\n")
    assert tables(hosted.up()) == {"orders"}
    assert "left as it is" in hosted.testdb("init").err
    assert (hosted.root / "pyproject.toml").read_bytes() == written


def test_an_ordinary_project_gets_an_empty_table_and_sql_gets_a_pattern(project, make_project):
    assert project.testdb("init", "--dry-run").out == "[tool.testdb]\n"
    other = make_project("ledger")
    (other.root / "pyproject.toml").unlink()
    assert "found nothing" in other.error("init")
    other.write("db/migrations/1.sql", "")
    other.testdb("init")
    assert (other.root / "testdb.toml").read_text() == 'sql = ["db/migrations/*.sql"]\n'


def test_doctor_shows_choices_and_faults_and_starts_nothing(project):
    checks = {check["subject"]: check for check in project.testdb("doctor", "--json").json}
    assert checks["source"]["summary"] == "Alembic (alembic.ini)"
    assert "found PostgreSQL" in checks["server"]["details"][0]
    assert not project.testdb("status", "--json").json["running"]
    project.execute("python", "-m", "venv", "--without-pip", ".venv")
    assert "lacks sqlalchemy, alembic" in project.testdb("doctor", status=2).out
    assert 'Did you mean "server"' in project.configure(sever="x").testdb("doctor", status=2).out
