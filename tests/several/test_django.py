"""Django's aliases, with no config."""

import pytest

from tests.support.servers import query, tables, value

SETTINGS = """
from urllib.parse import urlsplit
url = urlsplit(DEVELOPMENT)
server = {"ENGINE": "django.db.backends.postgresql", "HOST": url.hostname, "PORT": url.port}
main, events = server | {"NAME": url.path[1:]}, server | {"NAME": url.path[1:] + "_events"}
SECRET_KEY, INSTALLED_APPS, USE_TZ = "x", ["django.contrib.contenttypes", "shop"], True
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
DATABASES = {
    "default": main | {"TEST": {"DEPENDENCIES": ["events"]}},
    "again": main | {"HOST": "localhost"},
    "events": events | {"TEST": {"DEPENDENCIES": []}},
    "replica": events | {"NAME": "elsewhere", "TEST": {"MIRROR": "events"}},
    "logs": {"ENGINE": "django.db.backends.sqlite3", "NAME": "logs.sqlite3"},
}

class Router:
    def db_for_read(self, model, **_):
        return "events" if model.__name__ == "Click" else None
    db_for_write = db_for_read
    def allow_migrate(self, db, app_label, model_name=None, **_):
        return db == {"click": "events", "log": "logs"}.get(model_name, "default")

DATABASE_ROUTERS = ["settings.Router"]
"""
MANAGE_PY = """
import os, sys
os.environ.setdefault("DJANGO_SETTINGS_MODULE", "settings")
from django.core.management import execute_from_command_line
execute_from_command_line(sys.argv)
"""
MODELS = (
    "from django.db import models\nclass Item(models.Model): pass\nclass Click(models.Model): pass"
)
MIGRATION = """
from django.db import migrations, models

def first_click(apps, editor):  # runs on default, and needs events to be there already
    apps.get_model("shop", "Click").objects.create()

class Migration(migrations.Migration):
    operations = [
        *(migrations.CreateModel(n, [("id", models.AutoField(primary_key=True, auto_created=True, serialize=False, verbose_name="ID"))]) for n in ("Item", "Click")),
        migrations.RunPython(first_click, migrations.RunPython.noop),
    ]
"""
TESTS = """
import psycopg, settings
from django.db import connections
from django.test import TestCase, TransactionTestCase
from shop.models import Click, Item

class Commits(TransactionTestCase):
    databases = "__all__"

    def test_a(self):
        Item.objects.create(), Click.objects.create()
        self.assertEqual((Item.objects.using("again").count(), Click.objects.using("replica").count()), (1, 2))
        self.assertNotIn("shop_click", connections["default"].introspection.table_names())
        self.assertEqual(connections["logs"].vendor, "sqlite")
        with psycopg.connect(settings.DEVELOPMENT + "_events") as direct:
            direct.execute("TABLE shop_click")

    test_b = test_a

class MoreCommits(Commits):
    pass

class RollsBack(TestCase):
    databases = {"default", "events"}

    def test_a(self):
        Click.objects.create()
        self.assertEqual(Click.objects.count(), 2)

    test_b = test_a
"""


@pytest.fixture
def shop(hosted, development):
    hosted.write("manage.py", MANAGE_PY)
    hosted.write("settings.py", f"DEVELOPMENT = {development!r}{SETTINGS}")
    hosted.write("shop/__init__.py", "")
    hosted.write("shop/models.py", MODELS)
    hosted.write("shop/migrations/__init__.py", "")
    hosted.write("shop/migrations/0001_initial.py", MIGRATION)
    hosted.write("shop/tests.py", TESTS)
    return hosted


def run_tests(project, *options):
    return project.testdb("run", "--", "python", "manage.py", "test", "--noinput", *options).err


@pytest.mark.slow
def test_each_database_gets_its_own_under_every_runner(shop, server):
    assert tables(shop.up()) == {"django_migrations", "django_content_type", "shop_item"}
    events = shop.testdb("env", "--json").json["TESTDB_URL_EVENTS"]
    assert value(events, "SELECT count(*) FROM shop_click") == 1
    for said in (run_tests(shop), run_tests(shop, "--parallel", 2)):
        assert "Ran 6 tests" in said
        assert not [word for word in ("built", "not testdb's", "itself") if word in said]
    assert "6 passed" in shop.pytest("--ds", "settings", "shop/tests.py").out
    assert not (shop.root / "logs.sqlite3").exists()
    assert len(server.databases()) == 4  # the templates and the main set


@pytest.mark.slow
def test_settings_that_only_the_tests_choose_bring_their_databases(shop):
    shop.write(
        "plain.py", "from settings import *\nDATABASES = {'default': main}\nDATABASE_ROUTERS = []"
    )
    shop.write("manage.py", MANAGE_PY.replace('"settings"', '"plain"'))
    shop.write("runtests.py", MANAGE_PY.replace("sys.argv", "['', 'test', '--parallel', '2']"))
    said = shop.testdb("run", "--", "python", "runtests.py").err
    assert "Ran 6 tests" in said
    assert "itself" not in said


@pytest.mark.slow
def test_an_alias_can_come_from_sql_or_be_left_alone_or_merged(shop, other_server):
    shop.append(
        "settings.py",
        "DATABASES['again'].update(NAME='reports', USER=url.username, PASSWORD=url.password)",
    )
    shop.write(
        "shop/migrations/0001_initial.py",
        MIGRATION.replace("RunPython(first_click", "RunPython(lambda *_: 0"),
    )
    shop.write("shop/tests.py", TESTS.replace('.using("again")', ""))
    shop.write(
        "events.sql", "CREATE TABLE shop_click (id serial); INSERT INTO shop_click DEFAULT VALUES"
    )
    reports, own = other_server.url("reports"), {"events": {"sql": "events.sql"}}
    said = run_tests(shop.configure(databases=own, leave_alone=reports))
    assert "Ran 6 tests" in said
    assert "not testdb's" not in said
    shop.configure(databases=own, redirect=reports).up()
    assert shop.names() == {"shop_test", "shop_test_events"}
    shop.configure(databases=own).up()
    assert shop.names() == {"shop_test", "shop_test_again", "shop_test_events"}


@pytest.mark.slow
def test_drift_follows_the_routers(shop):
    more = "\nclass Log(models.Model): pass"  # which is in the SQLite database
    shop.write(
        "shop/migrations/0001_initial.py", MIGRATION.replace("first_click, m", "lambda *_: 0, m")
    )
    shop.append("settings.py", "INSTALLED_APPS = ['shop']")
    assert "No drift" in shop.testdb("drift", "--roundtrip").out
    shop.git("init", "-q")
    shop.git("add", ".")
    shop.git("commit", "-qm", "Start")

    field = "\n    n = models.IntegerField(null=True, db_index=True)"
    shop.write("shop/models.py", MODELS.replace(" pass", field) + more)
    found = shop.testdb("drift", "--json", status=1).json["findings"]
    assert {(each["database"], each["table"]) for each in found} == {
        ("default", "shop_item"),
        ("default", "shop_log"),
        ("events", "shop_click"),
    }
    shop.testdb("drift", "--fix")
    own = shop.root / "shop/migrations/0003_click_n.py"
    assert "CONCURRENTLY" in own.read_text()

    own.write_text(own.read_text().replace(" CONCURRENTLY", ""))
    merge_check = ("drift", "--base", "HEAD", "--hazards")
    found = shop.testdb(*merge_check, "--json", status=1).json["findings"]
    assert {each["database"] for each in found if each["severity"] == "drift"} == {"events"}

    main, events = shop.up(), shop.testdb("env", "--json").json["TESTDB_URL_EVENTS"]
    query(events, "ANALYZE")
    said = shop.testdb("drift", "--sizes", main, "--save-sizes", "sizes.json").out
    assert "Left out events: --sizes, which needs --database events" in said
    only = ("drift", "--database", "events")
    shop.testdb(*only, "--sizes", events, "--save-sizes", "sizes.events.json")
    assert "Not checked" not in shop.testdb(*merge_check, "--sizes", "sizes.json").out
