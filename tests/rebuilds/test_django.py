"""Which of Django's migrations run again after an edit."""

import pytest

from tests.support.servers import query, value

BOX = "class Box(models.Model):\n    pass"
CREATE_BOX = 'migrations.CreateModel("Box", [("id", models.AutoField(primary_key=True))])'


def test_a_new_model_runs_only_its_migration_and_gets_its_permissions(django_shop):
    shop = django_shop
    shop.ran()
    shop.append("settings.py", "MIDDLEWARE, PAGE_SIZE = [], 5")
    shop.append("shop/models.py", BOX)
    shop.migration(3, CREATE_BOX)
    assert shop.ran() == ["shop3"], shop.said
    shop.check()


@pytest.mark.slow
def test_a_new_app_runs_alone_and_is_recorded_as_from_nothing(django_shop):
    shop = django_shop
    shop.ran()
    shop.append("settings.py", "INSTALLED_APPS += ['blog']")
    shop.migration(1, app="blog")
    assert shop.ran() == ["blog1"], shop.said
    order = "SELECT id, app, name FROM django_migrations"
    assert query(shop.url, order) == query(shop.project.testdb("create").line, order)


@pytest.mark.slow
def test_a_migration_that_imports_an_earlier_one_does_not_run_again(django_shop):
    shop = django_shop
    shop.migration(3, 'migrations.AddField("item", "size", models.IntegerField(null=True))')
    top = "from importlib import import_module\nold = import_module('shop.migrations.0003_step')"
    shop.migration(4, "migrations.RunSQL('SELECT 1', old.Migration.operations[1].sql)", top)
    shop.ran()
    shop.append("settings.py", "PAGE_SIZE = 5")
    assert shop.ran() == [], shop.said
    shop.migration(5)
    assert shop.ran() == ["shop5"], shop.said


def step(body):
    return f"def step(apps, editor):\n    {body}"


# The top of a data migration, and an edit that changes what it does.
USED = {
    "a setting": (step("from django.conf import settings; apps.get_model('shop', 'Item').objects.create(name=getattr(settings, 'FIRST', ''))"), ("settings.py", "FIRST = 'b'")),
    "a setting as it loads": ("from django.conf import settings\nNAME = getattr(settings, 'FIRST', '')\n" + step("apps.get_model('shop', 'Item').objects.create(name=NAME)"), ("settings.py", "FIRST = 'b'")),
    "today's model": ("from shop.models import Item\n" + step("Item.objects.create()"), ("shop/models.py", "Item._meta.get_field('name').default = 'b'")),
    "today's model by name": ("import django.apps\n" + step("django.apps.apps.get_model('shop.Item').objects.create()"), ("shop/models.py", "def save(self, **options): models.Model.save(self, **options); Item.objects.update(name='b')\nItem.save = save")),
    "a receiver for it": ("from shop.models import Item\n" + step("Item.objects.create()"), ("shop/models.py", "def rename(instance, **_): instance.name = 'b'\nmodels.signals.pre_save.connect(rename, sender=Item)")),
    "a receiver for all": (step("apps.get_model('shop', 'Item').objects.create(name='a')"), ("rules.py", "from django.db.models import signals\ndef rename(instance, **_): instance.name = instance.name + 'b'\nsignals.pre_save.connect(rename)")),
    "a router": (step("pass"), ("settings.py", "class Router:\n    def allow_migrate(self, db, app_label, model_name=None, **_): return model_name != 'item'\nDATABASE_ROUTERS = [Router()]")),
    "today's apps": ("import django.apps\n" + step("apps.get_model('shop', 'Item').objects.create(name=len(list(django.apps.apps.get_app_config('shop').get_models())))"), ("shop/models.py", BOX + "\n    class Meta: managed = False")),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize(("top", "edit"), USED.values(), ids=USED)
def test_a_migration_runs_again_when_what_it_used_changes_and_only_then(django_shop, top, edit):
    shop = django_shop
    shop.migration(3, "migrations.RunPython(step)", top)
    shop.ran()
    shop.append("settings.py", "PAGE_SIZE = 5")
    shop.append("rules.py", "def unrelated(): pass")
    assert shop.ran() == [], shop.said
    shop.append(*edit)
    assert "shop3" in shop.ran()
    shop.check()


@pytest.mark.slow
def test_an_app_with_no_migrations_is_made_anew(django_shop):
    shop = django_shop
    shop.write("notes/models.py", f"from django.db import models\n{BOX}")
    shop.append("settings.py", "INSTALLED_APPS += ['notes']")
    shop.ran()
    shop.append("notes/models.py", "Box.add_to_class('size', models.IntegerField())")
    assert shop.ran() == [], shop.said
    assert value(shop.url, "SELECT count(size) FROM notes_box") == 0
    shop.check()


@pytest.mark.slow
def test_squashing_builds_what_the_squashed_migration_does(django_shop):
    shop = django_shop
    shop.ran()
    shop.migration(3)
    replaces = "    replaces = [('shop', '0002_step'), ('shop', '0003_step')]"
    shop.write(
        "shop/migrations/0002_squashed.py",
        f"from django.db import migrations\nclass Migration(migrations.Migration):\n{replaces}\n"
        "    dependencies = [('shop', '0001_step')]\n    operations = [migrations.RunSQL('CREATE TABLE squashed ()')]",
    )
    shop.ran()
    shop.check()


# Django's own needs GDAL and PostGIS. This one prepares a database with the same statements.
SPATIAL_BACKEND = """
    from contextlib import suppress
    from django.db import DatabaseError
    from django.db.backends.postgresql import base, operations

    class DatabaseWrapper(base.DatabaseWrapper):
        class ops_class(operations.DatabaseOperations):
            postgis = True

        def prepare_database(self):
            if not self.introspection.table_names():
                with suppress(DatabaseError), self.cursor() as cursor:
                    cursor.execute("CREATE EXTENSION IF NOT EXISTS postgis")
"""


@pytest.mark.slow
def test_a_checkpoint_serves_although_only_an_empty_database_is_given_postgis(django_shop):
    shop = django_shop
    shop.write("spatial/base.py", SPATIAL_BACKEND)
    shop.append("settings.py", "DATABASES['default']['ENGINE'] = 'spatial'")
    shop.ran()
    shop.migration(3)
    assert shop.ran() == ["shop3"], shop.said


@pytest.mark.slow
def test_up_builds_with_the_variables_of_pytests_config_except_for_addresses(django_shop):
    shop = django_shop
    shop.with_env_plugin()
    shop.write("testdb.toml", '[env]\nSHOP_DB = "{database}"')
    shop.write(
        "pytest.ini",
        "[pytest]\nDJANGO_SETTINGS_MODULE = settings\nenv =\n SHOP_DB=own\n PGDATABASE=own\n FIRST=b",
    )
    shop.write("tests.env", "SECOND=1")
    shop.append(
        "settings.py", "from os import environ\nFIRST = environ['FIRST'] + environ['SECOND']"
    )
    shop.append("settings.py", "assert 'own' not in (environ['SHOP_DB'], environ['PGDATABASE'])")
    shop.append(
        "settings.py",
        "def starting(prefix): return [n for n in environ if n.startswith(prefix)]\nstarting('SEC')",
    )
    shop.migration(3, "migrations.RunPython(step)", USED["a setting"][0])
    shop.ran()
    assert value(shop.url, "SELECT name FROM shop_item") == "b1"

    shop.write("test_it.py", "def test_it(db): pass")
    assert "the template" not in shop.pytest()

    shop.edit("pytest.ini", "FIRST=b", "FIRST=c")
    shop.ran()
    assert value(shop.url, "SELECT name FROM shop_item") == "c1"
    shop.write("tests.env", "SECOND=2")
    shop.ran()
    assert value(shop.url, "SELECT name FROM shop_item") == "c2"
