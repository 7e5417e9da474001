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
    },
    "loses_data": {
        "column": ["ALTER TABLE members DROP COLUMN bio"],
        "column that only a string names": [
            "UPDATE members SET email = 'bio' /* bio */",
            "ALTER TABLE members DROP COLUMN bio",
        ],
        "table": ["DROP TABLE logs"],
        "rows": ["DELETE FROM logs"],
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
    "view made again": ["DROP VIEW owners", "CREATE VIEW owners AS SELECT id, age FROM members"],
    "column of its own dropped": [f"{ADD} spare int", "ALTER TABLE members DROP COLUMN spare"],
    "new table": [
        "CREATE TABLE badges (member_id bigint REFERENCES members, name text)",
        "CREATE INDEX ON badges (name)",
        "ALTER TABLE badges ALTER COLUMN name TYPE varchar(5)",
        "TRUNCATE badges",
    ],
}
