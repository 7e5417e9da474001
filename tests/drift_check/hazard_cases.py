"""Migrations, and what each would do to a database in use. All are model-labelled."""

SCHEMA = [
    "CREATE TYPE tier AS ENUM ('free', 'pro')",
    """CREATE TABLE teams (
        id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
        slug varchar(20) NOT NULL UNIQUE CHECK (length(slug) > 4),
        tier tier NOT NULL DEFAULT 'free')""",
    """CREATE TABLE members (
        id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        team_id uuid NOT NULL REFERENCES teams,
        boss_id bigint REFERENCES members,
        role text NOT NULL CHECK (role IN ('owner', 'guest')),
        email varchar(80), age int, rate numeric(8, 3), bio json, seen timestamp,
        CONSTRAINT has_email CHECK (email IS NOT NULL))""",
    "CREATE TABLE logs (at timestamptz NOT NULL, line text, member_id bigint)",
    "CREATE INDEX logs_at ON logs (at)",
    "CREATE VIEW owners AS SELECT id FROM members WHERE role = 'owner'",
    "CREATE MATERIALIZED VIEW slugs AS SELECT slug FROM teams",
    "CREATE UNIQUE INDEX slugs_key ON slugs (slug)",
    "CREATE SEQUENCE tickets",
    "CREATE FUNCTION twice(int) RETURNS int LANGUAGE sql AS 'SELECT $1 * 2'",
    "CREATE FUNCTION tidy() RETURNS void LANGUAGE plpgsql AS $$ BEGIN DELETE FROM logs WHERE line = 'x'; END $$",
]
ADD = "ALTER TABLE members ADD COLUMN"
ALTER = "ALTER TABLE members ALTER COLUMN"

HAZARDS = {
    "blocks": {
        "index": ["CREATE INDEX members_age ON members (age)"],
        "index whose comment and string say otherwise": [
            "-- migrate:up transaction:false\nCREATE INDEX /* not concurrently */ ON members (age) WHERE role <> 'concurrently'"
        ],
        "unique index": ["CREATE UNIQUE INDEX members_email ON members (email)"],
        "partial index": ["CREATE INDEX adults ON members (lower(email)) WHERE age > 17"],
        "unique constraint": ["ALTER TABLE members ADD UNIQUE (email, age)"],
        "primary key": ["ALTER TABLE logs ADD PRIMARY KEY (at)"],
        "check": ["ALTER TABLE members ADD CONSTRAINT alive CHECK (age < 200)"],
        "check that made-up rows break": ["ALTER TABLE members ADD CHECK (age > 17)"],
        "foreign key": ["ALTER TABLE logs ADD FOREIGN KEY (member_id) REFERENCES members"],
        "not null": [f"{ALTER} age SET NOT NULL"],
        "index that a new type rebuilds": [
            "SET LOCAL timezone = 'UTC'",
            "ALTER TABLE logs ALTER COLUMN at TYPE timestamp",
        ],
        "reindex": ["REINDEX INDEX logs_at"],
        "backfill under a lock": [f"{ADD} nick text", "UPDATE members SET nick = email"],
        "backfill whose indexed condition no made-up row meets": [
            "ALTER TABLE logs ADD COLUMN level int",
            "UPDATE logs SET level = 1 WHERE at < '2001-01-01'",
        ],
        "refresh": ["REFRESH MATERIALIZED VIEW slugs"],
        "two indexes, as one finding": ["CREATE INDEX ON logs (line)", "CREATE INDEX ON logs (at)"],
        "scan under another table's lock": [
            "ALTER TABLE teams ADD COLUMN size int",
            "SELECT count(*) FROM logs WHERE line LIKE '%x'",
        ],
    },
    "rewrites": {
        "wider integer": [f"{ALTER} age TYPE bigint"],
        "shorter text": [f"{ALTER} email TYPE varchar(60)"],
        "comment that names another command": [f"{ALTER} age /* truncate */ TYPE bigint"],
        "jsonb": [f"{ALTER} bio TYPE jsonb USING bio::jsonb"],
        "cast that made-up rows fail": [
            "ALTER TABLE logs ALTER COLUMN line TYPE uuid USING line::uuid"
        ],
        "volatile default": [f"{ADD} token uuid DEFAULT gen_random_uuid()"],
        "serial column": ["ALTER TABLE logs ADD COLUMN id bigserial"],
        "unlogged": ["ALTER TABLE logs SET UNLOGGED"],
        "cluster": ["CLUSTER logs USING logs_at"],
    },
    "fails_on_rows": {
        "required column": [f"{ADD} nick text NOT NULL"],
        "required before it is filled": [f"{ADD} nick text", f"{ALTER} nick SET NOT NULL"],
        "unique with one default": [f"{ADD} code text DEFAULT '' UNIQUE"],
        "default that its key lacks": [f"{ADD} mentor bigint DEFAULT 0 REFERENCES members (id)"],
        "default that its check forbids": [f"{ADD} level int DEFAULT 0 CHECK (level > 0)"],
        "check that is validated before any backfill": [
            f"{ADD} nick text; {ALTER} nick SET DEFAULT ''",
            "ALTER TABLE members ADD CONSTRAINT named CHECK (nick IS NOT NULL) NOT VALID; COMMIT",
            "ALTER TABLE members VALIDATE CONSTRAINT named",
        ],
        "code that raises once there are rows": [
            "DO $$ BEGIN IF EXISTS (SELECT FROM logs) THEN RAISE 'no'; END IF; END $$"
        ],
    },
    "loses_data": {
        "column": ["ALTER TABLE members DROP COLUMN bio"],
        "column that only a string names": [
            "UPDATE members SET email = 'bio' /* bio */",
            "ALTER TABLE members DROP COLUMN bio",
        ],
        "table": ["DROP TABLE logs"],
        "rows": ["DELETE FROM logs"],
        "rows that no made-up one is among": ["DELETE FROM logs WHERE at < '2001-01-01'"],
        "rows, by a function": ["SELECT tidy()"],
        "rows that were only counted": [
            "CREATE TABLE totals AS SELECT count(*), now() FROM logs",
            "DELETE FROM logs",
        ],
        "table of which a part was copied": [
            "CREATE TABLE events AS SELECT at, member_id FROM logs",
            "DROP TABLE logs",
        ],
        "column whose copy is cut": [
            "CREATE TABLE heads AS SELECT at, left(line, 80), gen_random_uuid() FROM logs",
            "ALTER TABLE logs DROP COLUMN line",
        ],
        "cast that cuts": [f"{ALTER} email TYPE varchar(20) USING email::varchar(20)"],
        "cast that nulls": [f"{ALTER} age TYPE int USING NULL"],
        "values emptied": ["UPDATE logs SET line = NULL WHERE at < '2001-01-01'"],
        "values emptied where they are set": [
            "UPDATE logs SET (line) = ROW(NULL) WHERE line IS NOT NULL"
        ],
        "long values cut": ["UPDATE logs SET line = left(line, 10) WHERE length(line) > 10"],
        "column copied for some rows": [
            "CREATE TABLE lines AS SELECT line FROM logs WHERE member_id % 2 = 0",
            "ALTER TABLE logs DROP COLUMN line",
        ],
        "table whose copy is cut": [
            "CREATE TABLE events AS SELECT at, line::varchar(20), member_id FROM logs",
            "DROP TABLE logs",
        ],
        "truncate": ["TRUNCATE logs"],
        "decimals": [f"{ALTER} rate TYPE integer"],
        "time of day": [f"{ALTER} seen TYPE date"],
        "dropped and added again": ["ALTER TABLE members DROP COLUMN age", f"{ADD} age text"],
    },
    "breaks_running_code": {
        "column renamed": ["ALTER TABLE members RENAME age TO years"],
        "table renamed": ["ALTER TABLE logs RENAME TO events"],
        "table moved": ["CREATE SCHEMA audit", "ALTER TABLE logs SET SCHEMA audit"],
        "label renamed": ["ALTER TYPE tier RENAME VALUE 'pro' TO 'paid'"],
        "view dropped": ["DROP VIEW owners"],
        "default dropped": ["ALTER TABLE teams ALTER COLUMN tier DROP DEFAULT"],
        "function dropped": ["DROP FUNCTION twice"],
        "sequence dropped": ["DROP SEQUENCE tickets"],
        "unchecked check that inserts break": [
            f"{ADD} nick text",
            "ALTER TABLE members ADD CHECK (nick IS NOT NULL) NOT VALID",
        ],
        "column converted into another": [
            "CREATE TABLE lines AS SELECT upper(line), clock_timestamp() FROM logs",
            "ALTER TABLE logs DROP COLUMN line",
        ],
        "copied and dropped": ["CREATE TABLE events AS SELECT * FROM logs", "DROP TABLE logs"],
    },
}

# Each case has the one finding that it is listed under, apart from these.
EXACTLY = {
    # The deployed code's inserts leave the new column out.
    "required column": ["breaks_running_code", "fails_on_rows"],
    "required before it is filled": ["breaks_running_code", "fails_on_rows"],
    # The new type is stored in another way.
    "decimals": ["loses_data", "rewrites"],
    "time of day": ["loses_data", "rewrites"],
    "cast that cuts": ["loses_data", "rewrites"],
    "cast that nulls": ["loses_data", "rewrites"],
}

SAFE = {
    "nullable column": [f"{ADD} nick text"],
    "default of now": [f"{ADD} joined timestamptz NOT NULL DEFAULT now()"],
    "column with a key": [f"{ADD} mentor bigint REFERENCES members"],
    "not null that a check proves": [f"{ALTER} email SET NOT NULL"],
    "unchecked check": ["ALTER TABLE members ADD CHECK (age > 17) NOT VALID"],
    "more digits": [f"{ALTER} rate TYPE numeric(12, 3)"],
    "time zone in UTC": ["SET LOCAL timezone = 'UTC'", f"{ALTER} seen TYPE timestamptz"],
    "new default": [f"{ALTER} age SET DEFAULT 18"],
    "index dropped": ["DROP INDEX logs_at"],
    "index renamed": ["ALTER INDEX logs_at RENAME TO logs_by_time"],
    "constraint dropped": ["ALTER TABLE members DROP CONSTRAINT has_email"],
    "backfill with no lock": ["UPDATE members SET age = 0 WHERE age IS NULL"],
    "one row under a lock": [f"{ADD} nick text", "UPDATE members SET nick = '' WHERE id = 2"],
    "rows for a new table": [
        "CREATE TABLE badges (member_id bigint REFERENCES members)",
        "INSERT INTO badges SELECT generate_series(1, 6) WHERE EXISTS (SELECT FROM teams LIMIT 1)",
    ],
    "seed row whose key a made-up row has": ["INSERT INTO teams (slug) VALUES ('aaaaaaaa1')"],
    "old rows moved to an archive": [
        "CREATE TABLE archive AS SELECT * FROM logs WHERE at < '2001-01-01'",
        "DELETE FROM logs WHERE at < '2001-01-01'",
    ],
    "rows with small numbers moved to an archive": [
        "CREATE TABLE archive AS SELECT * FROM logs WHERE member_id < 1000",
        "DELETE FROM logs WHERE member_id < 1000",
    ],
    "function with one more optional argument": [
        "DROP FUNCTION twice",
        "CREATE FUNCTION twice(int, int = 2) RETURNS int LANGUAGE sql AS 'SELECT $1 * $2'",
    ],
    "lock that the file's own COMMIT ends": [
        f"BEGIN; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; {ADD} nick text; COMMIT",
        "UPDATE members SET nick = email",
    ],
    "view made again": ["DROP VIEW owners", "CREATE VIEW owners AS SELECT id, age FROM members"],
    "column of its own dropped": [f"{ADD} spare int", "ALTER TABLE members DROP COLUMN spare"],
    "new table": [
        "CREATE TABLE badges (member_id bigint REFERENCES members, name text)",
        "CREATE INDEX ON badges (name)",
        "ALTER TABLE badges ALTER COLUMN name TYPE varchar(5)",
        "TRUNCATE badges",
    ],
}
