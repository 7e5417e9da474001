"""The rollback tier, beside real commits and beside SQLAlchemy's documented savepoint recipe."""

import asyncio
import warnings
from contextlib import closing, contextmanager

import pytest
import sqlalchemy as sa
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import Session
from sqlalchemy.util import await_only, greenlet_spawn

from testdb.isolation.rollback import POOL, RollbackTier
from tests.support.servers import query

DRIVERS = ["psycopg", "psycopg2", "pg8000", "asyncpg", "psycopg_async"]
VERBS = [
    "add",
    "add",
    "read",
    "commit",
    "rollback",
    "close",
    "fail",
    "nest",
    "unnest",
    "undo",
    "inspect",
]
steps = st.lists(st.tuples(st.sampled_from([0, 0, 1]), st.sampled_from(VERBS)), max_size=14)


def play(plan, new_session):
    """What a third session sees at the end, or None if a step raised."""
    sessions, nested = [new_session(), new_session()], [[], []]
    try:
        for number, (who, verb) in enumerate(plan):
            session = sessions[who]
            if verb == "add":
                session.execute(sa.text(f"INSERT INTO t VALUES ({number})"))
            elif verb == "read":
                session.execute(sa.text("SELECT * FROM t"))
            elif verb == "inspect":
                sa.inspect(session.get_bind()).get_table_names()
            elif verb == "nest":
                nested[who].append(session.begin_nested())
            elif verb in ("unnest", "undo") and nested[who]:
                nested[who].pop().commit() if verb == "unnest" else nested[who].pop().rollback()
            elif verb == "fail":
                with pytest.raises(sa.exc.DBAPIError, match="zero"), session.begin_nested():
                    session.execute(sa.text("SELECT 1 / 0"))
            elif verb in ("commit", "rollback", "close"):
                getattr(session, verb)()
                nested[who].clear()
        for session in reversed(sessions):
            session.commit()
        with new_session() as last:
            return sorted(last.scalars(sa.text("SELECT n FROM t")))
    except (sa.exc.SQLAlchemyError, sa.exc.SAWarning):
        return None
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for session in sessions:
                try:
                    session.close()
                except sa.exc.SQLAlchemyError:
                    session.invalidate()


@pytest.fixture(params=DRIVERS)
def engines(request, server):
    """Calls a function with a rollback tier and a plain engine, in a greenlet for asyncio."""
    server.create("tier")
    query(server.url("tier"), "CREATE TABLE t (n int)")
    url = server.address.at("tier").url(request.param)
    is_async = "async" in request.param

    def make(**options):
        if is_async:
            return create_async_engine(url, **options).sync_engine
        return sa.create_engine(url, **options)

    tier, plain = RollbackTier(make(**POOL)), make()
    with closing(asyncio.new_event_loop()) as loop:

        def call(work):
            loop.run_until_complete(greenlet_spawn(work, tier, plain))

        yield call
        call(
            lambda *_: (tier.close(), plain.dispose(), await_only(loop.shutdown_default_executor()))
        )


@contextmanager
def joined(tier):
    tier.join(lambda: None)
    try:
        yield tier.engine
    finally:
        tier.leave(lambda: None)


def compare(engines, examples):
    @settings(max_examples=examples)
    @given(steps)
    @example([(0, "add"), (0, "inspect"), (1, "read"), (1, "close")])
    @example([(0, "read"), (1, "add"), (1, "commit"), (0, "add"), (0, "rollback")])
    @example([(0, "add"), (1, "add"), (1, "commit"), (0, "rollback")])
    def check(plan):
        def work(tier, plain):
            real = play(plan, lambda: Session(plain))
            with plain.begin() as connection:
                connection.exec_driver_sql("DELETE FROM t")
            with plain.connect() as connection:
                connection.begin()
                recipe = play(
                    plan, lambda: Session(connection, join_transaction_mode="create_savepoint")
                )
                connection.invalidate()
            with joined(tier) as engine:
                ours = play(plan, lambda: Session(engine))
            said = tier.take_lost_work()
            assert real is not None
            assert ours == real or (said and recipe != real), (real, recipe, ours)

        engines(work)

    check()


@pytest.mark.core
def test_it_is_right_wherever_the_recipe_is_and_never_wrong_in_silence(engines):
    compare(engines, 10)


@pytest.mark.slow
def test_the_same_for_many_more_plans(engines):
    compare(engines, 200)


@pytest.mark.core
def test_asking_for_an_isolation_level_loses_nothing_and_nothing_outlives_the_test(engines):
    add, count = sa.text("INSERT INTO t VALUES (1)"), sa.text("SELECT count(*) FROM t")

    def work(tier, plain):
        for _ in range(2):
            with joined(tier) as engine, Session(engine) as session:
                state = "SELECT current_setting('app.x', true), current_setting('transaction_isolation')"
                assert session.execute(sa.text(state)).one() == (None, "read committed")
                session.execute(sa.text("SELECT set_config('app.x', '1', true)"))
                session.execute(sa.text("PREPARE p AS SELECT 1"))
                session.execute(add)
                session.commit()
                session.connection(execution_options={"isolation_level": "SERIALIZABLE"})
                session.execute(add)
                session.commit()
                with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
                    connection.execute(add)
                    with pytest.raises(sa.exc.DBAPIError):
                        connection.execute(sa.text("SELECT 1 / 0"))
                    connection.execute(add)
                assert session.scalar(count) == 4
        with plain.connect() as connection:
            assert connection.scalar(count) == 0

    engines(work)


def session_of(tier, work=lambda connection: None):
    """The server session that one more test gets, which starts with no custom setting."""
    with joined(tier) as engine, engine.connect() as connection:
        state = "SELECT pg_backend_pid(), current_setting('app.x', true), count(*) FROM t"
        pid, *rest = connection.exec_driver_sql(state).one()
        assert rest == [None, 0]
        connection.exec_driver_sql("INSERT INTO t VALUES (1)")
        work(connection)
        connection.commit()
        return pid


def listening(connection, name, listener):
    sa.event.listen(connection.engine, name, listener)
    connection.exec_driver_sql("SELECT 1")
    sa.event.remove(connection.engine, name, listener)


def on_a_raw_connection(connection):
    with closing(connection.engine.raw_connection()) as raw:
        raw.cursor().execute(SET)


SET = "SELECT set_config('app.x', '1', true)"
SPOILING = [
    lambda c: c.exec_driver_sql("/* tenant */ SET LOCAL app.x = 1"),
    lambda c: c.execute(sa.select(sa.func.set_config("app.x", "1", True))),
    lambda c: c.exec_driver_sql("DO 'BEGIN PERFORM 1; END'"),
    lambda c: c.exec_driver_sql("SELECT pg_advisory_lock(1)"),
    lambda c: c.connection.cursor().execute(SET),
    on_a_raw_connection,
    lambda c: listening(c, "before_cursor_execute", lambda _, cursor, *__: cursor.execute(SET)),
    lambda c: c.info.update(tenant=1),
]


@pytest.mark.core
def test_a_session_serves_the_next_test_only_if_it_is_as_good_as_new(engines, server):
    def work(tier, plain):
        pid = session_of(tier)
        for spoil in SPOILING:
            assert session_of(tier, spoil) == pid
            before, pid = pid, session_of(tier)
            assert pid != before
        for meanwhile in (
            f"SELECT pg_terminate_backend({pid}, 9000)",
            "ALTER DATABASE tier SET work_mem = '9MB'",
        ):
            server.run(meanwhile)
            before, pid = pid, session_of(tier)
            assert pid != before
        sa.event.listen(tier.engine, "connect", lambda *_: None)
        assert session_of(tier) != pid

    engines(work)


@pytest.mark.core
def test_a_reused_session_has_no_current_value_of_a_sequence(engines, server):
    query(server.url("tier"), "CREATE SEQUENCE s")

    def last_value(connection):
        with pytest.raises(sa.exc.DBAPIError, match="not yet defined"), connection.begin_nested():
            connection.exec_driver_sql("SELECT lastval()")

    def work(tier, plain):
        pid = session_of(tier, lambda c: c.exec_driver_sql("SELECT nextval('s')"))
        assert session_of(tier, last_value) == pid

    engines(work)


TRIGGER = """
    CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {}; RETURN NEW; END $$;
    CREATE TRIGGER f BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION f()
"""


@pytest.mark.core
@pytest.mark.parametrize("engines", ["psycopg"], indirect=True)
@pytest.mark.parametrize(
    ("schema", "is_harmless"),
    [
        (TRIGGER.format("UPDATE t SET n = 2"), True),
        (TRIGGER.format("IF true THEN SET LOCAL app.x = 1; END IF"), False),
        (TRIGGER.format("EXECUTE 'SE' || 'T app.x = 1'"), False),
        (f"{TRIGGER.format('NULL')}; ALTER FUNCTION f SET app.x = 1", False),
        ("ALTER TABLE t ADD note text DEFAULT set_config('app.x', '1', true)", False),
        ("CREATE FUNCTION g() RETURNS text RETURN set_config('app.x', '1', true)", False),
    ],
)
def test_code_in_the_schema_counts_too(engines, server, schema, is_harmless):
    query(server.url("tier"), schema)

    def work(tier, plain):
        assert (session_of(tier) == session_of(tier)) == is_harmless

    engines(work)
