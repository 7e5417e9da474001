"""Data that fixtures of a class, module, package or session commit."""

import pytest

CONFTEST = """
import os, psycopg, pytest

def run(statement):
    with psycopg.connect(os.environ["TESTDB_URL"]) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None

def add(note): run(f"INSERT INTO orders (note) VALUES ('{note}')")
def notes(): return {note for (note,) in run("SELECT note FROM orders")}

@pytest.fixture(scope="session", autouse=True)
def everyone():
    add("session")
"""
NESTED = """
import asyncio, unittest, pytest, pytest_asyncio, sqlalchemy as sa
from conftest import add, notes, run

def setup_module():
    run("UPDATE orders SET note = 'renamed' WHERE note = 'seed'")

BASE = {"session", "renamed"}

@pytest.fixture(scope="class", params=["a", "b"])
def member(request, testdb_database):
    with testdb_database.engine().begin() as connection:
        connection.exec_driver_sql(f"INSERT INTO orders (note) VALUES ('{request.param}')")
    yield request.param
    add("by the clean-up")

@pytest.mark.parametrize("_", range(2))
class TestMembers:
    def test_commits(self, testdb, member, _):
        assert notes() == BASE | {member}
        assert run("DELETE FROM orders RETURNING nextval('orders_id_seq')")[0] == (4,)

    def test_rolls_back(self, testdb_session, member, _):
        assert set(testdb_session.scalars(sa.text("DELETE FROM orders RETURNING note"))) == BASE | {member}
        testdb_session.commit()

class TestWithDdl:
    @pytest_asyncio.fixture(scope="class", loop_scope="class", autouse=True)
    @classmethod
    async def table(cls, testdb_database):
        async with testdb_database.async_engine().begin() as connection:
            await connection.exec_driver_sql("CREATE TABLE extra AS SELECT 1 AS n")

    @pytest.mark.parametrize("work", ["DELETE FROM extra", "DROP TABLE extra", "TRUNCATE orders"])
    def test_it(self, work):
        assert (run("TABLE extra"), notes()) == ([(1,)], BASE)
        run(work)

@pytest.mark.usefixtures("testdb")
class TestUnit(unittest.TestCase):
    @classmethod
    def setUpClass(cls): add("unit")
    def test_one(self): assert notes() == BASE | {"unit"}; add("one")
    def test_two(self): assert notes() == BASE | {"unit"}; add("two")

def test_plain(testdb):
    assert (notes(), run("SELECT to_regclass('extra')")) == (BASE, [(None,)])
"""
OTHER = "from conftest import notes\ndef test_it(testdb): assert notes() == {'seed', 'session'}"


@pytest.fixture
def layered(suite, pytester):
    pytester.makeconftest(CONFTEST)
    return suite


@pytest.mark.core
@pytest.mark.parametrize(
    ("variables", "arguments"),
    [
        ({}, ["--random-order-seed=1"]),
        pytest.param({"TESTDB_ROLE": "app"}, ["-n", "2"], marks=pytest.mark.slow),
        pytest.param({"TESTDB_SERVER": "ordinary"}, [], marks=pytest.mark.slow),
        pytest.param({"TESTDB_RESTORE": "copy"}, [], marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_data_lasts_exactly_as_long_as_its_fixture(
    layered, pytester, server, monkeypatch, variables, arguments
):
    for name, value in variables.items():
        monkeypatch.setenv(name, server.ordinary_url if value == "ordinary" else value)
    pytester.makepyfile(
        test_other=OTHER,
        **{
            "pack/__init__": "",
            "pack/conftest": "import pytest\nfrom conftest import add\n"
            "@pytest.fixture(scope='package', autouse=True)\ndef packaged(): add('package')",
            "pack/test_a": OTHER.replace("'seed',", "'seed', 'package',"),
            "pack/test_b": OTHER.replace("'seed',", "'seed', 'package',"),
        },
    )
    result = layered(NESTED, *arguments)
    result.assert_outcomes(passed=17)
    result.stdout.fnmatch_lines(
        ["*TestWithDdl::test_it*: the schema changed, in the class fixture `table`"]
    )
    result.stdout.fnmatch_lines(["*TestWithDdl::test_it[[]DROP TABLE extra[]]: the schema changed"])


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("late", "passes"),
    [
        ("add('late')", True),
        ("""run("UPDATE orders SET note = 'late' WHERE note = 'module'")""", False),
    ],
)
def test_a_session_fixture_that_begins_within_a_module(layered, pytester, late, passes):
    pytester.makeconftest(f"{CONFTEST}\n@pytest.fixture(scope='session')\ndef late(): {late}")
    pytester.makepyfile(test_later=OTHER.replace("'seed',", "'seed', 'late',"))
    result = layered(
        """
        import pytest
        from conftest import add, notes
        @pytest.fixture(scope="module", autouse=True)
        def early(): add("module")
        def test_first(testdb): pass
        def test_second(testdb, request):
            add("by the test")
            request.getfixturevalue("late")
        def test_third(testdb):
            assert notes() - {"module"} == {"seed", "session", "late"}
        """
    )
    result.assert_outcomes(passed=3 + passes, errors=1 - passes)
    assert (
        passes
        or "`early` away from under that of the session fixture `late`" in result.stdout.str()
    )


def test_a_long_lived_session_and_connection_survive_restores_and_swaps(suite):
    source = """
        import pytest, sqlalchemy as sa
        from sqlalchemy.orm import Session
        from app import *

        @pytest.fixture(scope="session")
        def db():
            with Session(engine) as session:
                session.add(order := Order(note="user")); session.commit(); session.refresh(order)
                session.info["order"] = order
                yield session

        @pytest.fixture(scope="session")
        def reader():
            with engine.connect() as connection:
                yield connection

        @pytest.mark.parametrize("work", ["", "TRUNCATE orders", "CREATE TABLE extra ()", ""])
        def test_it(testdb, db, reader, work):
            with engine.begin() as connection:
                connection.exec_driver_sql("SELECT 1")
            assert db.info["order"].note == "user"
            db.info["order"].note = "changed"
            db.execute(sa.text(work or "SELECT 1")) if "TRUNC" not in work else (db.flush(), db.execute(sa.text(work)))
            db.commit()
            reader.exec_driver_sql("TABLE orders"), db.scalars(sa.select(Order)).all()
    """
    suite(source, "-W", "ignore::ResourceWarning").assert_outcomes(passed=4)


@pytest.mark.slow
def test_kept_data_includes_the_layers_and_later_tests_still_have_them(layered, pytester, server):
    pytester.makepyfile(test_later=OTHER)
    pytester.makepyfile(
        test_it="""
        import pytest
        from conftest import add
        @pytest.fixture(scope="module")
        def member(): add("module")
        def test_it(testdb, member): add("test"); assert False
        """
    )
    pytester.runpytest_subprocess("--testdb-keep").assert_outcomes(passed=1, failed=1)
    (kept,) = (name for name in server.databases() if "_kept_" in name)
    assert all(f"\t{note}\t" in server.dump(kept) for note in ("session", "module", "test"))


@pytest.mark.slow
def test_restore_and_hold_within_a_test(suite):
    source = """
        import pytest, sqlalchemy as sa, testdb as library
        from app import *
        ADD, COUNT = "INSERT INTO orders DEFAULT VALUES RETURNING id", "SELECT count(*) FROM orders"

        @pytest.mark.parametrize("name", ["testdb", "testdb_database", "testdb_clone"])
        def test_committed(request, name):
            database = request.getfixturevalue(name)
            connection = database.connect()
            connection.execute(ADD), connection.commit()
            with database.hold():
                for _ in range(3):
                    assert connection.execute(ADD).fetchone() == (3,)
                    connection.commit(), connection.execute(ADD)
                    database.restore()
            assert connection.execute(STATE).fetchone() == PRISTINE
            connection.close()

        def test_rolled_back(testdb_database, testdb_session):
            testdb_session.execute(sa.text(ADD)), testdb_session.commit()
            with testdb_database.hold():
                for _ in range(3):
                    testdb_session.add(order := Order()), testdb_session.commit()
                    assert (order.id, testdb_session.scalar(sa.text(COUNT))) == (3, 3)
                    testdb_database.restore()
            assert tuple(testdb_session.execute(sa.text(STATE)).one()) == PRISTINE

        def test_empty(testdb_empty):
            with pytest.raises(library.TestdbError, match="no baseline"):
                testdb_empty.restore()
    """
    suite(source).assert_outcomes(passed=5)
