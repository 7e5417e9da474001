"""Django as a source, and its drift."""

import pytest

from tests.support.servers import query, value

LEAF = """
    from django.db import migrations
    class Migration(migrations.Migration):
        dependencies = [("polls", "0002_choices")]
        operations = [migrations.RunSQL({!r})]
"""


def test_it_is_found_built_and_rebuilt_for_what_it_read(polls):
    first = polls.testdb("up")
    assert "Django (manage.py)" in first.err
    assert value(first.line, "SELECT count(*) FROM polls_choice") == 2
    polls.append("polls/tests.py", "# not part of the schema")
    assert "built" not in polls.testdb("up", env={"DJANGO_SETTINGS_MODULE": "config.settings"}).err

    polls.write("polls/migrations/0003_more.py", LEAF.format("CREATE TABLE more ()"))
    again = polls.testdb("up")
    assert "0003_more.py is new" in again.err
    assert query(again.line, "TABLE more") == []


@pytest.mark.slow
def test_where_the_default_settings_have_no_database_init_finds_some_that_do(polls):
    polls.write("config/settings/dev.py", (polls.root / "config/settings.py").read_text())
    polls.write("config/settings/__init__.py", "")
    (polls.root / "config/settings.py").unlink()
    assert 'DJANGO_SETTINGS_MODULE = "config.settings.dev"' in polls.error("drift")
    polls.testdb("init")
    assert "No drift" in polls.testdb("drift").out


def test_a_failing_migration_is_named(polls):
    polls.write("polls/migrations/0003_bad.py", LEAF.format("DROP TABLE nowhere"))
    said = polls.error("up")
    assert "polls.0003_bad failed" in said
    assert '"nowhere" does not exist' in said


def test_drift_reports_models_with_no_migration_and_conflicts(polls):
    assert "No drift" in polls.testdb("drift").out
    polls.append("polls/models.py", "Vote.add_to_class('weight', models.IntegerField(default=1))")
    (finding,) = polls.testdb("drift", "--json", status=1).json["findings"]
    assert (finding["table"], finding["name"]) == ("polls_vote", "weight")

    polls.write("polls/migrations/0003_a.py", LEAF.format("SELECT 1"))
    polls.write("polls/migrations/0003_b.py", LEAF.format("SELECT 2"))
    report = polls.testdb("drift", status=1).out
    assert all(text in report for text in ("0003_a", "0003_b", "makemigrations --merge"))


@pytest.mark.slow
def test_the_sqlite_file_of_a_new_project_is_never_made(polls):
    polls.append(
        "config/settings.py",
        "DATABASES = {'default': {'ENGINE': 'django.db.backends.sqlite3', 'NAME': 'db.sqlite3'}}",
    )
    assert value(polls.up(), "SELECT count(*) FROM polls_choice") == 2
    assert "3 passed" in polls.pytest().out
    assert not (polls.root / "db.sqlite3").exists()


@pytest.mark.slow
def test_other_projects_never_import_django(project, server):
    project.environment["TESTDB_SERVER"] = server.url()
    check = "import sys; assert not [name for name in sys.modules if name.startswith('django')]"
    project.revision("r2", code=check)
    project.write("test_it.py", f"def test_it(testdb):\n    {check}")
    project.configure()
    assert "1 passed" in project.pytest("-p", "no:django").out


@pytest.mark.slow
def test_the_planner_takes_an_empty_table_for_a_new_one_as_it_does_without_testdb(polls):
    (plan,) = value(polls.up(), "EXPLAIN (FORMAT JSON) TABLE polls_vote")
    assert plan["Plan"]["Plan Rows"] > 100
