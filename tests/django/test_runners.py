"""Django's tests under pytest-django and under manage.py."""

from urllib.parse import urlsplit

import pytest

from tests.support.installs import install, python_of
from tests.support.servers import tables

FIXTURES = """
    from urllib.request import urlopen
    import pytest
    from django.db import connection
    from django.db.migrations.executor import MigrationExecutor
    from polls.models import Choice, Vote

    MigrationExecutor.migrate = None  # nothing may migrate

    def vote_once():
        assert (Choice.objects.count(), Vote.objects.count()) == (2, 0)
        assert connection.settings_dict["NAME"] == __import__("os").environ["PGDATABASE"]
        return Choice.objects.get(name="tea").vote_set.create().pk

    @pytest.mark.django_db
    @pytest.mark.parametrize("n", range(2))
    def test_marker(n): vote_once()

    @pytest.mark.parametrize("n", range(2))
    def test_transactional(transactional_db, n):
        vote_once()
        Choice.objects.filter(name="coffee").delete()

    @pytest.mark.django_db(transaction=True, reset_sequences=True)
    @pytest.mark.parametrize("n", range(2))
    def test_sequences(n):
        assert vote_once() == 1
        assert Choice.objects.create(name="milk").pk == 3

    @pytest.mark.django_db(transaction=True, serialized_rollback=True)
    @pytest.mark.parametrize("n", range(2))
    def test_serialized(n): vote_once()

    @pytest.mark.parametrize("n", range(2))
    def test_live(live_server, n):
        vote_once()
        assert urlopen(f"{live_server}/vote/tea", data=b"").read() == b"2"
"""
RUNNER = """
    from django.test.runner import DiscoverRunner

    class Runner(DiscoverRunner):
        def setup_databases(self, **options):
            from polls.models import Choice
            made = super().setup_databases(**options)
            if self.parallel <= 1:
                Choice.objects.create(name="cocoa")
            print("the project's own runner")
            return made
"""
LOADED = """
    from django.test import TransactionTestCase

    class LoadedTests(TransactionTestCase):
        fixtures = ["milk.json"]
        def test_one(self):
            self.assertEqual([self.client.post(f"/vote/{n}").content for n in ("milk", "cocoa")], [b"1"] * 2)
        test_two = test_one

    class UnloadedTests(TransactionTestCase):
        def test_it(self):
            self.assertEqual([self.client.post(f"/vote/{n}").status_code for n in ("milk", "cocoa")], [404, 200])
"""
MILK = '[{"model": "polls.choice", "pk": 50, "fields": {"name": "milk"}}]'


def manage(polls, *options):
    return polls.execute("testdb", "run", "--", "python", "manage.py", "test", *options)


@pytest.mark.parametrize(
    "options",
    [["--reuse-db"], pytest.param(["-n", "2", "--create-db"], marks=pytest.mark.slow)],
    ids=str,
)
def test_pytest_django_uses_the_template_of_up_and_keeps_migrated_rows(polls, options):
    polls.write("test_fixtures.py", FIXTURES)
    polls.up()
    result = polls.pytest("test_fixtures.py", "polls/tests.py", *options)
    assert "13 passed" in result.out
    assert "built" not in result.err
    assert "swap" not in result.out


@pytest.mark.slow
def test_manage_py_respects_the_projects_runner_and_what_it_loads(polls):
    polls.write("runner.py", RUNNER)
    polls.write("polls/fixtures/milk.json", MILK)
    polls.append("polls/tests.py", LOADED)
    polls.append("config/settings.py", "TEST_RUNNER = 'runner.Runner'")
    result = manage(polls, "--keepdb")
    assert "the project's own runner" in result.out
    assert "Ran 6 tests" in result.err


@pytest.mark.slow
def test_what_django_db_setup_loads_lasts_and_a_test_cases_fixtures_do_not(polls):
    polls.write("polls/fixtures/milk.json", MILK)
    polls.append("polls/tests.py", LOADED)
    polls.write(
        "conftest.py",
        """
        import pytest
        @pytest.fixture(scope="session")
        def django_db_setup(django_db_setup, django_db_blocker):
            from polls.models import Choice
            with django_db_blocker.unblock():
                Choice.objects.create(name="cocoa")
        """,
    )
    assert "6 passed" in polls.configure().pytest().out


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_manage_py_in_parallel(polls, server, method):
    start = f"import multiprocessing; multiprocessing.set_start_method({method!r}, force=True)"
    polls.append("config/settings.py", start)
    assert "Ran 3 tests" in manage(polls, "--parallel", "2", "--keepdb").err
    assert len(server.databases()) == 1


@pytest.mark.slow
def test_pytest_under_run_with_workers(polls):
    polls.write("test_fixtures.py", FIXTURES.replace("assert connection.settings", "# "))
    command = ["testdb", "run", "--", "pytest", "-p", "no:testdb", "-n", "2", "test_fixtures.py"]
    assert "10 passed" in polls.execute(*command).out


@pytest.mark.slow
def test_mirrors_and_aliases_of_one_database(polls):
    polls.append(
        "config/settings.py",
        """
        DATABASES["twin"] = dict(DATABASES["default"])
        DATABASES["replica"] = {**DATABASES["default"], "NAME": "replica", "TEST": {"MIRROR": "default"}}
        """,
    )
    polls.append(
        "polls/tests.py",
        """
        from django.test import TransactionTestCase
        from polls.models import Vote

        class AliasTests(TransactionTestCase):
            databases = "__all__"
            def test_one(self):
                Vote.objects.create(choice_id=1)
                self.assertEqual([Vote.objects.using(a).count() for a in ("twin", "replica")], [1, 1])
            test_two = test_one
        """,
    )
    assert "Ran 5 tests" in manage(polls, "--parallel", "2").err
    assert "5 passed" in polls.configure().pytest().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "python", "driver"),
    [
        ("4.2", "3.9", "psycopg2-binary"),
        ("6.0", "3.12", "psycopg[binary]"),
        ("6.1", "3.12", "psycopg[binary,pool]"),
    ],
)
def test_other_versions_of_django_in_an_interpreter_without_testdb(polls, version, python, driver):
    install(polls.root / ".venv", f"django=={version}.*", driver, python=python_of(python))
    if "pool" in driver:
        polls.append("config/settings.py", "DATABASES['default']['OPTIONS'] = {'pool': True}")
    for options in ([], ["--parallel", "2"]):
        command = ["run", "--", polls.root / ".venv/bin/python", "manage.py", "test", *options]
        assert "Ran 3 tests" in polls.testdb(*command).err
    assert "No drift" in polls.testdb("drift").out


CHANGES_SETTINGS = """
    import pytest
    @pytest.fixture(scope="session")
    def django_db_modify_db_settings():
        from django.conf import settings
        settings.DATABASES["default"].update({})
"""
COMMITS = """
    from django.db import connection
    from polls.models import Choice
    def test_it(transactional_db):
        Choice.objects.create(name="milk")
        print("\\nin", connection.cursor().connection.info.dbname)
"""


def test_a_database_that_a_conftest_puts_in_place_is_left_to_django(polls, server):
    staging = server.create("staging")
    polls.configure().write("conftest.py", CHANGES_SETTINGS.format("NAME='staging'"))
    polls.write("test_it.py", COMMITS)
    assert "in test_staging" in polls.pytest("-s", "test_it.py").out
    assert tables(staging) == {"precious"}


@pytest.mark.slow
def test_the_development_database_that_a_conftest_puts_back_is_redirected(polls, development):
    url = urlsplit(development)
    change = f"PORT={url.port}, NAME={url.path[1:]!r}, PASSWORD={url.password!r}"
    polls.configure().write("conftest.py", CHANGES_SETTINGS.format(change))
    polls.write("test_it.py", COMMITS)
    assert "in test_" not in polls.pytest("-s", "test_it.py").out


@pytest.mark.slow
def test_a_database_that_a_test_leaves_in_the_settings_is_not_destroyed(polls, server):
    server.create("staging")
    polls.configure().write(
        "test_it.py",
        """
        from django.db import connection
        def test_it(db): connection.settings_dict["NAME"] = "staging"
        """,
    )
    polls.pytest("test_it.py")
    assert "staging" in server.databases()


@pytest.mark.slow
def test_an_encoding_or_a_template_of_its_own_is_refused(polls):
    options = {"CHARSET": "LATIN1", "TEMPLATE": "mine"}
    polls.append("config/settings.py", f"DATABASES['default']['TEST'] = {options}")
    said = polls.testdb("run", "--", "python", "manage.py", "test", status=1).err
    assert """cannot create the test database with ENCODING 'LATIN1' TEMPLATE "mine\"""" in said
