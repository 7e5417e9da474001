"""`drift --fix` writes the revision that ends the drift, and proves it first."""

import re
from itertools import permutations

import psycopg
import pytest

from tests.drift_check.test_cases import MORE, PAIRS
from tests.drift_check.test_verdicts import HEAD, TEMPLATE, orders
from tests.support.projects import INI, ORDERS

pytestmark = pytest.mark.slow
DRIFTING = [case for case in [*PAIRS, *MORE] if case["drift"]]


BY_HAND = {"partition-key", "view-for-a-table"}  # each needs a table's rows moved


def sources(project):
    paths = (path for path in project.root.rglob("*") if "__pycache__" not in path.parts)
    return {path: path.read_bytes() for path in paths if path.is_file()}


def fix(project, *more, status=0):
    """The report, and the file that was written, if any. No other may change."""
    before = sources(project)
    report = project.testdb("drift", "--fix", *more, status=status).out
    after = sources(project)
    assert before.items() <= after.items()
    written = after.keys() - before.keys()
    assert len(written) <= 1
    return report, next(iter(written), None)


@pytest.mark.parametrize("case", DRIFTING, ids=lambda case: case["name"])
def test_each_kind_of_drift_is_repaired(hosted, server, case):
    hosted.with_alembic(*case["migration"], models=case["models"])
    repairs = case["name"] not in BY_HAND and server.major >= case.get("since", 0)
    report, file = fix(hosted, status=0 if repairs else 1)
    assert bool(file) == repairs, report


def test_it_uses_the_template_the_naming_and_the_hooks_of_the_project(hosted):
    state = "sa.Column('state', sa.Enum('new', 'paid', name='state'), server_default='new')"
    partial = "sa.Index('ix', 'note', postgresql_where=sa.text('id > 1'))"
    hosted.with_alembic(models=orders(state, partial))
    hosted.write("migrations/script.py.mako", f"# ours\n{TEMPLATE}")
    hosted.write("hook.py", "import sys\nopen(sys.argv[1], 'a').write('# hooked')")
    hooks = "[post_write_hooks]\nhooks = h\nh.type = module\nh.module = hook"
    hosted.write("alembic.ini", f"{INI}file_template = x_%%(rev)s\n{hooks}\n")
    report, file = fix(hosted)
    text = file.read_text()
    assert file.name.startswith("x_")
    assert file.name in report
    assert text.startswith("# ours")
    assert text.endswith("# hooked")
    assert text.index("CREATE TYPE") < text.index("ADD COLUMN") < text.index("op.create_index")
    hosted.testdb("drift", "--roundtrip")
    assert fix(hosted)[1] is None


def test_a_drop_beside_an_add_is_pointed_out_in_the_file_and_the_report(hosted):
    models = orders("sa.Column('sum', sa.Integer)")
    hosted.with_alembic(ORDERS, "ALTER TABLE orders ADD total int", models=models)
    report, file = fix(hosted)
    for text in (report, file.read_text()):
        assert "dropping column orders.total loses its data" in text
        assert "If it was renamed to sum" in text


def test_what_cannot_be_repaired_is_listed_and_the_rest_is_written(hosted):
    models = orders("sa.Column('code', sa.Uuid)", "sa.Column('more', sa.Text)")
    seeded = "ALTER TABLE orders ADD code text", "INSERT INTO orders (code) VALUES ('no uuid')"
    report, file = fix(hosted.with_alembic(ORDERS, *seeded, models=models), status=1)
    assert "Could not repair column:orders.code" in report
    assert "'more'" in file.read_text()
    assert "code" not in file.read_text()


def test_ignored_and_accepted_findings_are_left_alone(hosted):
    hosted.with_alembic(ORDERS, "CREATE TABLE old (); CREATE TABLE other ()")
    hosted.testdb("drift", "--accept", "--ignore", "other")
    assert fix(hosted, "--ignore", "other")[1] is None
    hosted.write("models.py", orders("sa.Column('more', sa.Text)"))
    _, file = fix(hosted, "--ignore", "other")
    assert "drop_table" not in file.read_text()


def test_nothing_is_written_on_two_heads(hosted):
    hosted.with_alembic(models=orders("sa.Column('more', sa.Text)"))
    hosted.revision("r2")
    hosted.revision("r3", after="r1")
    report, file = fix(hosted, status=1)
    assert "needs one head" in report
    assert file is None


# A type's model, and a value that fills it. The values are not those that testdb tries.
EVERYDAY = {
    "smallint": ("sa.SmallInteger", "-32001"),
    "integer": ("sa.Integer", "2000000001"),
    "bigint": ("sa.BigInteger", "9000000000000000001"),
    "numeric(6,2)": ("sa.Numeric(6, 2)", "1234.56"),
    "numeric(30,6)": ("sa.Numeric(30, 6)", "123456789012345678901234.567891"),
    "real": ("sa.REAL", "7654.321"),
    "double precision": ("sa.Double", "0.30000000000000004"),
    "boolean": ("sa.Boolean", "true"),
    "character(2)": ("sa.CHAR(2)", "DE"),
    "character(3)": ("sa.CHAR(3)", "ÄÖÜ"),
    "character varying(5)": ("sa.String(5)", "größe"),
    "text": ("sa.Text", "a longer text, 東京"),
    "date": ("sa.Date", "2031-07-09"),
    "time without time zone": ("sa.Time", "13:14:15.161718"),
    "timestamp without time zone": ("sa.DateTime", "2031-07-09 13:14:15.161718"),
    "timestamp with time zone": ("sa.DateTime(True)", "2031-07-09 13:14:15.161718+02"),
    "interval": ("sa.Interval", "40 days 01:02:03.5"),
    "uuid": ("sa.Uuid", "123e4567-e89b-12d3-a456-426614174000"),
    "jsonb": ("pg.JSONB", '{"k": [1, 2]}'),
    "bytea": ("sa.LargeBinary", "\\x00fe"),
    "bit(3)": ("pg.BIT(3)", "101"),
    "character varying(2)[]": ("pg.ARRAY(sa.String(2))", "{ab,cd}"),
}


def models_of(**tables):
    lines = (f"sa.Table({name!r}, metadata, {parts})\n" for name, parts in tables.items())
    return HEAD + "".join(lines)


def test_every_pair_of_everyday_types_keeps_its_values_or_is_marked(hosted):
    pairs = {f"c{number}": pair for number, pair in enumerate(permutations(EVERYDAY, 2))}
    columns = ", ".join(f"{name} {old}" for name, (old, _) in pairs.items())
    parts = ", ".join(f"sa.Column({n!r}, {EVERYDAY[new][0]})" for n, (_, new) in pairs.items())
    hosted.with_alembic(f"CREATE TABLE orders ({columns})", models=models_of(orders=parts))
    url = hosted.testdb("up").out.strip()
    report, file = fix(hosted)
    marked = set(re.findall(r"# WARNING: changing column orders\.(\w+) .* data", file.read_text()))
    assert marked == set(re.findall(r"Check it: changing column orders\.(\w+)", report))
    kept = {name: pair for name, pair in pairs.items() if name not in marked}
    assert set(kept.values()) >= {
        ("character(2)", "character(3)"),
        ("character(3)", "character varying(5)"),
        ("integer", "bigint"),
        ("bigint", "numeric(30,6)"),
        ("real", "double precision"),
        ("date", "timestamp without time zone"),
        ("timestamp without time zone", "timestamp with time zone"),
        *((old, "text") for old in EVERYDAY if old != "text"),
    }
    assert ("timestamp with time zone", "timestamp without time zone") not in kept.values()
    with psycopg.connect(url, autocommit=True) as connection:
        values = [EVERYDAY[old][1] for old, _ in kept.values()]
        insert = f"INSERT INTO orders ({', '.join(kept)}) VALUES ({', '.join(['%s'] * len(kept))})"
        connection.execute(insert, values)
        before = connection.execute("TABLE orders").fetchall()
        for move in (["upgrade", "head"], ["downgrade", "r1"]):
            hosted.execute("alembic", *move, env={"DATABASE_URL": url})
        assert connection.execute("TABLE orders").fetchall() == before


def test_using_is_written_only_where_it_is_needed_and_never_cuts(hosted):
    changes = {
        "wider": ("char(2)", "sa.CHAR(3)", None),
        "price": ("text", "sa.Numeric(8, 2)", "price::numeric(8,2)"),
        "codes": ("text", "pg.ARRAY(sa.String(2))", "codes::character varying[]"),
        "flags": ("text", "pg.BIT(3)", "flags::bit varying"),
        "mask": ("text", "pg.DOMAIN('mask', pg.BIT(3))", "mask::bit varying"),
        "short": ("text", "pg.DOMAIN('short', sa.CHAR(2))", None),
        "undone": ("char(2)[]", "sa.Text", "undone::character varying[]"),
    }
    columns = ", ".join(f"{name} {old}" for name, (old, _, _) in changes.items())
    parts = ", ".join(f"sa.Column({name!r}, {new})" for name, (_, new, _) in changes.items())
    hosted.with_alembic(f"CREATE TABLE orders ({columns})", models=models_of(orders=parts))
    written = re.findall(r"(?:using='|USING )(.*)'\)", fix(hosted)[1].read_text())
    assert set(written) == {using for _, _, using in changes.values() if using}


KEYED = """
    CREATE TABLE shops (id serial PRIMARY KEY, parent int REFERENCES shops);
    CREATE TABLE orders (shop int NOT NULL REFERENCES shops, code varchar(3) NOT NULL)
"""


@pytest.mark.parametrize(
    ("more", "warning"),
    [("", ""), ("sa.Column('more', sa.Text, nullable=False)", "fails on filled tables")],
)
def test_a_widening_is_marked_only_if_it_cannot_be_run_on_filled_tables(hosted, more, warning):
    models = models_of(
        shops="sa.Column('id', sa.BigInteger, primary_key=True),"
        "sa.Column('parent', sa.ForeignKey('shops.id'))",
        orders="sa.Column('shop', sa.ForeignKey('shops.id'), nullable=False),"
        f"sa.Column('code', sa.String(9), nullable=False), {more}",
    )
    report, file = fix(hosted.with_alembic(KEYED, models=models))
    for text in (report, file.read_text()):
        assert warning in text
        assert ("lose" in text) == bool(warning), text


def test_the_rows_that_migrations_insert_must_survive_too(hosted):
    seeded = (
        "ALTER TABLE orders ADD data json",
        """INSERT INTO orders (data) VALUES ('{"a":1,"a":2}')""",
    )
    report, _ = fix(
        hosted.with_alembic(ORDERS, *seeded, models=orders("sa.Column('data', pg.JSONB)"))
    )
    assert """loses data: '{"a":1,"a":2}' comes back as '{"a": 2}'""" in report


def test_quoted_text_is_not_taken_for_a_name_or_a_separator(hosted):
    views = """
        CREATE VIEW "z first" AS SELECT id, 'a second' AS label FROM orders;
        CREATE VIEW "a second" AS SELECT id FROM "z first"
    """
    models = orders(
        "sa.Column('state', sa.Enum('a, b', 'c', name='state'))",
        """sa.Column('code', pg.DOMAIN('code', sa.Text, check="VALUE <> 'x CHECK (y)'"))""",
    )
    models += f"sa.event.listen(metadata, 'after_create', sa.DDL({views!r}))"
    made = (
        "CREATE TYPE state AS ENUM ('a, b', 'c', 'd, b'); CREATE DOMAIN code text;"
        "ALTER TABLE orders ADD state state, ADD code code"
    )
    report, _ = fix(hosted.with_alembic(ORDERS, made, models=models))
    assert "loses 'd, b'" in report


STOCK = """
    CREATE TABLE shops (id serial PRIMARY KEY);
    CREATE TABLE orders (id serial PRIMARY KEY, shop int, code varchar(9), size int, note text)
"""
EDITED = """
    sa.Column('id', sa.Integer, primary_key=True),
    sa.Column('shop', sa.ForeignKey('shops.id'), index=True),
    sa.Column('code', sa.String(30), unique=True),
    sa.Column('size', sa.Integer, sa.CheckConstraint('size > 0', name='sized')),
    sa.Column('note', sa.Text, nullable=False, default="it's 100% :so"),
    sa.Column('floor', sa.Integer, nullable=False, default=0),
    sa.Column('tags', pg.JSONB, nullable=False, default=dict),
    sa.Column('token', sa.Uuid, nullable=False, unique=True, default=__import__('uuid').uuid4),
"""
SHOPS = "sa.Column('id', sa.Integer, primary_key=True)"


@pytest.mark.core
@pytest.mark.parametrize("small", [[], ["orders"]])
def test_everyday_edits_give_a_revision_that_the_hazards_accept(hosted, merge, small):
    hosted.with_alembic(STOCK, models=models_of(shops=SHOPS, orders=EDITED))
    hosted.configure(drift={"small": small})
    merge()
    report, file = fix(hosted)
    assert "Check it" not in report
    assert ("autocommit_block" in file.read_text()) == (not small)
    assert "it''s 100% " in file.read_text()
    hosted.testdb("drift", "--base", "main", "--hazards")


def test_what_has_no_safe_form_is_said_in_the_file_and_the_report(hosted):
    more = "sa.Column('floor', sa.Integer, nullable=False)", "sa.Index('ix', 'note')"
    hosted.with_alembic(models=orders(*more))
    env_py = hosted.root / "migrations/env.py"  # which then allows no autocommit block
    env_py.write_text(env_py.read_text().replace("engine.connect()", "engine.begin()"))
    report, file = fix(hosted)
    for text in (report, file.read_text()):
        assert all(f"{kind}: orders" in text for kind in ("fails_on_rows", "blocks"))


def test_beside_a_table_that_create_all_fails_at_it_repairs_the_rest_and_drops_nothing(hosted):
    models = models_of(
        orders=f"{SHOPS}, sa.Column('note', sa.Text), sa.Column('shop', sa.ForeignKey('shops.id'))",
        shops=f"{SHOPS}, sa.Column('code', sa.Integer, server_default='random()'),"
        "sa.Column('state', sa.Enum('new', 'open', name='state'))",
    )
    log = "CREATE TABLE shops_log (id int)"
    models += f"sa.event.listen(metadata.tables['shops'], 'after_create', sa.DDL({log!r}))"
    shops = "CREATE TABLE shops (id serial PRIMARY KEY, code int, state state, old int)"
    hosted.with_alembic(ORDERS, "CREATE TYPE state AS ENUM ('new')", shops, log, models=models)
    report, file = fix(hosted, status=1)
    upgrade = file.read_text().partition("def downgrade")[0]
    assert all(step in upgrade for step in ("ADD VALUE 'open'", "FOREIGN KEY (shop)"))
    assert "drop" not in upgrade.lower()
    assert "Did not drop table:shops_log" in report
    assert "Alembic would remove column old" in report
