"""A Django project with one app, whose models and migrations a test writes."""

import textwrap

MANAGE_PY = """
    import os, sys
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "settings")
    from django.core.management import execute_from_command_line
    execute_from_command_line(sys.argv)
"""
SETTINGS = """
    SECRET_KEY = "unused"
    INSTALLED_APPS = ["django.contrib.contenttypes", "shop"]
    DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
    DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}}
"""


class Shop:
    def __init__(self, project, models):
        self.project, self.last = project, "0001_initial"
        project.write("manage.py", MANAGE_PY)
        project.write("settings.py", SETTINGS)
        project.write("shop/__init__.py", "")
        self.models(models)
        project.execute("python", "manage.py", "makemigrations", "shop")

    def models(self, text):
        self.project.write(
            "shop/models.py", f"from django.db import models\n{textwrap.dedent(text)}"
        )

    def migration(self, name, body, top=""):
        """`body` is that of its class, or just its operations."""
        body = textwrap.dedent(body).strip()
        body = body if "operations = [" in body else f"operations = [\n{body}\n]"
        lines = f"dependencies = [('shop', {self.last!r})]\n{body}"
        self.last = name
        return self.project.write(
            f"shop/migrations/{name}.py",
            f"from django.db import migrations, models\n{textwrap.dedent(top)}\n"
            f"class Migration(migrations.Migration):\n{textwrap.indent(lines, '    ')}\n",
        )

    def drift(self, *options, status=1):
        return self.project.testdb("drift", "--json", *options, status=status).json["findings"]
