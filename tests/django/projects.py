"""Small Django projects whose tests write down what they see, to be run with and without testdb."""

import re
from dataclasses import dataclass, field

MANAGE, PARALLEL = ("python", "manage.py", "test"), ("python", "manage.py", "test", "--parallel=2")
PYTEST = ("pytest", "-q", "-pno:hypothesispytest", "-pno:faker", "-pno:cacheprovider")
XDIST = (*PYTEST, "-n2")

BASE = {
    "manage.py": """
        import os, sys
        os.environ.setdefault("DJANGO_SETTINGS_MODULE", "settings")
        from django.core.management import execute_from_command_line
        execute_from_command_line(sys.argv)
    """,
    "settings.py": """
        SECRET_KEY, DEBUG, USE_TZ, CURRENCY = "x", True, True, "EUR"
        INSTALLED_APPS = ["shop"]
        DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
        from address import DATABASES
    """,
    "pytest.ini": """
        [pytest]
        python_files = test*.py
        asyncio_default_fixture_loop_scope = function
    """,
    "record.py": """
        import os
        def note(file, text):
            with open(os.path.join(os.path.dirname(__file__), "..", file), "a") as log:
                log.write(f"{text}\\n")
        def saw(what, value):
            note("seen", f"{what}: {value}")
        def names():
            from shop.models import Item
            return sorted(Item.objects.values_list("name", flat=True))
    """,
    "shop/__init__.py": "",
    "shop/migrations/__init__.py": "",
    "shop/models.py": """
        from django.db import models
        class Item(models.Model):
            name = models.TextField()
    """,
    "shop/migrations/0001_initial.py": """
        from django.db import migrations, models
        from record import note
        class Migration(migrations.Migration):
            operations = [
                migrations.CreateModel("Item", [("id", models.AutoField(primary_key=True)), ("name", models.TextField())]),
                migrations.RunPython(lambda *_: note("migrated", "0001")),
            ]
    """,
    "shop/tests.py": """
        from django.db import connection
        from django.test import TestCase, TransactionTestCase
        from record import names, saw
        from shop.models import Item
        class First(TestCase):
            def test(self): saw("rows", names())
        class Second(First): pass
    """,
}


def seeding(name, top=""):
    """A data migration that adds an item with this name."""
    return {
        "shop/migrations/0002_seed.py": f"""
            import os, sys
            from django.conf import settings
            from django.db import migrations
            {top}
            def seed(apps, editor):
                apps.get_model("shop", "Item").objects.create(name={name})
            class Migration(migrations.Migration):
                dependencies = [("shop", "0001_initial")]
                operations = [migrations.RunPython(seed)]
        """
    }


@dataclass
class Case:
    commands: list[tuple[str, ...]]
    sees: str  # one thing that Django alone makes of it, so that the case is known to bite
    files: dict[str, str] = field(default_factory=dict)  # added to the end of those in BASE
    names_settings: bool = True  # in pytest's config
    has_template: bool = True  # or else no build can be like its tests, and Django migrates

    def write(self, project, address):
        for name, text in BASE.items():
            project.write(name, text)
        database = {"ENGINE": "django.db.backends.postgresql", "NAME": "shop", "HOST": address.host}
        database |= {"PORT": address.port, "USER": address.user, "PASSWORD": address.password}
        project.write("address.py", f"DATABASES = {{'default': {database!r}}}")
        if self.names_settings:
            project.append("pytest.ini", "DJANGO_SETTINGS_MODULE = settings")
        for name, text in self.files.items():
            (project.append if name in BASE else project.write)(name, text)
        project.configure()


@dataclass
class Outcome:
    verdict: list[str]
    seen: list[str]
    migrated: bool = field(compare=False)
    said: str = field(compare=False, repr=False)


def run(project, command, with_testdb):
    if "pytest" in command:
        command = command if with_testdb else (*command, "--no-testdb")
    elif with_testdb:
        command = ("testdb", "run", "--", *command)
    result = project.execute(*command, status=None)
    said = result.out + result.err
    verdict = re.findall(
        r"(?m)^Ran \d+ tests?|^OK.*|^FAILED \(.*|\d+ (?:passed|failed|error)", said
    )
    seen, migrated = (_take(project.root.parent / name) for name in ("seen", "migrated"))
    return Outcome([str(result.status), *verdict], sorted(seen), bool(migrated), said)


def _take(log):
    lines = log.read_text().splitlines() if log.exists() else []
    log.unlink(missing_ok=True)
    return lines
