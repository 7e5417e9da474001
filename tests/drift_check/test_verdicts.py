"""No false alarm, no silent miss, and advice that works when it is followed."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.projects import FROM_VARIABLE, MODELS, ORDERS, Project

HEAD = """
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql as pg
metadata = sa.MetaData()
"""
TEMPLATE = """\
from alembic import op
import sqlalchemy as sa
${imports if imports else ""}
revision = ${repr(up_revision)}
down_revision = ${repr(down_revision)}
def upgrade():
    ${upgrades if upgrades else "pass"}
def downgrade():
    ${downgrades if downgrades else "pass"}
"""


def orders(*parts):
    listed = ", ".join(["sa.Column('id', sa.Integer, primary_key=True)", *parts])
    return f"{HEAD}sa.Table('orders', metadata, sa.Column('note', sa.Text), {listed})\n"


def autogenerate(project):
    """Returns the revision's file."""
    project.write("migrations/script.py.mako", TEMPLATE)
    (project.root / "migrations/versions").mkdir(exist_ok=True)
    before = set(project.root.glob("migrations/versions/*.py"))
    project.testdb("run", "--", "alembic", "revision", "--autogenerate")
    (new,) = set(project.root.glob("migrations/versions/*.py")) - before
    return new


PARTS = [
    "sa.Column('a', sa.Integer, server_default='0', nullable=False)",
    "sa.Column('b', sa.Boolean, server_default=sa.true())",
    "sa.Column('c', sa.DateTime(timezone=True), server_default=sa.func.now())",
    "sa.Column('d', sa.Enum('x', 'y', name='letter'), server_default='x')",
    "sa.Column('e', sa.Enum('x', 'y', native_enum=False, create_constraint=True, name='e'))",
    "sa.Column('f', pg.JSONB, server_default='{}'), sa.Index('g', 'f', postgresql_using='gin')",
    "sa.Column('g', sa.Numeric(8, 2), sa.Computed('id * 2'))",
    "sa.Column('h', pg.ARRAY(sa.Text), server_default='{}', comment=\"it's\")",
    "sa.Column('i', sa.String(9), unique=True, index=True)",
    "sa.Column('j', sa.ForeignKey('t.id', ondelete='CASCADE', deferrable=True))",
    "sa.Column('k', sa.BigInteger, sa.Identity(start=5))",
    "sa.CheckConstraint(sa.column('s').like('%@%'), name='has_at')",
    "sa.CheckConstraint(\"s LIKE 'a%'\", name='begins')",
    "sa.Index('lowered', sa.text('lower(s)'), postgresql_where=sa.text(\"s LIKE 'b%'\"))",
    "sa.Index('packed', 's', postgresql_with={'fillfactor': 70, 'deduplicate_items': False})",
    "sa.Index('elsewhere', 's').ddl_if(dialect='sqlite')",
    "sa.UniqueConstraint('id', 's')",
]
KEYS = [
    "sa.Column('id', sa.Integer, primary_key=True)",
    "sa.Column('id', sa.BigInteger, sa.Sequence('t_id_seq'), primary_key=True)",
    "sa.Column('id', sa.Integer, sa.Identity(), primary_key=True)",
]


@pytest.mark.slow
@settings(max_examples=8)
@given(key=st.sampled_from(KEYS), parts=st.lists(st.sampled_from(PARTS), min_size=6, unique=True))
def test_what_autogenerate_has_just_written_is_no_drift(tmp_path_factory, server, key, parts):
    root = tmp_path_factory.mktemp("generated")
    project = Project(root, root / "home", "shop")
    project.environment["TESTDB_SERVER"] = server.url()
    table = f"sa.Table('t', metadata, {key}, sa.Column('s', sa.Text), {', '.join(parts)})"
    autogenerate(project.with_alembic(models=orders() + table))
    project.testdb("drift")


@pytest.mark.slow
def test_a_default_that_only_filled_old_rows_is_a_note(hosted):
    backfill = "ALTER TABLE orders ADD paid boolean NOT NULL DEFAULT false"
    column = "sa.Column('paid', sa.Boolean, nullable=False{})"
    hosted.with_alembic(ORDERS, backfill, models=orders(column.format(", default=False")))
    option = re.search(r"server_default=.*", hosted.testdb("drift").out)[0]
    hosted.write("models.py", orders(column.format(f", default=False, {option}")))
    hosted.testdb("drift", "--strict")
    hosted.write("models.py", orders(column.format("")))
    hosted.testdb("drift", status=1)


def test_a_default_that_is_frozen_has_a_message_of_its_own(hosted):
    frozen = "ALTER TABLE orders ADD at timestamp DEFAULT 'now()'"
    models = orders("sa.Column('at', sa.DateTime, server_default='now()')")
    hosted.with_alembic(ORDERS, frozen, models=models)
    (finding,) = hosted.testdb("drift", "--json", status=1).json["findings"]
    assert "frozen" in finding["message"]
    assert "sa.func.now()" in finding["advice"]


@pytest.mark.slow
def test_a_cast_that_a_type_change_left_is_no_drift(hosted):
    statements = (
        "ALTER TABLE orders ADD n int CONSTRAINT c CHECK (n > 0)",
        "ALTER TABLE orders ALTER n TYPE numeric",
    )
    models = orders("sa.Column('n', sa.Numeric)", "sa.CheckConstraint('n > 0', name='c')")
    hosted.with_alembic(ORDERS, *statements, models=models).testdb("drift")
    hosted.write("models.py", models.replace("n > 0", "n > 1"))
    hosted.testdb("drift", status=1)


@pytest.mark.slow
@pytest.mark.core
def test_column_storage_is_compared(hosted):
    hosted.with_alembic(ORDERS, "ALTER TABLE orders ALTER note SET STORAGE EXTERNAL")
    assert "EXTERNAL" in hosted.testdb("drift", "--strict", status=1).out
    ddl = "sa.DDL('ALTER TABLE orders ALTER note SET STORAGE MAIN')"
    hosted.append("models.py", f"sa.event.listen(orders, 'after_create', {ddl})")
    assert "MAIN" in hosted.testdb("drift", status=1).out


@pytest.mark.slow
def test_a_table_that_is_left_out_takes_its_schema_and_enum_along(hosted):
    theirs = "CREATE SCHEMA q; CREATE TYPE q.state AS ENUM ('a'); CREATE TABLE q.jobs (s q.state)"
    options = ", include_object=lambda thing, name, *_: name != 'jobs'"
    hosted.with_alembic(ORDERS, theirs, options=options).testdb("drift", "--strict")
    hosted.revision("r2", "CREATE TYPE q.other AS ENUM ('a')")
    assert "other" in hosted.testdb("drift", "--strict", status=1).out


@pytest.mark.slow
def test_a_model_that_env_py_never_imports_is_found(hosted):
    hosted.with_alembic()
    table = "sa.Table('refunds', metadata, sa.Column('id', sa.Integer))"
    hosted.write("refunds.py", f"import sqlalchemy as sa\nfrom models import metadata\n{table}")
    assert "1 note" in hosted.testdb("drift").out  # it may be dead code
    hosted.write("app.py", "import refunds")
    assert "env.py does not import refunds.py" in hosted.testdb("drift", status=1).out


PLUGINS = {
    "alembic-utils": """
        from alembic_utils.pg_view import PGView
        from alembic_utils.replaceable_entity import register_entities
        register_entities([PGView("public", "late", "{}")], entity_types=[PGView])
    """,
    "declarative-extensions": """
        from sqlalchemy_declarative_extensions import View, Views, declare_database
        from sqlalchemy_declarative_extensions import register_alembic_events
        declare_database(metadata, views=Views().are(View("late", "{}")))
        register_alembic_events(views=True)
    """,
}


@pytest.mark.slow
@pytest.mark.parametrize("declaration", PLUGINS.values(), ids=PLUGINS)
def test_views_that_are_declared_for_a_plugin_are_compared(hosted, declaration):
    query = "SELECT id FROM orders WHERE id > 1"
    hosted.with_alembic(ORDERS, f"CREATE VIEW late AS {query}")
    hosted.append("models.py", declaration.format(query))
    hosted.testdb("drift", "--alembic", "--strict")
    hosted.write("models.py", MODELS)
    hosted.append("models.py", declaration.format(query.replace("1", "2")))
    assert "Run `alembic revision --autogenerate`" in hosted.testdb("drift", status=1).out
    autogenerate(hosted)
    hosted.testdb("drift")


@pytest.mark.slow
def test_an_index_that_is_declared_twice_does_not_force_the_fallback(hosted):
    models = orders("sa.Index('ix', 'note')", "sa.Index('ix', 'note')")
    hosted.with_alembic(ORDERS, "CREATE INDEX ix ON orders (note)", models=models)
    assert hosted.testdb("drift").line == "No drift: the migrations match the models."


@pytest.mark.sampled
@pytest.mark.parametrize(
    "flaw",
    [
        "sa.Column('code', sa.Integer, server_default='random()')",
        "sa.Column('code', sa.Integer), sa.Index('ix', sa.text('no such syntax'))",
        "sa.Column('code', sa.Integer), sa.ForeignKeyConstraint(['code'], ['orders.note'], use_alter=True)",
    ],
    ids=["CREATE TABLE", "CREATE INDEX", "ALTER TABLE"],
)
def test_a_table_that_create_all_fails_at_does_not_hide_drift_in_the_others(hosted, flaw):
    models = orders("sa.Column('shop', sa.ForeignKey('Sales.shops.id'))")
    key = "sa.Column('id', sa.Integer, primary_key=True)"
    models += f"sa.Table('shops', metadata, {key}, {flaw}, schema='Sales')\n"
    hosted.with_alembic(
        ORDERS,
        'CREATE SCHEMA "Sales"; CREATE TABLE "Sales".shops (id serial PRIMARY KEY, code int, old int)',
        'ALTER TABLE orders ADD shop int REFERENCES "Sales".shops, ADD CONSTRAINT few CHECK (id < 9)',
        models=models,
        options=", include_schemas=True",
    )
    report = hosted.testdb("drift", "--json", status=1).json
    found = {(each["check"], each["table"], each["name"]) for each in report["findings"]}
    assert {each for each in found if each[1] != "shops"} == {("models", "orders", "few")}
    assert ("alembic", "shops", "old") in found
    assert report["skipped"][0].endswith("does not compare, in shops")


def test_a_key_that_is_also_unique_and_a_sequence_that_is_also_a_default_are_no_drift(hosted):
    models = orders(
        "sa.UniqueConstraint('id', name='uq')", "sa.Column('n', sa.Integer, sa.Sequence('ns'))"
    )
    models += "sa.Table('tags', metadata, sa.Column('a', sa.Text, primary_key=True, unique=True))"
    hosted.with_alembic(
        ORDERS,
        "CREATE SEQUENCE ns; ALTER TABLE orders ADD CONSTRAINT uq UNIQUE (id), ADD n int DEFAULT nextval('ns')",
        "CREATE TABLE tags (a text PRIMARY KEY); ALTER TABLE tags ADD UNIQUE (a)",
        models=models,
    )
    assert "No drift: the migrations match the models (1 note)." in hosted.testdb("drift").out


@pytest.mark.slow
def test_alembic_inside_a_command_gives_the_models_and_the_version_table(hosted):
    hosted.with_alembic(options=", version_table='ledger'")
    hosted.configure(command="alembic upgrade head").testdb("drift")
    hosted.write("models.py", orders("sa.Column('total', sa.Integer)"))
    (finding,) = hosted.testdb("drift", "--json", status=1).json["findings"]
    assert finding["name"] == "total"


@pytest.mark.slow
def test_revisions_are_found_where_env_py_says(hosted):
    moved = "context.script.version_locations = ['migrations/versions', 'more']"
    hosted.with_alembic(
        connect=f"{moved}\n{FROM_VARIABLE}", models=orders("sa.Column('n', sa.Text)")
    )
    adds, drops = "ALTER TABLE orders ADD n text", "ALTER TABLE orders DROP n"
    hosted.revision("r2", adds, undo=[drops], folder="more")
    hosted.testdb("drift", "--roundtrip")


@pytest.mark.slow
def test_what_was_not_compared_is_in_the_summary_in_every_format(hosted):
    hosted.with_alembic(models=orders("sa.CheckConstraint('no such syntax')"))
    for format in ("text", "json", "markdown", "github"):
        assert "Not checked: checks, defaults" in hosted.testdb("drift", "--format", format).out


@pytest.mark.slow
def test_the_advice_for_a_new_enum_column_works(hosted):
    hosted.with_alembic(models=orders("sa.Column('state', sa.Enum('a', 'b', name='state'))"))
    lacking = re.search(r"begin upgrade\(\) with `(.*?)`", hosted.testdb("drift", status=1).out)[1]
    file = autogenerate(hosted)
    file.write_text(file.read_text().replace("def upgrade():", f"def upgrade():\n    {lacking}"))
    hosted.testdb("drift")


@pytest.mark.slow
def test_advice_follows_the_options_of_env_py(hosted):
    models = orders("sa.Column('n', sa.Integer, server_default='2')")
    statements = ORDERS, "ALTER TABLE orders ADD n int DEFAULT 1"
    hosted.with_alembic(*statements, models=models)
    assert "autogenerate will not see this" in hosted.testdb("drift", status=1).out
    hosted.head = None
    hosted.with_alembic(*statements, models=models, options=", compare_server_default=True")
    assert "Run `alembic revision --autogenerate`" in hosted.testdb("drift", status=1).out
