"""`--against` compares what the catalogs hold, or the manual says that it does not."""

import json
import re

import psycopg
import pytest

from testdb.drift_check.report.findings import Check
from testdb.drift_check.schema import catalog
from testdb.drift_check.schema.compare import Comparison
from testdb.drift_check.schema.incremental import IncrementalReader
from tests.support import REPOSITORY

pytestmark = pytest.mark.core
SCHEMA = """
    CREATE TABLE shops (id int PRIMARY KEY, name text);
    CREATE TABLE orders (id int, shop int REFERENCES shops);
    CREATE RULE quiet AS ON DELETE TO orders DO ALSO DELETE FROM shops WHERE id = old.shop;
    CREATE STATISTICS pairs ON id, shop FROM orders;
    CREATE FUNCTION ids() RETURNS SETOF int BEGIN ATOMIC SELECT id FROM shops; END;
    CREATE VIEW named AS SELECT id, name FROM shops WHERE id > 1
"""
PROPERTIES = {
    "ALTER TABLE shops DISABLE TRIGGER ALL": "enforcement",
    "ALTER TABLE shops ENABLE TRIGGER ALL": "enforcement",
    "ALTER TABLE orders DISABLE TRIGGER ALL": "enforcement",
    "ALTER TABLE orders DISABLE RULE quiet": "firing",
    "ALTER TABLE shops CLUSTER ON shops_pkey": "index use",
    "ALTER TABLE shops SET (toast.autovacuum_enabled = off)": "toast storage",
    "ALTER TABLE shops ALTER name SET STATISTICS 500": "statistics target",
    "ALTER STATISTICS pairs SET STATISTICS 500": "statistics target",
    "ALTER TABLE shops ALTER name SET (n_distinct = 5)": "column options",
    "ALTER FUNCTION ids COST 5": "cost",
    "ALTER FUNCTION ids ROWS 5": "rows",
}
CATALOGS = """
    SELECT relname FROM pg_class
    WHERE relnamespace = 'pg_catalog'::regnamespace AND relkind = 'r' AND NOT relisshared
"""


def test_each_property_makes_one_difference(server):
    url = server.create("properties")
    options = {"autocommit": True, "prepare_threshold": None}
    with psycopg.connect(url, **options) as writer, psycopg.connect(url, **options) as connection:
        writer.execute(SCHEMA)
        reader = IncrementalReader(connection, catalog.Reader())
        for statement, attribute in PROPERTIES.items():
            before = reader.read()
            writer.execute(statement)
            found = Comparison(Check.AGAINST).run(before, reader.read())
            assert [finding.attribute for finding in found] == [attribute], statement


def test_every_catalog_is_read_or_is_listed_in_the_manual(server):
    known = set(re.findall(r"pg_\w+", catalog.QUERY + (REPOSITORY / "docs/drift.md").read_text()))
    with psycopg.connect(server.url()) as connection:
        assert {name for (name,) in connection.execute(CATALOGS)} - known == set()


@pytest.mark.slow
def test_a_query_that_another_version_prints_in_its_own_way_is_no_difference(hosted):
    hosted.with_sql(SCHEMA).testdb("drift", "--save", "saved.json")
    saved = json.loads((hosted.root / "saved.json").read_text())
    (view,) = (each for each in saved["objects"] if each["kind"] == "view")

    def printed_as(query):
        view.pop("meanings", None)
        view["definition"] = view["attributes"]["query"] = query
        hosted.write("saved.json", json.dumps(saved | {"postgres": 13}))

    printed_as("SELECT shops.id AS id, name FROM public.shops WHERE shops.id > 1;")
    hosted.testdb("drift", "--against", "saved.json")
    printed_as("SELECT shops.id AS id, name FROM public.shops WHERE shops.id > 2;")
    assert "view named differs" in hosted.testdb("drift", "--against", "saved.json", status=1).out
