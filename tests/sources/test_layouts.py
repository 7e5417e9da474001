"""Each SQL tool's files are found with no config, and run in that tool's order."""

import json

import pytest

from testdb.errors import SettingsError
from testdb.settings import Settings
from testdb.sources.sql import directions
from testdb.sources.sql.source import find
from testdb.sql.scripts import split

JOURNAL = json.dumps({"entries": [{"tag": "0001_b"}, {"tag": "0001_a"}]})
PLAN = """
    %project=shop
    users 2024-01-01T00:00:00Z A <a@example.com> # first
    api/login [users] 2024-01-01T00:00:00Z A <a@example.com>
    @v1 2024-01-01T00:00:00Z A <a@example.com> # a tag
    @v2 2024-01-01T00:00:00Z A <a@example.com>
    +audit 2024-01-01T00:00:00Z A <a@example.com>
    users [users@v1] 2024-01-01T00:00:00Z A <a@example.com>
"""
FLYWAY = "src/main/resources/db/migration"
# The files that run, in their order; and other files.
LAYOUTS = {
    "sqlx": (
        ["migrations/2_a.sql", "migrations/10_b.up.sql"],
        ["migrations/10_b.down.sql", "tests/fixtures/1_users.sql"],
    ),
    "golang-migrate": (["db/migration/000001_a.up.sql"], ["db/query/users.sql", "doc/schema.sql"]),
    "goose with sqlc": (["sql/schema/001_a.sql"], ["sql/queries/1_users.sql"]),
    "diesel": (
        [
            f"migrations/postgres/{name}/up.sql"
            for name in ("00000000000000_setup", "20170101000000_a", "2018-01-01-000000_b")
        ],
        [
            "migrations/sqlite/2018-01-01-000000_b/up.sql",
            "migrations/postgres/20170101000000_a/down.sql",
        ],
    ),
    "prisma": (
        ["prisma/migrations/10_a/migration.sql", "prisma/migrations/9_b/migration.sql"],
        ["prisma/migrations/migration_lock.toml", "db/clickhouse/migrations/1_a.sql"],
    ),
    "supabase": (
        ["supabase/migrations/20240101120000_a.sql", "supabase/migrations/20240215_b.sql"],
        ["supabase/seed.sql", "schema.sql"],
    ),
    "drizzle": (
        ["drizzle/0001_b.sql", "drizzle/0001_a.sql"],
        ["drizzle/0002_dropped.sql", ("drizzle/meta/_journal.json", JOURNAL)],
    ),
    "flyway": (
        [
            f"{FLYWAY}/{name}.sql"
            for name in (
                *(
                    "beforeMigrate",
                    "b/B2__all",
                    "afterEachMigrate",
                    "b/V2.1__x",
                    "afterEachMigrate",
                ),
                *("a/V2_10__y", "afterEachMigrate", "b/R__a_view", "afterEachMigrate"),
                *("a/R__b_view", "afterEachMigrate", "afterMigrate__grants"),
            )
        ],
        [
            f"{FLYWAY}/{name}.sql"
            for name in ("a/V1__old", "a/V2__old", "a/U2__old", "afterClean", "notes")
        ],
    ),
    "flyway, a history a module": (
        [f"{FLYWAY}/{name}__x.sql" for name in ("a/V1", "a/V2", "b/V1")],
        [],
    ),
    "sqitch": (
        [f"db/deploy/{name}.sql" for name in ("users@v1", "api/login", "audit", "users")],
        [("db/sqitch.plan", PLAN), "db/revert/users.sql", "db/deploy/unplanned.sql"],
    ),
    "a dump": (["db/structure.sql"], ["db/report.sql"]),
    "a dump with any name": (["northwind.sql"], [("setup.sql", "CREATE ROLE app")]),
}


def lay_out(project, files):
    for file in files:
        project.write(*file if isinstance(file, tuple) else (file, "CREATE TABLE t ();"))


@pytest.mark.parametrize("tool", LAYOUTS)
def test_the_one_history_is_found_and_ordered(bare, tool):
    expected, others = LAYOUTS[tool]
    lay_out(bare, [*expected, *others])
    found = find(bare.root, Settings()).history.files()
    assert [path.relative_to(bare.root).as_posix() for path in found] == expected


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (["a/migrations/1.sql", "b/migrations/1.sql"], 'sql = ["b/migrations/*.sql"]'),
        (["one.sql", "two.sql"], 'sql = ["two.sql"]'),
        (["migrations/1_a.sql", "migrations/2_b.go"], "2_b.go"),
        ([f"{FLYWAY}/V1__a.sql", "src/main/java/db/migration/V2__b.java"], "V2__b.java"),
    ],
)
def test_it_asks_where_it_could_be_wrong(bare, files, message):
    lay_out(bare, files)
    with pytest.raises(SettingsError) as caught:
        find(bare.root, Settings())
    assert message in str(caught.value)


@pytest.mark.parametrize(
    "script",
    [
        "-- Up Migration\nUP;\n-- Down Migration: drops it\nDOWN;",
        "UP\n-- Down Migration\nDOWN;",
        "UP\n---- create above / drop below ----\nDOWN;",
        "-- // add it\nUP;\n--//@UNDO\nDOWN;",
        "-- !Ups\nUP;\n-- !Downs\nDOWN;",
        "-- up\nUP;\n-- down\nDOWN;",
        "-- +goose Down\nDOWN;\n-- +goose Up\nUP;",
        "-- Down migration is in another file\n-- down\nUP;",
        "UP\n--> statement-breakpoint",
    ],
)
def test_only_the_up_half_of_a_file_runs(script):
    statements = directions.upward(split(script.splitlines(keepends=True)))
    assert [s.text.strip() for s in statements if not s.text.startswith("--")] == ["UP"]
