import codecs
import json

import pytest

from tests.support.projects import MODELS, ORDERS
from tests.support.servers import query

DRIFTED = "CREATE TABLE orders (id serial PRIMARY KEY, note varchar(9), legacy_code int)"


def ids(result):
    return {(f["severity"], f["id"]) for f in result.json["findings"]}


def test_the_report_shows_both_sides_the_place_and_what_to_do(guest):
    guest.with_alembic(DRIFTED, "ALTER TABLE orders ADD CONSTRAINT ck CHECK (id > 0)")
    out = guest.testdb("drift", status=1).out
    assert out.startswith("orders\n")
    assert (
        "note differs in its type  (models.py:8)\n    models:     text\n    migrations: character varying(9)"
        in out
    )
    assert "by hand, as autogenerate will not see this" in out
    again = guest.testdb("drift", status=1)
    assert (again.out, "reused" in again.err) == (out, True)
    guest.write("models.py", MODELS.replace("sa.Text", "sa.String(9)"))
    assert "differs" not in guest.testdb("drift", status=1).out


@pytest.mark.slow
def test_names_stay_text_in_every_format(hosted):
    name = "[red]a|`<b>\n::error::x\x1b"
    hosted.with_alembic(ORDERS, f'ALTER TABLE orders ADD "{name}" int')
    outputs = {
        f: hosted.testdb("drift", "--format", f, status=1)
        for f in ("text", "JSON", "markdown", "github")
    }
    assert outputs["JSON"].json["findings"][0]["name"] == name
    assert "[red]a|`<b>\\n::error::x\\x1b" in outputs["text"].out
    assert "\\[red\\]a\\|\\`&lt;b&gt;" in outputs["markdown"].out
    annotation, _ = outputs["github"].out.splitlines()
    assert annotation.startswith("::error file=models.py,line=4,title=")


def test_notes_fail_only_when_strict_and_say_what_create_all_lacks(hosted):
    hosted.with_alembic(ORDERS, "CREATE VIEW v AS SELECT 1")
    assert ids(hosted.testdb("drift", "--json")) == {("note", "view:v")}
    hosted.testdb("drift", "--strict", status=1)
    assert "run without" in hosted.configure(source="metadata").testdb("drift").out


def test_the_filters_and_version_table_of_env_py_are_honoured(hosted):
    options = (
        ", version_table='mine', include_name=lambda name, kind, parents: name != 'by_name'"
        ", include_object=lambda item, name, kind, reflected, other: not (reflected and name.startswith('legacy'))"
    )
    tables = [f"CREATE TABLE {name} (a int)" for name in ("by_name", "legacy_t", "stray")]
    hosted.with_alembic(DRIFTED, *tables, "CREATE INDEX legacy_i ON orders (id)", options=options)
    assert ids(hosted.testdb("drift", "--json", status=1)) == {
        ("drift", "table:stray"),
        ("drift", "column:orders.note"),
    }
    hosted.configure(drift={"ignore": ["table:str*", "column:orders.note"]}).testdb("drift")


@pytest.mark.slow
def test_models_go_where_the_search_path_of_env_py_puts_them(hosted):
    connect = "engine = sa.create_engine('', connect_args={'options': '-csearch_path=tenant'})"
    hosted.write("schema.sql", "CREATE SCHEMA tenant")
    hosted.with_alembic(connect=connect).configure(before="schema.sql")
    assert ids(hosted.testdb("drift", "--json")) == set()


def test_could_not_check_is_an_error(hosted):
    hosted.with_alembic(models="import sqlalchemy as sa\nmetadata = sa.MetaData()")
    assert "imports = " in hosted.error("drift")
    hosted.write("models.py", MODELS)
    hosted.revision("r2", "CREATE EXTENSION no_such_thing")
    assert "no_such_thing" in hosted.error("drift")


def test_models_that_nothing_imports_are_compared_if_there_are_no_others(hosted):
    hosted.with_alembic(DRIFTED, models="import sqlalchemy as sa\nmetadata = sa.MetaData()")
    hosted.write(
        "tables.py", MODELS.replace("metadata = sa.MetaData()", "from models import metadata")
    )
    for _ in range(2):
        out = hosted.testdb("drift", status=1).out
        assert "legacy_code is only in the migrations" in out
        assert "testdb imported tables.py" in out


@pytest.mark.slow
def test_no_other_file_is_imported_if_the_models_fail_to_load(hosted):
    hosted.with_alembic().configure(imports=["no_such_module"])
    hosted.append("tables.py", "open('imported', 'w')\nclass Old:\n    __tablename__ = 'old'")
    assert "no_such_module" in hosted.error("drift")
    assert not (hosted.root / "imported").exists()


@pytest.mark.slow
def test_the_shells_ssl_mode_does_not_apply_to_a_dump_on_a_private_server(project):
    project.write("live.sql", f"{ORDERS};")
    project.testdb("drift", "--against", "live.sql", env={"PGSSLMODE": "require"})


def test_a_models_table_that_before_creates_is_said_to_be_unchecked(hosted):
    hosted.with_alembic("SELECT 1").write("platform.sql", DRIFTED)
    out = hosted.configure(before="platform.sql").testdb("drift").out
    assert "Not checked: the models of orders, which `before` creates" in out


@pytest.mark.slow
def test_alembic_is_the_fallback_and_can_be_asked_too(hosted):
    hosted.with_alembic(DRIFTED)
    assert (
        "Alembic would remove column legacy_code"
        in hosted.testdb("drift", "--alembic", status=1).out
    )
    hosted.write("models.py", MODELS.replace("sa.Text", "sa.Text, sa.CheckConstraint('not sql')"))
    out = hosted.testdb("drift", status=1).out
    assert "compare_metadata was used" in out
    assert "legacy_code" in out
    baselines = set()
    for _ in range(2):
        hosted.testdb("drift", "--accept")
        baselines.add((hosted.root / "testdb-drift.json").read_text())
    assert len(baselines) == 1


@pytest.mark.slow
def test_a_baseline_lets_only_new_drift_fail(hosted):
    hosted.with_alembic(DRIFTED).testdb("drift", "--accept")
    path = hosted.root / "testdb-drift.json"
    assert json.loads(path.read_text())["version"] == 1
    path.write_bytes(
        codecs.BOM_UTF16_LE + path.read_text().replace("\n", "\r\n").encode("utf-16-le")
    )
    hosted.revision("r2", "ALTER TABLE orders DROP legacy_code")
    assert "legacy_code in testdb-drift.json no longer applies" in hosted.testdb("drift").out
    hosted.revision("r3", "ALTER TABLE orders ALTER note TYPE varchar(8)")
    hosted.testdb("drift", status=1)
    path.write_text('{"format": "testdb-drift-baseline", "version": 2}')
    assert "Upgrade testdb" in hosted.error("drift", "--accept")


def test_version_1_files_are_read(hosted):
    accepted = {"check": "against", "id": "table:t", "expected": "TABLE public.t"}
    baseline = {"format": "testdb-drift-baseline", "version": 1, "accepted": [accepted]}
    table = {
        "kind": "table",
        "schema": "public",
        "table": "t",
        "name": "t",
        "definition": "TABLE public.t",
    }
    saved = {"format": "testdb-schema", "version": 1, "postgres": 15, "objects": [table]}
    hosted.write("testdb-drift.json", json.dumps(baseline))
    hosted.write("saved.json", json.dumps(saved))
    result = hosted.with_sql("SELECT 1").testdb("drift", "--against", "saved.json", "--json")
    assert ids(result) == {("accepted", "table:t")}


@pytest.mark.slow
def test_a_saved_schema_proves_that_squashing_changed_nothing(hosted):
    steps = "CREATE TABLE old (b text, id serial PRIMARY KEY); ALTER TABLE old RENAME TO t; ALTER TABLE t ADD a int"
    hosted.with_sql(steps).testdb("drift", "--save", "first.json")
    hosted.with_sql(steps + ";").testdb("drift", "--save", "second.json")
    assert (hosted.root / "first.json").read_bytes() == (hosted.root / "second.json").read_bytes()
    squashed = "CREATE TABLE t (id serial PRIMARY KEY, a int, b text)"
    hosted.with_sql(squashed).testdb("drift", "--against", "first.json")
    hosted.with_sql(f"{squashed}; CREATE VIEW v AS SELECT 1").testdb(
        "drift", "--against", "first.json", status=1
    )
    assert "will not overwrite" in hosted.error("drift", "--save", "schema.sql")
    hosted.write("broken.json", "{")
    assert "not valid JSON" in hosted.error("drift", "--against", "broken.json")


def test_a_live_database_is_only_read(hosted, server):
    live = server.create("live")
    query(
        live,
        f"{ORDERS}; ALTER TABLE orders ADD CHECK (id > 0); CREATE TABLE alembic_version (v text)",
    )
    server.run("ALTER DATABASE live SET default_transaction_read_only = on")
    powerless = server.add_role("viewer", "x").removesuffix("postgres") + "live"
    hosted.with_alembic(ORDERS, "ALTER TABLE orders ADD CHECK (0 < id)")
    assert ids(hosted.testdb("drift", "--against", powerless, "--json", status=1)) == {
        ("drift", "table:precious")
    }


@pytest.mark.slow
def test_a_broken_history_is_a_finding_that_names_the_revision(hosted):
    hosted.with_alembic().revision("r2")
    fork = hosted.revision("fork", after="r1")
    assert "2 heads" in hosted.testdb("drift", "--accept", status=1).out
    hosted.revision("fork", after="r1", top="branch_labels = ['plugin']")
    hosted.testdb("drift")
    hosted.revision("fork", after="gone")
    assert "gone" in hosted.testdb("drift", status=1).out
    fork.unlink()
    hosted.revision("r3", "SELECT nope", after="r2")
    assert "revision r3 fails on an empty database" in hosted.testdb("drift", status=1).out
    assert "schema.sql fails" in hosted.with_sql("SELECT nope").testdb("drift", status=1).out


@pytest.mark.slow
@pytest.mark.core
def test_the_round_trip_finds_every_bad_downgrade(hosted, server):
    hosted.with_alembic().revision("r2", "CREATE TYPE mood AS ENUM ('a')")
    hosted.revision("r3", "CREATE VIEW v AS SELECT 1", undo=["DROP VIEW v"])
    hosted.revision("r4", undo=["SELECT nope"])
    hosted.testdb("drift")
    findings = hosted.testdb("drift", "--roundtrip", "--json", status=1).json["findings"]
    assert [f["message"] for f in findings if f["check"] == "roundtrip"] == [
        "the downgrade of r2 leaves enum mood behind",
        "revision r4 cannot be downgraded",
    ]
    assert server.databases() == set()


@pytest.mark.slow
def test_merged_revisions_must_not_change_and_new_ones_must_deploy(hosted, server):
    def messages(*more, status=1):
        found = hosted.testdb("drift", "--base", "main", "--json", *more, status=status).json[
            "findings"
        ]
        return [f["message"] for f in found if f["severity"] == "drift"]

    hosted.with_alembic()
    second = hosted.revision("r2", "CREATE TYPE mood AS ENUM ('a')")
    third, _ = hosted.revision("r3"), hosted.revision("r4")
    for command in (["init", "-qb", "main"], ["add", "."], ["commit", "-qm", "base"]):
        hosted.git(*command)
    second.write_text(f'"""A docstring."""\n{second.read_text()}# and a comment\n')
    hosted.revision("r5", "CREATE VIEW v AS SELECT 1", undo=["DROP VIEW v"])
    assert messages("--roundtrip", status=0) == []  # r2's bad downgrade is not new
    assert "fetch it first" in hosted.error("drift", "--base", "nowhere")

    # It only works in the transaction that made the table.
    same_transaction = (
        "SELECT 1 / (xmin = pg_current_xact_id()::xid)::int FROM pg_class WHERE relname = 'orders'"
    )
    hosted.revision("r5", same_transaction, after="r4")
    assert messages() == ["revision r5 fails when it is deployed on top of main"]

    hosted.revision("r5", after="r4")
    hosted.revision("r2", after="r1")
    third.unlink()
    hosted.revision("r4", after="r2")
    assert [message.split()[1::8] for message in messages()] == [
        ["r2", "edited"],
        ["r3", "deleted"],
        ["r4", "re-parented"],
    ]
