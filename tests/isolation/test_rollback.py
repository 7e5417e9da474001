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
        call(lambda *_: (plain.dispose(), await_only(loop.shutdown_default_executor())))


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
