"""What is known of production's tables decides which hazards fail the check."""

import json

import psycopg
import pytest

SCHEMA = """
    CREATE TABLE countries (code text, name text);
    CREATE TABLE visits (id int, page text, agent text, secret text);
    CREATE TABLE fresh (id int);
    CREATE TABLE events (id int) PARTITION BY RANGE (id);
    CREATE TABLE early PARTITION OF events FOR VALUES FROM (100) TO (200);
    CREATE TABLE late PARTITION OF events FOR VALUES FROM (200) TO (300)
"""
ROWS = """
    INSERT INTO countries VALUES ('de', 'Germany');
    INSERT INTO events VALUES (100);
    INSERT INTO visits SELECT g, g % 10, nullif(g % 4, 0), nullif('hunter2', g::text)
    FROM generate_series(1, 20000) g;
    UPDATE visits SET secret = NULL WHERE id < 100;
    DROP TABLE fresh; CREATE TABLE fresh (id int);
    ANALYZE countries, visits, early
"""


@pytest.fixture
def shop(hosted, merge):
    hosted.write("migrations/1.sql", SCHEMA)
    merge()
    return hosted


def check(project, *more, status=1):
    return project.testdb(
        "drift", "--base", "main", "--hazards", "--json", *more, status=status
    ).json


def verdicts(report):
    findings = (f for f in report["findings"] if f["message"].startswith(f["hazard"]))
    return {(f["hazard"], f["table"]): (f["severity"], f["message"]) for f in findings}


@pytest.mark.slow
@pytest.mark.core
def test_statistics_tell_small_tables_from_large_and_find_nulls_and_duplicates(shop):
    url = shop.up()
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(ROWS)
    assert (
        "Wrote the sizes of" in shop.testdb("drift", "--sizes", url, "--save-sizes", "s.json").out
    )
    saved = (shop.root / "s.json").read_text()
    assert json.loads(saved)["tables"]["public.visits"]["rows"] >= 20000
    assert "hunter2" not in saved
    shop.configure(drift={"sizes": "s.json"})
    shop.write(
        "migrations/2.sql",
        """
        CREATE INDEX ON countries (name); CREATE INDEX ON fresh (id); CREATE INDEX ON events (id);
        CREATE INDEX ON visits (agent);
        CREATE UNIQUE INDEX CONCURRENTLY ON visits (id);
        CREATE UNIQUE INDEX CONCURRENTLY ON visits (page);
        ALTER TABLE visits ALTER agent SET NOT NULL;
        UPDATE visits SET secret = '' WHERE secret IS NULL;
        ALTER TABLE visits ALTER secret SET NOT NULL;
        """,
    )
    found = verdicts(check(shop))
    assert {key: severity for key, (severity, _) in found.items()} == {
        ("blocks", "countries"): "note",
        ("blocks", "events"): "note",
        ("blocks", "fresh"): "drift",
        ("blocks", "visits"): "drift",
        ("fails_on_rows", "visits"): "drift",
    }
    assert "no statistics" in found["blocks", "fresh"][1]
    assert " rows, " in found["blocks", "visits"][1]
    failure = found["fails_on_rows", "visits"][1]
    assert all(text in failure for text in ("page to be unique", "agent, but about 25%"))
    assert not any(text in failure for text in ("secret", "id to be"))


@pytest.mark.slow
def test_nulls_from_before_an_unchecked_rule_fail_its_validation(shop, merge):
    shop.write("migrations/2.sql", "ALTER TABLE visits ADD CHECK (agent IS NOT NULL) NOT VALID")
    merge()
    visits = {"rows": 50, "bytes": 8192, "columns": {"agent": {"nulls": 0.1, "duplicates": 0}}}
    sizes = {"format": "testdb-sizes", "version": 1, "tables": {"public.visits": visits}}
    shop.write("s.json", json.dumps(sizes))
    validate = "ALTER TABLE visits VALIDATE CONSTRAINT visits_agent_check"
    shop.write("migrations/3.sql", validate)
    assert list(verdicts(check(shop, "--sizes", "s.json"))) == [("fails_on_rows", "visits")]
    shop.write("migrations/3.sql", f"UPDATE visits SET agent = '' WHERE agent IS NULL; {validate}")
    check(shop, "--sizes", "s.json", status=0)


@pytest.mark.slow
def test_small_and_fail_on_hide_no_loss_in_silence(shop):
    shop.write(
        "migrations/2.sql", "CREATE INDEX ON countries (code); ALTER TABLE countries DROP name"
    )
    shop.configure(drift={"small": ["count*"]})
    found = verdicts(check(shop))
    assert [found[kind, "countries"][0] for kind in ("blocks", "loses_data")] == ["note", "drift"]
    assert "hides a loss of data" in check(shop, "--ignore", "countries", status=0)["remarks"][0]
    shop.configure(drift={"fail_on": ["breaks_running_code"]})
    report = check(shop)
    assert verdicts(report)["breaks_running_code", "countries"][0] == "drift"
    assert "Data would be lost" in report["remarks"][0]


@pytest.mark.slow
def test_a_clean_run_says_what_it_checked_and_notes_what_may_still_go_wrong(shop):
    shop.write(
        "migrations/2.sql",
        """
        ALTER TABLE fresh ADD CONSTRAINT big CHECK (id > 1000) NOT VALID; COMMIT;
        ALTER TABLE fresh VALIDATE CONSTRAINT big; COMMIT;
        SET lock_timeout = '2s';
        ALTER TABLE countries ADD flag text;
        CREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS pages ON visits (page);
        """,
    )
    out = shop.testdb("drift", "--base", "main", "--hazards").out
    assert "Checked 1 new revision on top of main; the hazards of 5 statements" in out
    assert "  fresh: it waits for a strong lock with no lock_timeout" in out
    assert "fresh: it failed on made-up values" in out
    assert "visits: it requires page to be unique" in out
    assert "keeps the invalid index" in out


def test_bad_sizes_are_refused_and_no_other_file_is_overwritten(shop):
    def error(*options):
        return shop.error("drift", "--base", "main", *options)

    shop.write("s.json", '{"format": "testdb-sizes", "version": 1, "tables": {"a": {"rows": "x"}}}')
    assert "is damaged" in error("--hazards", "--sizes", "s.json")
    assert "--sizes needs" in error("--sizes", "s.json")
    assert "needs --sizes" in error("--save-sizes", "t.json")
    shop.write("s.json", '{"format": "testdb-sizes", "version": 1, "tables": {}}')
    assert "will not overwrite" in error("--sizes", "s.json", "--save-sizes", "pyproject.toml")
    shop.configure(drift={"fail_on": ["loses_date"]})
    assert "no kind of hazard" in error("--hazards")
