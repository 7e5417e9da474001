"""Projects that would each go wrong if testdb left out something that Django does."""

from tests.django.projects import MANAGE, PARALLEL, PYTEST, XDIST, Case, seeding

RUNNER = {"settings.py": "TEST_RUNNER = 'runner.Runner'"}
NEW_FIELD = {
    "shop/models.py": "Item.add_to_class('colour', models.TextField(default=''))",
    "shop/tests.py": "First.test_colour = lambda _: Item.objects.create(colour='red')",
}
NEEDS_A_SCHEMA = {
    "shop/migrations/0002_audit.py": """
        from django.db import migrations
        class Migration(migrations.Migration):
            dependencies = [("shop", "0001_initial")]
            operations = [migrations.RunSQL("CREATE TABLE audit.log (); INSERT INTO shop_item (name) VALUES ('audited')")]
    """
}

CASES = {
    "a conftest chooses settings, and those of manage.py do not even load": Case(
        [PYTEST],
        "rows: ['XTS']",
        {
            **seeding("settings.CURRENCY"),
            "settings.py": "import os; os.environ['ONLY_IN_PRODUCTION']",
            "lib/for_tests.py": "from address import DATABASES\nINSTALLED_APPS, CURRENCY = ['shop'], 'XTS'",
            "conftest.py": """
                import os, sys, django
                sys.path.append(os.path.join(os.path.dirname(__file__), "lib"))
                def pytest_configure():
                    os.environ["DJANGO_SETTINGS_MODULE"] = "for_tests"
                    django.setup()
            """,
        },
        names_settings=False,
    ),
    "a conftest configures the settings": Case(
        [XDIST],
        "rows: ['XTS']",
        {
            **seeding("settings.CURRENCY"),
            "conftest.py": """
                from django.conf import settings
                from address import DATABASES
                def pytest_configure():
                    apps = ["django.contrib.contenttypes", "shop"]
                    settings.configure(DATABASES=DATABASES, INSTALLED_APPS=apps, CURRENCY="XTS", HOOK=lambda: 1)
            """,
        },
        names_settings=False,
    ),
    "fixtures change a setting, a variable and the session": Case(
        [PYTEST],
        "rows: ['XTS big 7s']",
        {
            **seeding("f\"{settings.CURRENCY} {os.environ.get('SIZE')} {timeout(editor)}\"", "timeout = lambda e: e.connection.cursor().execute('SHOW lock_timeout').fetchone()[0]"),
            "conftest.py": """
                import os, pytest
                from django.conf import settings
                @pytest.fixture(scope="session")
                def django_db_modify_db_settings():
                    settings.CURRENCY, os.environ["SIZE"] = "XTS", "big"
                    settings.DATABASES["default"]["OPTIONS"]["options"] = "-c lock_timeout=7s"
            """,
        },
    ),
    "the project tells which runner it has": Case(
        [MANAGE, PYTEST, (*MANAGE, "--debug-mode")],
        "rows: ['True False False']",
        {
            **seeding("f\"{settings.TESTING} {'pytest' in sys.modules} {settings.DEBUG}\""),
            "settings.py": "import sys; TESTING = 'test' in sys.argv",
        },
    ),
    "settings that differ in each process, and a .env file": Case(
        [XDIST],
        "rows: ['XTS']",
        {
            **seeding("CURRENCY", "from shop.models import CURRENCY"),
            "settings.py": """
                import os, secrets
                os.environ.setdefault("MONEY", "XTS")
                SECRET_KEY, CURRENCY = secrets.token_hex(), os.environ["MONEY"]
            """,
            "shop/models.py": "from django.conf import settings\nKEY, CURRENCY = settings.SECRET_KEY, settings.CURRENCY",
        },
    ),
    "--nomigrations, where the migrations are broken": Case(
        [(*PYTEST, "--nomigrations")], "rows: []", {**seeding("1 / 0"), **NEW_FIELD}
    ),
    "MIGRATE is off, with a cache table and a model in a test module": Case(
        [PARALLEL],
        "cached: 0",
        {
            **seeding("'seeded'"),
            **NEW_FIELD,
            "settings.py": """
                DATABASES["default"]["TEST"] = {"MIGRATE": False, "CHARSET": "UTF8", "TEMPLATE": "template0", "NAME": "named"}
                CACHES = {"default": {"BACKEND": "django.core.cache.backends.db.DatabaseCache", "LOCATION": "cached"}}
            """,
            "shop/test_more.py": """
                from django.core.cache import cache
                from django.db import models
                from django.test import TestCase
                from record import saw
                class Extra(models.Model): pass
                class More(TestCase):
                    def test(self): saw("cached", cache.get_or_set("extras", Extra.objects.count))
            """,
        },
    ),
    "a runner's receivers prepare and seed the database, and it loads the clones": Case(
        [PARALLEL, MANAGE],
        "rows: ['after 2', 'audited', 'cloned']",
        {
            **RUNNER,
            **NEEDS_A_SCHEMA,
            "runner.py": """
                from django.db import connection
                from django.db.models.signals import post_migrate, pre_migrate
                from django.test.runner import DiscoverRunner
                def prepare(**_):
                    connection.cursor().execute("CREATE SCHEMA audit")
                def seed(apps, plan, **_):
                    apps.get_model("shop", "Item").objects.create(name=f"after {len(plan)}")
                class Runner(DiscoverRunner):
                    def setup_databases(self, **options):
                        pre_migrate.connect(prepare)
                        post_migrate.connect(seed)
                        made = super().setup_databases(**options)
                        for suffix in ("1", "2") if self.parallel > 1 else ():
                            clone = connection.copy()
                            clone.settings_dict.update(connection.creation.get_test_db_clone_settings(suffix))
                            clone.cursor().execute("INSERT INTO shop_item (name) VALUES ('cloned')")
                            clone.close()
                        return made
            """,
        },
    ),
    "a receiver that no build can import": Case(
        [MANAGE],
        "rows: ['audited']",
        {
            **RUNNER,
            **NEEDS_A_SCHEMA,
            "runner.py": """
                from django.db import connection
                from django.db.models.signals import pre_migrate
                from django.test.runner import DiscoverRunner
                class Runner(DiscoverRunner):
                    def prepare(self, **_):
                        connection.cursor().execute("CREATE SCHEMA audit")
                    def setup_databases(self, **options):
                        pre_migrate.connect(self.prepare)
                        return super().setup_databases(**options)
            """,
        },
        has_template=False,
    ),
    "a conftest disconnects a receiver": Case(
        [PYTEST],
        "permissions: 0",
        {
            "settings.py": "INSTALLED_APPS += ['django.contrib.contenttypes', 'django.contrib.auth']",
            "conftest.py": """
                from django.db.models.signals import post_migrate
                post_migrate.disconnect(dispatch_uid="django.contrib.auth.management.create_permissions")
            """,
            "shop/tests.py": """
                from django.contrib.auth.models import Permission
                First.test = lambda _: saw("permissions", Permission.objects.count())
            """,
        },
    ),
    "a flush sends its signal, clears its caches and removes a stray row": Case(
        [MANAGE, PYTEST],
        "2: (['from ready'], 2, 'example.com', True)",
        {
            "settings.py": "INSTALLED_APPS += ['django.contrib.contenttypes', 'django.contrib.sites']\nSITE_ID = 1",
            "shop/apps.py": """
                from django.apps import AppConfig
                from django.db.models.signals import post_migrate
                calls = []
                def seed(sender, **_):
                    calls.append(sender)
                    sender.get_model("Item").objects.create(name="from ready")
                class Shop(AppConfig):
                    name = "shop"
                    def ready(self): post_migrate.connect(seed, sender=self)
            """,
            "shop/tests.py": """
                import threading
                from django.contrib.contenttypes.models import ContentType
                from django.contrib.sites.models import Site
                from django.core.management import call_command
                from shop.apps import calls
                def stray(): Item.objects.create(name="stray"); connection.close()
                class Strays(TestCase):
                    @classmethod
                    def setUpClass(cls):
                        thread = threading.Thread(target=stray); thread.start(); thread.join()
                        super().setUpClass()
                    def test(self): pass
                class Transactions(TransactionTestCase):
                    def test_1(self):
                        Site.objects.update(domain="changed"); Site.objects.get_current()
                        ContentType.objects.all().delete(); ContentType.objects.clear_cache()
                        ContentType.objects.get_for_model(Item)
                    def test_2(self):
                        is_there = ContentType.objects.filter(pk=ContentType.objects.get_for_model(Item).pk).exists()
                        saw(2, (names(), len(calls), Site.objects.get_current().domain, is_there))
                    def test_3(self):
                        call_command("flush", interactive=False, inhibit_post_migrate=True)
                        saw("flushed by hand", names())
            """,
        },
    ),
    "another thread's connection outlives a change of the schema": Case(
        [MANAGE],
        "in the thread: []",
        {
            "shop/tests.py": """
                from concurrent.futures import ThreadPoolExecutor
                pool = ThreadPoolExecutor(1)
                class Threads(TransactionTestCase):
                    def test_1(self): pool.submit(Item.objects.create).result()
                    def test_2(self): connection.cursor().execute("CREATE TABLE extra ()")
                    def test_3(self):
                        saw("in the thread", pool.submit(names).result())
                        pool.submit(lambda: connection.close()).result()
            """
        },
    ),
    "tables last as long as the class or module that makes them": Case(
        [MANAGE, PARALLEL, PYTEST],
        "Early.test_2: (1, [])",
        {
            "shop/test_tables.py": """
                from django.db import connection
                from django.test import TransactionTestCase
                from record import names, saw
                from shop.models import Item
                def sql(text):
                    with connection.cursor() as cursor:
                        cursor.execute(text)
                        return cursor.description and cursor.fetchone()[0]
                class Checks:
                    def test_1(self):
                        saw(self.id().split(".", 2)[2], (sql("SELECT count(*) FROM extra"), names()))
                        Item.objects.create(name="left")
                    test_2 = test_1
                    @classmethod
                    def tearDownClass(cls):
                        sql("DROP TABLE extra"); super().tearDownClass()
                class Early(Checks, TransactionTestCase):
                    @classmethod
                    def setUpClass(cls):
                        sql("CREATE TABLE extra AS SELECT 1"); super().setUpClass()
                class Late(Checks, TransactionTestCase):
                    fixtures = ["items"]
                    @classmethod
                    def setUpClass(cls):
                        super().setUpClass(); sql("CREATE TABLE extra AS SELECT 1")
            """,
            "shop/test_module.py": """
                from shop.test_tables import TransactionTestCase, saw, sql
                __test__ = False  # pytest-django keeps setUpModule from the database
                def setUpModule(): sql("CREATE TABLE of_module ()")
                def tearDownModule(): sql("DROP TABLE of_module")
                class One(TransactionTestCase):
                    def test_1(self): saw("of the module", sql("SELECT count(*) FROM of_module"))
                    test_2 = test_1
                class Two(One): pass
            """,
            "shop/fixtures/items.json": '[{"model": "shop.item", "fields": {"name": "loaded"}}]',
        },
    ),
    "fixtures, serialized_rollback, reset_sequences and available_apps": Case(
        [MANAGE, PYTEST],
        "Loaded.test_2: (['loaded'], 8)",
        {
            "settings.py": "INSTALLED_APPS += ['django.contrib.contenttypes', 'django.contrib.auth']",
            "shop/fixtures/items.json": '[{"model": "shop.item", "pk": 7, "fields": {"name": "loaded"}}]',
            "shop/tests.py": """
                class Checks:
                    reset_sequences = True
                    def test_1(self): saw(self.id().split(".", 2)[2], (names(), Item.objects.create().pk))
                    test_2 = test_1
                class Kept(Checks, TransactionTestCase): serialized_rollback = True
                class Loaded(Checks, TransactionTestCase): fixtures = ["items"]
                class Narrow(Checks, TransactionTestCase): available_apps = ["shop"]
            """,
        },
    ),
    "sequences count on from class to class": Case(
        [MANAGE, PYTEST],
        "Third: 3",
        {
            "shop/tests.py": """
                from django.test import SimpleTestCase
                First.test = lambda self: saw(type(self).__name__, Item.objects.create().pk)
                class Simple(SimpleTestCase):
                    def test(self): pass
                class Third(First):
                    @classmethod
                    def setUpClass(cls): super().setUpClass()
            """,
        },
    ),
    "two aliases of one database have a TEST name each": Case(
        [MANAGE, PYTEST],
        "in the other: 0",
        {
            "settings.py": "DATABASES['other'] = {**DATABASES['default'], 'TEST': {'NAME': 'test_other'}}",
            "shop/tests.py": """
                class Two(TransactionTestCase):
                    databases = "__all__"
                    def test(self):
                        Item.objects.create()
                        saw("in the other", Item.objects.using("other").count())
            """,
        },
    ),
}  # fmt: skip
