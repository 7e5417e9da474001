"""Whole suites, run by pytester against the installed plugin."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

MIXED = """
import psycopg, pytest, sqlalchemy as sa
from sqlalchemy.exc import IntegrityError
from app import *

twice = pytest.mark.parametrize("_", range(2))

def pristine(connection):
    assert tuple(connection.execute(sa.text(STATE)).one()) == PRISTINE

@twice
def test_session(testdb_session, _):
    session = testdb_session
    pristine(session)
    session.add(Order(note="kept")); session.commit()
    session.add(Order(note="undone")); session.flush(); session.rollback()
    with pytest.raises(IntegrityError), session.begin_nested():
        session.add(Order(note="kept"))
    session.add(Order(note="seed"))
    with pytest.raises(IntegrityError):
        session.commit()
    session.rollback()
    assert session.scalars(sa.select(Order.note).order_by(Order.id)).all() == ["seed", "kept"]
    with engine.connect() as outside:
        assert outside.scalar(sa.text("SELECT count(*) FROM orders")) == 1

@twice
def test_connection(testdb_connection, testdb_session, _):
    pristine(testdb_connection)
    testdb_connection.exec_driver_sql("CREATE TABLE extra (n int)")
    for n in range(120):
        testdb_connection.exec_driver_sql("INSERT INTO extra VALUES (1)")
        testdb_connection.commit()
    testdb_connection.exec_driver_sql("DELETE FROM extra")
    testdb_connection.rollback()
    assert testdb_session.scalar(sa.text("SELECT count(*) FROM extra")) == 120

@twice
@pytest.mark.parametrize("work", ["DELETE FROM orders", "CREATE TABLE extra ()", "TRUNCATE orders"])
def test_global_engine(testdb, work, _):
    with engine.begin() as connection:
        pristine(connection)
        connection.exec_driver_sql("INSERT INTO orders (note) VALUES ('seed') ON CONFLICT (note) WHERE NOT gone DO NOTHING")
        connection.exec_driver_sql(work)

@twice
def test_locks(testdb, _):
    with testdb.connect() as first, testdb.connect() as second:
        assert first.execute(STATE).fetchone() == PRISTINE
        first.execute("SELECT pg_advisory_lock(1) FROM orders FOR UPDATE")
        assert second.execute("SELECT pg_try_advisory_lock(1)").fetchone() == (False,)
        with pytest.raises(psycopg.errors.LockNotAvailable):
            second.execute("SELECT FROM orders FOR UPDATE NOWAIT")

@twice
def test_several(testdb, testdb_clone, testdb_factory, _):
    databases = [testdb, testdb_clone, testdb_factory.clone()]
    for database in databases:
        with database.engine().begin() as connection:
            pristine(connection)
            connection.exec_driver_sql("DELETE FROM orders")
    assert testdb_factory.empty().connect().execute("SELECT to_regclass('orders')").fetchone() == (None,)

@pytest.fixture
def filled():
    with engine.begin() as connection:
        pristine(connection)
        connection.exec_driver_sql("INSERT INTO orders (note) VALUES ('by a fixture')")

def test_an_earlier_fixtures_data_stays(filled, testdb):
    assert testdb.connect(autocommit=True).execute("TABLE orders").rowcount == 2

def test_no_fixture_at_all():
    with engine.begin() as connection:
        connection.exec_driver_sql("INSERT INTO orders DEFAULT VALUES")
"""
ASYNC = """
import asyncio, pytest, sqlalchemy as sa
from sqlalchemy.exc import IntegrityError
from app import *

@pytest.fixture(scope="module")
def anyio_backend(): return "asyncio"

@{fixture}
async def order(testdb_async_session):
    assert tuple((await testdb_async_session.execute(sa.text(STATE))).one()) == PRISTINE
    testdb_async_session.add(order := Order(note="kept"))
    await testdb_async_session.commit()
    return order

@pytest.mark.parametrize("_", [pytest.param(n, marks=mark) for n, mark in enumerate({marks})])
async def test_session(testdb_async_session, testdb_async_connection, order, _):
    session = testdb_async_session
    assert order.id == 2
    with pytest.raises(IntegrityError):
        async with session.begin_nested():
            session.add(Order(note="kept"))
    session.add(Order(note="seed"))
    with pytest.raises(IntegrityError):
        await session.commit()
    await session.rollback()
    assert [note async for note in await session.stream_scalars(sa.select(Order.note).order_by(Order.id))] == ["seed", "kept"]
    await testdb_async_connection.exec_driver_sql("DELETE FROM orders")
    await testdb_async_connection.commit()
    count = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()"
    assert await session.scalar(sa.text(count)) == 2  # this one, and testdb's own

def test_a_loop_of_ones_own_after_a_swap(testdb, testdb_async_session):
    testdb.connect(autocommit=True).execute("CREATE TABLE extra ()")
    asyncio.run(testdb_async_session.execute(sa.text("TABLE extra")))

def test_the_next_one_goes_on(testdb_async_session):
    assert tuple(asyncio.run(testdb_async_session.execute(sa.text(STATE))).one()) == PRISTINE
"""
SCOPES = (
    "[pytest.mark.asyncio(loop_scope=s) for s in ('function', 'module', 'session', 'function')]"
)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("variables", "arguments"),
    [
        pytest.param({"APP": "psycopg2", "TESTDB_DRIVER": "psycopg2"}, [], marks=pytest.mark.core),
        ({}, ["-n", "4"]),
        ({"APP": "pg8000", "TESTDB_DRIVER": "pg8000", "TESTDB_ROLE": "app"}, []),
        ({"TESTDB_RESTORE": "copy"}, []),
        pytest.param({"TESTDB_SERVER": "ordinary"}, [], marks=pytest.mark.core),
    ],
    ids=str,
)
def test_tiers_mix_in_any_order(suite, server, monkeypatch, variables, arguments):
    for name, value in variables.items():
        monkeypatch.setenv(name, server.ordinary_url if value == "ordinary" else value)
    seed = f"--random-order-seed={len(str(variables))}"
    suite(MIXED, seed, "-W", "ignore::ResourceWarning", *arguments).assert_outcomes(passed=16)


@pytest.mark.sampled
@pytest.mark.parametrize("driver", ["asyncpg", "psycopg"])
@pytest.mark.parametrize(
    ("fixture", "marks", "arguments"),
    [
        (
            "__import__('pytest_asyncio').fixture(loop_scope='session')",
            SCOPES,
            ["--asyncio-mode=strict"],
        ),
        ("pytest.fixture", SCOPES, ["--asyncio-mode=auto"]),
        ("pytest.fixture", "[()] * 4", ["-p", "no:asyncio", "-c", "pyproject.toml", "-W", "error"]),
    ],
    ids=["strict", "auto", "anyio"],
)
def test_async_sessions_work_in_any_loop(suite, monkeypatch, driver, fixture, marks, arguments):
    monkeypatch.setenv("TESTDB_DRIVER", driver)
    source = ASYNC.format(fixture=fixture, marks=marks)
    source += "pytestmark = pytest.mark.anyio" * ("no:asyncio" in arguments)
    suite(source, *arguments).assert_outcomes(passed=6)


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["asyncpg", "psycopg"])
def test_an_apps_global_async_engine_outlives_event_loops_and_swaps(suite, driver):
    source = f"""
        import os, pytest, sqlalchemy as sa
        from sqlalchemy.ext.asyncio import create_async_engine
        from app import STATE, PRISTINE
        engine = create_async_engine(os.environ["TESTDB_URL"].replace("ql:", "ql+{driver}:"))

        @pytest.mark.parametrize("work", ["DELETE FROM orders", "CREATE TABLE extra ()"] * 2 + [""])
        async def test_it(testdb, work, caplog):
            async with engine.begin() as connection:
                assert tuple((await connection.execute(sa.text(STATE))).one()) == PRISTINE
                await connection.exec_driver_sql(work or "SELECT 1")
            assert not caplog.records
            if not work:
                await engine.dispose()
    """
    suite(source, "--asyncio-mode=auto").assert_outcomes(passed=5)


@pytest.mark.slow
def test_escapes_and_leaks_are_undone_and_reported_by_name(suite):
    result = suite(
        """
        import psycopg, pytest, sqlalchemy as sa
        from app import *
        leaked = []

        def test_escapes(testdb_session):
            testdb_session.add(Order(note="a")); testdb_session.commit()
            testdb_session.execute(sa.text("COMMIT"))
            testdb_session.add(Order(note="b")); testdb_session.commit()
            assert testdb_session.query(Order).count() == 3

        def test_leaks(testdb):
            leaked.append(engine.connect())
            leaked[0].exec_driver_sql("LOCK TABLE orders")

        def test_kills_everything(testdb):
            kill = "SELECT pg_terminate_backend(pid, 999) FROM pg_stat_activity WHERE pid <> pg_backend_pid() AND usename = user AND datname IS NOT NULL"
            testdb.connect(autocommit=True).execute("DELETE FROM orders; " + kill)

        def test_next(testdb_session, testdb):
            assert tuple(testdb_session.execute(sa.text(STATE)).one()) == PRISTINE
            with engine.connect() as connection:
                assert tuple(connection.execute(sa.text(STATE)).one()) == PRISTINE
        """,
        "-W",
        "default",
    )
    result.assert_outcomes(passed=4)
    result.stdout.fnmatch_lines(["*test_it.py::test_escapes escaped its transaction*"])
    result.stdout.fnmatch_lines(
        ["*test_it.py::test_leaks left an open transaction*LOCK TABLE orders*"]
    )


@pytest.mark.parametrize("driver", ["psycopg", "asyncpg"])
def test_plain_tests_share_a_server_session(suite, monkeypatch, driver):
    monkeypatch.setenv("TESTDB_DRIVER", driver)
    source = """
        import asyncio, pytest, sqlalchemy as sa
        PID, seen = sa.text("SELECT pg_backend_pid()"), set()

        @pytest.mark.parametrize("n", range(3))
        def test_it(testdb_session, testdb_async_session, n):
            seen.add((testdb_session.scalar(PID), asyncio.run(testdb_async_session.scalar(PID))))
            testdb_session.commit()
            assert len(seen) == 1
    """
    suite(source).assert_outcomes(passed=3)


def test_the_session_class_and_its_options_can_be_overridden(suite):
    source = """
        import pytest, sqlalchemy.orm

        class Ours(sqlalchemy.orm.Session): pass

        @pytest.fixture
        def testdb_session_options():
            return {"class_": Ours, "expire_on_commit": False}

        def test_it(testdb_session):
            assert type(testdb_session) is Ours and testdb_session.scalar(sqlalchemy.select(1)) == 1
            assert not testdb_session.expire_on_commit
    """
    suite(source).assert_outcomes(passed=1)


@pytest.mark.slow
def test_sqlmodels_session_class_can_be_chosen(suite):
    source = """
        import pytest, sqlmodel

        @pytest.fixture
        def testdb_session_options():
            return {"class_": sqlmodel.Session}

        def test_it(testdb_session):
            assert testdb_session.exec(sqlmodel.select(1)).one() == 1
    """
    suite(source).assert_outcomes(passed=1)


@pytest.mark.slow
def test_whatever_a_test_wrote_in_any_tier_the_next_sees_the_template(suite):
    writes = [
        "DELETE FROM orders",
        "INSERT INTO orders DEFAULT VALUES",
        "UPDATE orders SET note = id",
        "CREATE TABLE IF NOT EXISTS extra ()",
        "SELECT setval('orders_id_seq', 9)",
        "COMMIT",
    ]
    tiers = st.sampled_from(["testdb", "testdb_clone", "testdb_session", "testdb_connection"])
    plans = []

    @settings(max_examples=60)
    @given(tiers, st.lists(st.sampled_from(writes), max_size=4), st.booleans())
    def collect(tier, statements, commit):
        plans.append((tier, statements, commit))

    collect()
    source = f"""
        import pytest, sqlalchemy as sa
        from app import *

        @pytest.mark.parametrize("tier, statements, commit", {plans!r})
        def test_it(request, tier, statements, commit):
            given = request.getfixturevalue(tier)
            connection = given.engine().connect() if hasattr(given, "url") else given
            assert tuple(connection.execute(sa.text(STATE)).one()) == PRISTINE
            sessions = "SELECT pg_stat_clear_snapshot() FROM pg_stat_activity WHERE datname ~ '^shop_test' AND application_name !~ '^testdb'"
            # This one and the rollback tier's. A closed one takes a moment to leave the list.
            assert any(len(connection.execute(sa.text(sessions)).all()) <= 2 for _ in range(2000))
            for statement in statements:
                connection.execute(sa.text(statement))
            if commit:
                connection.commit()
    """
    suite(source, "-W", "ignore").assert_outcomes(passed=len(plans))
