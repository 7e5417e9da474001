"""After anything at all, a restored database dumps exactly like a fresh clone."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager, suppress

import psycopg
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

from testdb import TestdbError
from testdb.isolation import IsolatedDatabase, Spare
from testdb.isolation.restore.connection import RestoreConnection
from testdb.workspace import Workspace
from tests.support.servers import query, value

SCHEMA = """
CREATE TABLE teams (id serial PRIMARY KEY, name text UNIQUE, captain int);
CREATE TABLE players (
    id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    team int REFERENCES teams ON DELETE CASCADE,
    score float8, doubled float8 GENERATED ALWAYS AS (score * 2) STORED, bio text
);
ALTER TABLE teams ADD FOREIGN KEY (captain) REFERENCES players DEFERRABLE;
CREATE TABLE audit (id bigserial, what text);
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
    $$ BEGIN INSERT INTO public.audit (what) VALUES (TG_OP); RETURN NULL; END $$;
CREATE TABLE watched (n int);
CREATE TRIGGER note AFTER INSERT OR DELETE ON watched FOR EACH ROW EXECUTE FUNCTION note();
CREATE TABLE always (n int);
CREATE TRIGGER note AFTER DELETE ON always FOR EACH ROW EXECUTE FUNCTION note();
ALTER TABLE always ENABLE ALWAYS TRIGGER note;
CREATE TABLE events (n int, at timestamptz DEFAULT now()) PARTITION BY RANGE (n);
CREATE TABLE events_low PARTITION OF events FOR VALUES FROM (0) TO (5);
CREATE TABLE events_high PARTITION OF events DEFAULT;
CREATE TABLE "odd %s ""name" (t json, "a b" bytea[], gone int, i interval);
ALTER TABLE "odd %s ""name" DROP gone;
CREATE TABLE guarded (n int);
CREATE UNLOGGED TABLE cache (id serial, n int);
CREATE TABLE big (n int PRIMARY KEY, pad text);
CREATE TABLE words (n int, word text);
INSERT INTO words SELECT n, repeat('x', n * 37 % 400) FROM generate_series(1, 150) n;
UPDATE words SET word = word || 'y' WHERE n % 7 = 0;
CREATE TABLE bare ();
INSERT INTO bare DEFAULT VALUES;
CREATE SEQUENCE tickets START 100;
CREATE SEQUENCE batched CACHE 10;
DO $$ BEGIN FOR n IN 1..50 LOOP EXECUTE 'CREATE SEQUENCE spare_' || n; END LOOP; END $$;
CREATE TRIGGER note AFTER DELETE ON players FOR EACH STATEMENT EXECUTE FUNCTION note();
INSERT INTO teams (name) VALUES ('red'), ('blue');
INSERT INTO players (team, score, bio) SELECT 1 + n % 2, n / 3.0, repeat(md5(n::text), n * 900) FROM generate_series(1, 4) n;
UPDATE teams SET captain = id;
INSERT INTO events VALUES (1);
INSERT INTO watched VALUES (1);
INSERT INTO guarded VALUES (1), (2);
INSERT INTO cache (n) VALUES (1);
INSERT INTO "odd %s ""name" VALUES ('{"a":  "\\\\,)"}', '{"\\\\x00",NULL}', '-1 day 2s'), (NULL, NULL, NULL);
INSERT INTO big SELECT n, md5(n::text) FROM generate_series(1, 1200) n;
ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON guarded USING (n > 1);
CREATE MATERIALIZED VIEW totals AS SELECT count(*) AS n FROM players;
CREATE UNIQUE INDEX ON totals (n);
ALTER DATABASE x SET extra_float_digits = 0;
"""
IN_PLACE = [
    "INSERT INTO teams (name) VALUES ('team {n}')",
    "WITH t AS (INSERT INTO teams DEFAULT VALUES RETURNING id) INSERT INTO players (team) TABLE t",
    "INSERT INTO events VALUES ({n})",
    "UPDATE events SET n = n + {n}",
    "INSERT INTO audit (what) SELECT repeat(md5(n::text), 200) FROM generate_series(0, {n}) n",
    'UPDATE "odd %s ""name" SET i = \'{n} days\'',
    "DELETE FROM guarded",
    "UPDATE cache SET n = {n}; INSERT INTO cache DEFAULT VALUES",
    "UPDATE big SET pad = 'x' WHERE n % 300 = {n}",
    "DELETE FROM big WHERE n > 990 - {n}",
    "INSERT INTO big VALUES ({n}, 'new') ON CONFLICT (n) DO UPDATE SET pad = 'upserted'",
    "SELECT nextval('tickets'), nextval('teams_id_seq')",
    "SELECT setval('tickets', {n} + 1, false)",
    "SAVEPOINT s; DELETE FROM big WHERE n = 5; RELEASE s; SAVEPOINT s; DELETE FROM big WHERE n = 6; ROLLBACK TO s",
    "SELECT FROM teams FOR UPDATE",
    "ANALYZE teams",
    "UPDATE words SET word = 'z' WHERE n % 11 = {n}; DELETE FROM bare",
    "TRUNCATE big",
    "TRUNCATE audit, cache, events RESTART IDENTITY; INSERT INTO cache (n) VALUES ({n})",
    "TRUNCATE teams CASCADE",
    "ALTER SEQUENCE tickets RESTART WITH 1{n}",
    "REINDEX TABLE big",
    "CREATE TEMP TABLE brief (id serial PRIMARY KEY, t text) ON COMMIT DROP",
    "INSERT INTO watched VALUES ({n})",
    "DELETE FROM watched",
    "INSERT INTO always VALUES ({n})",
    "SELECT setval('spare_1', {n} + 2, false), nextval('spare_2')",
]
FOR_A_SUPERUSER = [
    "UPDATE players SET score = {n} WHERE id = 1 + {n} % 4",
    "UPDATE teams SET captain = NULL; DELETE FROM teams WHERE id = 1 + {n} % 2",
]
BY_COPY = [
    "ALTER TABLE watched DISABLE TRIGGER note",
    "SELECT nextval('batched')",
    "TRUNCATE big; ALTER TABLE big SET (fillfactor = 5{n})",
    "CREATE TABLE extra{n} ()",
    "CLUSTER big USING big_pkey",
    "ALTER TABLE big ALTER pad SET DEFAULT '{n}'",
    "ALTER SEQUENCE tickets INCREMENT 2",
    "DROP POLICY own ON guarded",
    "COMMENT ON TABLE big IS '{n}'",
    "GRANT SELECT ON big TO PUBLIC",
    "SELECT lo_from_bytea(0, 'x')",
    "REFRESH MATERIALIZED VIEW totals",
    "INSERT INTO players DEFAULT VALUES; REFRESH MATERIALIZED VIEW CONCURRENTLY totals",
    "DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET work_mem = 999', current_database()); END $$",
    "DO $$ BEGIN EXECUTE format('REVOKE TEMP ON DATABASE %I FROM PUBLIC', current_database()); END $$",
    "DO $$ BEGIN EXECUTE format('COMMENT ON DATABASE %I IS NULL', current_database()); END $$",
    "INSERT INTO audit (what) SELECT md5(n::text) FROM generate_series(1, 40000) n",
]
PROPERTIES = """
    SELECT array(SELECT unnest(datacl::text[]) ORDER BY 1),
           array(SELECT unnest(setconfig) FROM pg_db_role_setting WHERE setdatabase = d.oid)
    FROM pg_database d WHERE datname = current_database()
"""


SMALL = ("teams", "players", "watched", "guarded", "words", "cache", '"odd %s ""name"')


class Subject:
    def __init__(self, workspace, server, superuser):
        self.superuser, self._server = superuser, server
        clones = workspace.clones()
        entry = clones.clone()
        self.url, self.name = clones.handles.open(entry).url, entry.name
        self.restorer = IsolatedDatabase(clones, entry)
        self.restorer.watch()
        self.layers, self._baselines = [], [(self.state(), self._order())]

    def state(self):
        return self._server.dump(self.name), query(self.url, PROPERTIES)

    def _order(self):
        lists = (f"array(SELECT t::text FROM {table} t)" for table in SMALL)
        (rows,) = query(self._server.url(self.name), f"SELECT {', '.join(lists)}")
        return [each if len(each) <= 1000 else sorted(each) for each in rows]

    def restore(self, **options):
        outcome = self.restorer.restore(**options)
        assert (self.state(), self._order()) == self._baselines[-1]
        return outcome

    def hold(self):
        before = self.state()
        self.layers.append(self.restorer.hold("a layer"))
        self._baselines.append((self.state(), self._order()))
        assert self._baselines[-1][0] == before
        return self.layers[-1]

    def release(self):
        self.restorer.release(self.layers.pop())
        self._baselines.pop()
        return self.restore()


@pytest.fixture(params=["superuser", "ordinary role"])
def subject(request, bare, server):
    superuser = request.param == "superuser"
    bare.with_sql(SCHEMA)
    with ExitStack() as stack:
        flags = {"server": server.url() if superuser else server.ordinary_url}
        made = Subject(stack.enter_context(Workspace.open(bare.root, flags)), server, superuser)
        stack.enter_context(closing(made.restorer))
        yield made


@pytest.mark.sampled
@pytest.mark.core
def test_data_changes_are_undone_in_place_with_connections_left_alive(subject):
    with psycopg.connect(subject.url) as pooled:
        for statement in IN_PLACE + FOR_A_SUPERUSER * subject.superuser:
            pooled.execute(statement.format(n=3))
            pooled.commit()
            assert subject.restore().copied == "", statement


@pytest.mark.sampled
@pytest.mark.core
def test_what_cannot_be_proven_is_copied(subject):
    for statement in BY_COPY + FOR_A_SUPERUSER * (not subject.superuser):
        query(subject.url, statement.format(n=3))
        assert subject.restore().copied, statement


# Ways to leave one row in each of three tables, and one more on a counter in a seed row.
_JOB = "INSERT INTO audit (what) VALUES ('job')"
_COUNT = "UPDATE words SET n = n + 1000 WHERE n % 1000 = 1"
_CACHE = "INSERT INTO cache (n) VALUES (-1)"
_TICKET = "INSERT INTO events_high SELECT {}"
JOBS = {
    "in order": [_JOB, _COUNT, _CACHE, _TICKET.format("nextval('tickets')")],
    "value first": [
        "SELECT nextval('tickets')",
        _JOB,
        _COUNT,
        _CACHE,
        _TICKET.format("currval('tickets')"),
    ],
    "cached values": [
        _JOB,
        _COUNT,
        _CACHE,
        _TICKET.format("nextval('tickets') + 0 * nextval('batched')"),
    ],
}
TRACES = """
    SELECT array(SELECT id - 1 FROM audit WHERE what = 'job' ORDER BY 1),
           array(SELECT id - 1 FROM cache WHERE n = -1 ORDER BY 1),
           array(SELECT n - 99 FROM events_high ORDER BY 1),
           (SELECT n / 1000 FROM words WHERE n % 1000 = 1),
           (SELECT last_value - 1 FROM audit_id_seq),
           (SELECT last_value - 100 + is_called::int FROM tickets)
"""


def do_job(connection, job, pause=0):
    for statement in JOBS[job]:
        connection.execute(statement)
        time.sleep(pause)
        pause = 0
    connection.commit()


def assert_only_whole_jobs(subject):
    """As if some number of them had run in a fresh clone."""
    (traces,) = query(subject.url, TRACES)
    done = len(traces[0])
    assert traces == (*[list(range(1, done + 1))] * 3, done, done, done)


@contextmanager
def busy_writers(subject, jobs, pause):
    def write(job):
        while not stop.is_set():
            with (
                suppress(psycopg.OperationalError),  # a swap cuts it off
                closing(psycopg.connect(subject.url)) as connection,
            ):
                while not stop.is_set():
                    do_job(connection, job, pause)
                    committed.set()
                    time.sleep(pause)

    stop, committed = threading.Event(), threading.Event()
    with ThreadPoolExecutor(len(jobs)) as pool:
        writers = [pool.submit(write, job) for job in jobs]
        try:
            assert committed.wait(30)
            yield
        finally:
            stop.set()
    for writer in writers:
        writer.result()


def restore_beside_writers(subject, jobs, pause):
    with busy_writers(subject, jobs, pause):
        outcome = subject.restorer.restore(Spare.ALIVE)
    assert_only_whole_jobs(subject)
    return outcome


@pytest.mark.sampled
@pytest.mark.core
@pytest.mark.parametrize(
    "jobs", [["in order", "in order"], ["value first"], ["cached values"]], ids=str
)
def test_busy_writers_are_wholly_before_a_restore_or_wholly_after_it(subject, jobs):
    for pause in (0, 0.001, 0.01) * 2:
        outcome = restore_beside_writers(subject, jobs, pause)
        assert bool(outcome.copied) == ("cached values" in jobs), outcome
    subject.restore()


@pytest.mark.sampled
@pytest.mark.core
@pytest.mark.parametrize(
    ("job", "before"), [("in order", "a job"), ("value first", "an insert"), ("in order", "ddl")]
)
def test_a_writer_may_begin_between_any_two_statements_of_a_restore(
    subject, monkeypatch, job, before
):
    """One from a session that was not there before, and that is gone at once."""

    def write():
        with closing(psycopg.connect(subject.url)) as connection:
            do_job(connection, job, pause=0.1 if job == "value first" else 0)

    def interrupted(method):
        def call(connection, *arguments, **keywords):
            if connection is subject.restorer._connection and next(countdown) == 0:
                writers.append(pool.submit(write))
                wait(writers, timeout=0.06)  # or it waits for a lock of the restore's
            return method(connection, *arguments, **keywords)

        return call

    for name in ("run", "rows"):
        monkeypatch.setattr(RestoreConnection, name, interrupted(getattr(RestoreConnection, name)))
    work = {
        "a job": JOBS[job],
        "an insert": [_JOB, "SELECT nextval('tickets')"],
        "ddl": ["CREATE TABLE extra ()"],
    }
    for step in itertools.count():
        countdown, writers = itertools.count(step, -1), []
        query(subject.url, "; ".join(work[before]))
        with ThreadPoolExecutor(1) as pool:
            outcome = subject.restorer.restore(Spare.ALIVE)
        if not writers:
            break
        assert bool(outcome.copied) == (before == "ddl"), (step, outcome)
        with suppress(*[psycopg.OperationalError] * (before == "ddl")):
            writers[0].result()
        assert_only_whole_jobs(subject)
        subject.restorer.restore()
    assert step > 3
    monkeypatch.undo()
    subject.restore()


@pytest.mark.slow
def test_a_layer_is_held_and_released_between_the_commits_of_a_writer(subject):
    for pause in (0, 0.001, 0.003) * 3:
        with busy_writers(subject, ["in order"], pause):
            layer = subject.restorer.hold("beside a writer")
        assert_only_whole_jobs(subject)
        subject.restorer.restore()
        assert_only_whole_jobs(subject)
        subject.restorer.release(layer)
        restore_beside_writers(subject, ["in order"], pause)
    subject.restore()


def test_rows_go_back_to_their_places_once_the_writers_are_gone(subject):
    places = "SELECT ctid::text FROM words"
    fresh = query(subject.url, places)
    restore_beside_writers(subject, ["in order"], 0)
    query(subject.url, "SELECT nextval('tickets')")
    subject.restore()
    assert query(subject.url, places) == fresh


def check_any_sequence(subject, examples):
    # Mostly data changes, so that long runs of restores in place build on each other.
    statements = st.sampled_from((IN_PLACE + FOR_A_SUPERUSER) * 4 + BY_COPY)

    class Machine(RuleBasedStateMachine):
        @rule(
            work=st.lists(statements, min_size=1, max_size=3),
            n=st.integers(0, 9),
            commit=st.booleans(),
        )
        def transaction(self, work, n, commit):
            with suppress(psycopg.Error), closing(psycopg.connect(subject.url)) as connection:
                for statement in work:
                    connection.execute(statement.format(n=n))
                connection.commit() if commit else connection.rollback()

        @rule(statement=st.sampled_from(["VACUUM", "VACUUM FREEZE big", "CHECKPOINT"]))
        def maintain(self, statement):
            with suppress(psycopg.errors.InsufficientPrivilege):
                query(subject.url, statement)

        @rule(
            statement=st.sampled_from(IN_PLACE[:5]), n=st.integers(0, 9), pause=st.integers(0, 40)
        )
        def commit_during_a_restore(self, statement, n, pause):
            def write():
                with suppress(psycopg.Error), closing(psycopg.connect(subject.url)) as connection:
                    for _ in range(3):
                        connection.execute(statement.format(n=n))
                        connection.execute(f"SELECT pg_sleep({pause / 2000})")
                        connection.commit()

            writer = threading.Thread(target=write)
            writer.start()
            while writer.is_alive():
                subject.restorer.restore()
            subject.restore()

        @precondition(lambda self: not subject.layers)
        @rule(
            jobs=st.lists(st.sampled_from(list(JOBS)), min_size=1, max_size=2),
            pause=st.sampled_from([0, 0.001, 0.01]),
        )
        def restore_beside_busy_writers(self, jobs, pause):
            subject.restore()
            restore_beside_writers(subject, jobs, pause)

        @rule()
        def restore(self):
            subject.restore()

        @precondition(lambda self: len(subject.layers) < 3)
        @rule()
        def hold(self):
            subject.hold()

        @precondition(lambda self: subject.layers)
        @rule()
        def release(self):
            subject.release()

        def teardown(self):
            subject.restore()
            while subject.layers:
                subject.release()

    run_state_machine_as_test(
        Machine, settings=settings(max_examples=examples, stateful_step_count=15)
    )


@pytest.mark.sampled
@pytest.mark.core
def test_any_sequence_of_dml_and_ddl_is_undone(subject):
    check_any_sequence(subject, 3)


@pytest.mark.slow
def test_many_more_sequences_are_undone(subject):
    check_any_sequence(subject, 40)


@pytest.mark.core
def test_leaked_sessions_are_ended_and_described(subject):
    with (
        closing(psycopg.connect(subject.url)) as first,
        closing(psycopg.connect(subject.url, autocommit=True)) as second,
    ):
        first.execute("DELETE FROM big WHERE n = 1")
        second.execute("SELECT pg_advisory_lock(1)")
        outcome = subject.restore()
    assert sorted(leak.split(" (")[0] for leak in outcome.leaks) == [
        "an advisory lock",
        "an open transaction",
    ]
    assert not outcome.changed


@pytest.mark.core
def test_a_prepared_transaction_and_a_dropped_database_are_recovered_from(subject, server):
    query(subject.url, "BEGIN; DELETE FROM big; PREPARE TRANSACTION 'left'")
    assert subject.restore().copied
    server.run("DROP DATABASE {} WITH (FORCE)", subject.name)
    assert subject.restore().copied


@pytest.mark.core
def test_changes_are_seen_across_log_segments(subject, server):
    for _ in range(2):
        query(subject.url, "DELETE FROM big WHERE n = 1")
        server.run("SELECT pg_switch_wal()")
        server.run("CHECKPOINT")
        query(subject.url, "DELETE FROM big WHERE n = 999")
        assert subject.restore().changed


@pytest.mark.slow
@pytest.mark.core
def test_dead_rows_do_not_pile_up(subject):
    with psycopg.connect(subject.url, autocommit=True) as connection:
        for _ in range(150 if not subject.superuser else 450):
            connection.execute(
                "INSERT INTO audit (what) SELECT repeat('x', 99) FROM generate_series(1, 20)"
            )
            connection.execute("UPDATE big SET pad = 'x' WHERE n = 1")
            assert not subject.restorer.restore().copied
    assert (
        value(subject.url, "SELECT pg_relation_size('audit') + pg_relation_size('big')") < 32 * 8192
    )
    subject.restore()


@pytest.mark.core
def test_a_snapshot_that_shows_nowhere_does_not_change_the_order_of_rows(subject, server):
    """As a session has while it starts."""

    def restore_after(statement):
        query(subject.url, statement)
        with psycopg.connect(server.url(subject.restorer.entry.name), autocommit=True) as unseen:
            unseen.execute("SET track_activities = off")
            unseen.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
            ending = threading.Timer(0.1, unseen.execute, ["COMMIT"])
            ending.start()
            assert not subject.restorer.restore().copied
            ending.join()

    restore_after("UPDATE guarded SET n = 0 WHERE n = 1")
    assert query(subject.url, "SELECT ctid::text FROM guarded") == [("(0,1)",), ("(0,2)",)]
    into_an_empty_table = "INSERT INTO events_high VALUES (7) RETURNING ctid::text"
    restore_after(into_an_empty_table)
    assert value(subject.url, into_an_empty_table) == "(0,1)"


@pytest.mark.slow
@pytest.mark.core
def test_much_seed_data_is_restored_by_way_of_the_log(bare):
    """With compressed page images, which the reader has to step over."""
    seeds = "CREATE TABLE big AS SELECT n, repeat('x', 900) AS pad FROM generate_series(1, 30000) n"
    bare.with_sql(seeds, postgres={"full_page_writes": "on", "wal_compression": "on"})
    total = "SELECT sum(hashtext(big::text)) FROM big"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TESTDB_HOME", str(bare.home))
        with Workspace.open(bare.root) as workspace:
            clones = workspace.clones()
            with closing(IsolatedDatabase(clones, clones.clone())) as restorer:
                restorer.watch()
                url = clones.handles.open(restorer.entry).url
                before = value(url, total)
                for n in (1, 15000, 1, 30000):
                    query(url, "CHECKPOINT")
                    query(url, f"UPDATE big SET pad = '' WHERE n = {n}")
                    query(url, f"DELETE FROM big WHERE n = {n % 29000 + 9}")
                    outcome = restorer.restore()
                    assert (outcome.changed, outcome.copied) == (True, "")
                    assert value(url, total) == before
                # The second writes more log than is read, so a scan has to find it.
                for change in ("DELETE FROM big WHERE n < 9000", "UPDATE big SET n = -n"):
                    query(url, change)
                    assert restorer.restore().copied
                    assert value(url, total) == before
                query(url, "DELETE FROM big WHERE n < 9000")
                assert not restorer.hold("too large to restore, but not to hold").copied
                assert not restorer.restore().changed


@pytest.mark.sampled
@pytest.mark.core
def test_layers_of_data_come_and_go_in_place_and_outlive_a_swap(subject):
    with psycopg.connect(subject.url, autocommit=True) as pooled:
        for statement in (IN_PLACE[1], *IN_PLACE[3:10], "TRUNCATE words"):
            pooled.execute(statement.format(n=3))
            assert not subject.hold().copied, statement
        pooled.execute("UPDATE audit SET what = 'x'; DELETE FROM big WHERE n = 3")
        assert not subject.restore().copied
        assert not subject.release().copied
    query(subject.url, "CREATE TABLE extra ()")
    assert subject.restore().copied
    while subject.layers:
        assert not subject.release().copied


@pytest.mark.core
def test_a_layer_with_ddl_is_a_copy_above_which_restores_are_in_place_again(subject):
    query(subject.url, "CREATE TABLE extra AS SELECT 1 AS n")
    assert subject.hold().copied
    query(subject.url, "DELETE FROM extra; DELETE FROM big WHERE n = 1")
    assert not subject.restore().copied
    query(subject.url, "DROP TABLE extra")
    assert subject.restore().copied
    assert subject.release().copied


@pytest.mark.sampled
@pytest.mark.core
@pytest.mark.parametrize(
    ("first", "second", "trouble"),
    [
        ("INSERT INTO teams VALUES (7); DELETE FROM guarded", "INSERT INTO teams VALUES (8)", None),
        ("INSERT INTO teams VALUES (7)", "INSERT INTO players (team) VALUES (7)", "foreign key"),
        ("INSERT INTO big VALUES (0)", "UPDATE big SET pad = '' WHERE n = 0", "the same rows"),
        ("DELETE FROM big WHERE n = 1", "INSERT INTO big VALUES (1)", "do not fit"),
        ("CREATE TABLE extra ()", "INSERT INTO teams VALUES (8)", "row by row"),
    ],
)
def test_a_layer_leaves_from_under_another_or_says_why_it_cannot(subject, first, second, trouble):
    query(subject.url, "INSERT INTO teams VALUES (8)")
    expected = subject.state()
    subject.restore()
    query(subject.url, first)
    lower = subject.restorer.hold("the first")
    query(subject.url, second)
    subject.restorer.hold("the second")
    subject.restorer.release(lower)
    if trouble:
        with pytest.raises(TestdbError, match=f"(?s)the first .* the second.*{trouble}"):
            subject.restorer.restore()
    else:
        assert not subject.restorer.restore().copied
        assert subject.state() == expected


@pytest.mark.core
def test_new_rows_land_where_they_do_in_a_fresh_clone(subject):
    work = """
        INSERT INTO audit (what) SELECT repeat('x', n * 53 % 300) FROM generate_series(1, {}) n;
        UPDATE audit SET what = '' WHERE id % 5 = 0;
        INSERT INTO guarded VALUES (3), (4); UPDATE guarded SET n = 0 WHERE n = 1
    """
    places = "SELECT array(SELECT (ctid, id)::text FROM audit), array(SELECT (ctid, n)::text FROM guarded)"
    seen = {}
    with psycopg.connect(subject.url) as pooled:
        for step in range(40):
            size = (3, 200, 40)[step % 3]
            pooled.execute(work.format(size))
            found = pooled.execute(places).fetchall()
            assert found == seen.setdefault(size, found)
            pooled.commit() if step % 4 else pooled.rollback()
            assert not subject.restorer.restore().copied


@pytest.mark.core
def test_temporary_tables_go_with_the_test_and_stay_with_a_layer(subject):
    create = "CREATE TEMP TABLE {} (id serial PRIMARY KEY, t text CHECK (t <> ''))"
    query(subject.url, create.format("closed"))
    assert not subject.restore().copied
    with psycopg.connect(subject.url, autocommit=True) as pooled:
        pooled.execute(create.format("held"))
        assert not subject.hold().copied
        for _ in range(2 if subject.superuser else 0):
            pooled.execute(create.format("again"))
            assert not subject.restore().copied
        pooled.execute("TABLE held")
        assert bool(subject.release().copied) != subject.superuser
        if subject.superuser:
            pooled.execute(create.format("held"))


@pytest.mark.core
def test_a_transaction_that_commits_after_a_restore_is_undone_by_the_next(subject):
    with psycopg.connect(subject.url) as late:
        late.execute("INSERT INTO audit DEFAULT VALUES")
        subject.restorer.hold("that spares it")
        assert not subject.restorer.restore().leaks
    assert subject.restorer.restore().changed
    assert query(subject.url, "TABLE audit") == [(1, "INSERT")]


@pytest.mark.core
def test_sessions_that_are_merely_alive_can_be_spared(subject):
    with closing(psycopg.connect(subject.url)) as runner:
        runner.execute("SELECT pg_advisory_lock(1) FROM audit")
        query(subject.url, "INSERT INTO audit DEFAULT VALUES")
        assert not subject.restore(spare=Spare.ALIVE).leaks
        assert subject.restore(spare=Spare.READERS).leaks


@pytest.mark.core
def test_others_writes_cause_no_swap_however_much_seed_data_there_is(hosted, server):
    seeds = "CREATE TABLE big AS SELECT n, repeat('x', 900) AS pad FROM generate_series(1, 20000) n"
    neighbour = server.create("neighbour")
    with Workspace.open(hosted.with_sql(seeds).root, {"server": server.url()}) as workspace:
        clones = workspace.clones()
        with closing(IsolatedDatabase(clones, clones.clone())) as restorer:
            url = clones.handles.open(restorer.entry).url
            for n in (0, 1, 15000):
                query(neighbour, "INSERT INTO precious SELECT generate_series(1, 60000)")
                query(url, f"UPDATE big SET pad = '' WHERE n = {n}")
                assert not restorer.restore().copied
                assert value(url, "SELECT count(*) FROM big WHERE pad <> ''") == 20000


@pytest.mark.core
def test_a_neighbours_writes_hide_nothing_and_cause_no_swap(subject, server):
    neighbour = server.create("neighbour")
    for rows in (20_000, 200_000):
        query(subject.url, "DELETE FROM big WHERE n = 1")
        query(neighbour, "INSERT INTO precious SELECT generate_series(1, %s)", rows)
        query(subject.url, "INSERT INTO events VALUES (2)")
        outcome = subject.restore()
        assert (outcome.changed, outcome.copied) == (True, "")


def test_a_sequence_whose_next_value_is_not_logged_is_still_put_back(hosted, server, monkeypatch):
    """As in a template that an earlier release built."""
    monkeypatch.setattr("testdb.databases.tidying._SET_SEQUENCES", "SELECT")
    hosted.with_sql("CREATE SEQUENCE s; SELECT nextval('s')")
    with Workspace.open(hosted.root, {"server": server.url()}) as workspace:
        clones = workspace.clones()
        with closing(IsolatedDatabase(clones, clones.clone())) as restorer:
            restorer.watch()
            for _ in range(3):
                assert value(clones.handles.open(restorer.entry).url, "SELECT nextval('s')") == 2
                assert not restorer.restore().copied


def test_a_log_record_that_cannot_be_read_leads_to_the_scan(subject, monkeypatch):
    monkeypatch.setattr("testdb.isolation.restore.wal._LAST_HEADERS", {})  # as if the format moved
    query(subject.url, "DELETE FROM big WHERE n = 1; SELECT nextval('tickets')")
    outcome = subject.restore()
    assert (outcome.changed, outcome.copied) == (True, "")
