"""`drift --fix` writes the revision that ends the drift, and proves it first."""

import pytest

from tests.drift_check.test_cases import MORE, PAIRS
from tests.drift_check.test_verdicts import TEMPLATE, orders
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
