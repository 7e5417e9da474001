"""The examples in docs/hazards.md are as bad and as good as it says."""

import re

import pytest

from testdb.settings.values import HAZARDS
from tests.drift_check.django_shop import Shop
from tests.support import REPOSITORY

COLUMNS = "id serial PRIMARY KEY, day date NOT NULL, cents int NOT NULL"
MODEL = """
    class {}(models.Model):
        day = models.DateField()
        cents = models.IntegerField()

        class Meta:
            db_table = {!r}
"""
TABLES = ("orders", "payments", "products", "events", "customers")
SCHEMA = [f"CREATE TABLE {table} ({COLUMNS})" for table in TABLES]


def examples(source, verdict):
    page = (REPOSITORY / "docs/hazards.md").read_text()
    pattern = rf"(?ms)^### (\w+)$.*?^(?:#|--) {source}, {verdict}.*?\n(.*?)^(?=# |-- |```)"
    found = dict(re.findall(pattern, page))
    assert tuple(found) == HAZARDS
    return found


def with_alembic(project, merge, steps):
    options = ", transaction_per_migration=True"
    project.with_alembic(*SCHEMA, models="metadata = None", options=options)
    merge()
    for name, code in steps.items():
        project.revision(name, code=code, top="import sqlalchemy as sa")


def with_django(project, merge, steps):
    shop = Shop(project, "".join(MODEL.format(table[:-1].title(), table) for table in TABLES))
    merge()
    for name, code in steps.items():
        shop.migration(name, code, "from django.contrib.postgres.operations import *")


def with_sql(project, merge, steps):
    project.write("migrations/1.sql", ";".join(SCHEMA))
    merge()
    for number, (name, code) in enumerate(steps.items(), 2):
        project.write(f"migrations/{number}_{name}.sql", code)


WRITERS = {"Alembic": with_alembic, "Django": with_django, "SQL": with_sql}


@pytest.mark.slow
@pytest.mark.parametrize("verdict", ["bad", "good"])
@pytest.mark.parametrize("source", WRITERS)
def test_each_bad_example_has_its_hazard_and_no_good_one_has_any(hosted, merge, source, verdict):
    WRITERS[source](hosted, merge, examples(source, verdict))
    report = hosted.testdb("drift", "--base", "main", "--hazards", "--json", status=None).json
    assert not report["skipped"]
    found = [f for f in report["findings"] if f["hazard"] and f["severity"] == "drift"]
    if verdict == "good":
        assert found == []
    else:
        assert {f["hazard"] for f in found if f["hazard"] in f["file"]} == set(HAZARDS)
