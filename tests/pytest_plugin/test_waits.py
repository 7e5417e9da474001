"""No test waits for ever because of testdb."""

import pytest


def test_a_frozen_clock_does_not_stop_a_leak_from_being_ended(suite):
    source = """
        import time, freezegun, pytest

        @pytest.fixture(scope="module", autouse=True)
        def frozen():
            with freezegun.freeze_time("2020-01-01"), pytest.MonkeyPatch.context() as patch:
                patch.setattr(time, "sleep", lambda _: 1 / 0)
                yield

        @pytest.mark.parametrize("work", ["DELETE FROM orders", "DROP TABLE orders; COMMIT; BEGIN; SELECT 1", ""])
        def test_it(testdb, work):
            assert testdb.connect().execute("TABLE orders; " + work).rowcount == 1
    """
    suite(source, "-W", "ignore").assert_outcomes(passed=3)


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["psycopg", pytest.param("asyncpg", marks=pytest.mark.slow)])
def test_waiting_on_the_rollback_tier_fails_the_test_and_the_remedy_works(
    suite, monkeypatch, driver
):
    monkeypatch.setenv("TESTDB_DRIVER", driver)
    source = """
        import contextlib, pytest, sqlalchemy as sa
        from app import *
        COMMIT = pytest.mark.testdb(sessions="commit")

        def the_app_writes_too():
            with contextlib.suppress(sa.exc.OperationalError), engine.begin() as app:
                assert app.exec_driver_sql("UPDATE orders SET note = 'app' WHERE note IN ('seed', 'test')").rowcount

        @pytest.mark.parametrize("_", [0, pytest.param(1, marks=COMMIT)])
        def test_sync(testdb_session, _):
            testdb_session.execute(sa.text("UPDATE orders SET note = 'test'")), testdb_session.commit()
            the_app_writes_too()

        @COMMIT
        @pytest.mark.parametrize("_", range(2))
        async def test_async(testdb_async_session, testdb_async_connection, _):
            assert tuple((await testdb_async_session.execute(sa.text(STATE))).one()) == PRISTINE
            await testdb_async_session.execute(sa.text("UPDATE orders SET note = 'test'"))
            await testdb_async_session.commit()
            the_app_writes_too()
            assert await testdb_async_connection.scalar(sa.select(Order.note)) == "app"
    """
    result = suite(
        source, "--asyncio-mode=auto", "--strict-markers", "-W", "ignore::ResourceWarning"
    )
    result.assert_outcomes(passed=3, failed=1)
    result.stdout.fnmatch_lines(
        ["testdb: *waiting for a lock*UPDATE orders*", '*sessions = "commit"*']
    )
    monkeypatch.setenv("TESTDB_SESSIONS", "commit")
    suite(source, "-k", "test_sync", "-W", "ignore::ResourceWarning").assert_outcomes(passed=2)


@pytest.mark.slow
def test_an_earlier_tests_reader_does_not_hold_up_a_later_ones_ddl(suite):
    source = """
        import pytest
        from app import *
        leaked = []

        @pytest.fixture(scope="module", autouse=True)
        def wide(): pass

        def test_reads(testdb):
            leaked.append(engine.connect())
            leaked[0].exec_driver_sql("TABLE orders")

        def test_drops(testdb):
            testdb.connect(autocommit=True).execute("DROP TABLE orders")
    """
    suite(source, "-W", "ignore").assert_outcomes(passed=2)
