"""Projects whose migrations each leave a random stamp, which shows the ones that ran again."""

import textwrap

import pytest

from tests.support.servers import query

STAMPS = "CREATE TABLE stamps (step text, stamp uuid)"
MODELS = """
    import sqlalchemy as sa
    from sqlalchemy.orm import DeclarativeBase

    class Base(DeclarativeBase):
        metadata = sa.MetaData(naming_convention={"pk": "pk_%(table_name)s"})

    class Order(Base):
        __tablename__ = "orders"
        id = sa.Column(sa.Integer, primary_key=True)
        note = sa.Column(sa.Text, default="plain")

    metadata = Base.metadata
    import rules, views
"""
SETTINGS = """
    SECRET_KEY, DEFAULT_AUTO_FIELD = "x", "django.db.models.AutoField"
    INSTALLED_APPS = ["django.contrib.contenttypes", "django.contrib.auth", "shop"]
    DATABASES = {"default": {"ENGINE": "django.db.backends.postgresql", "NAME": "shop", "PORT": 1}}
"""
MANAGE_PY = """
    import os, sys
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "settings")
    from django.core.management import execute_from_command_line
    execute_from_command_line(sys.argv)
"""
ENV_PLUGIN = """
    import os, dotenv
    def pytest_addoption(parser):
        parser.addini("env", "", type="linelist")
    def pytest_load_initial_conftests(early_config):
        os.environ.update(line.split("=") for line in early_config.getini("env"))
        dotenv.load_dotenv("tests.env")
"""


def stamp(step):
    return f"INSERT INTO stamps VALUES ('{step}', gen_random_uuid())"


class Shop:
    def __init__(self, project, server):
        self.project, self._server, self._seen = project, server, set()
        self.write, self.append = project.write, project.append

    def edit(self, path, old, new):
        file = self.project.root / path
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))

    def ran(self, **options):
        """Brings it up, and returns the steps that have run since the last look."""
        result = self.project.testdb("up", **options)
        self.said, self.url = result.err, result.line
        new = set(query(self.url, "TABLE stamps")) - self._seen
        self._seen |= new
        return sorted(step for step, _ in new)

    def check(self, **options):
        """The main database is what a build from nothing gives."""
        main = self.url.rpartition("/")[2]
        assert "STALE" not in self.project.testdb("create", "whole", **options).err
        unstamped = ("--exclude-table-data=stamps", "--exclude-table-data=django_migrations")
        assert self._server.dump(main, *unstamped) == self._server.dump("whole", *unstamped)
        self.project.testdb("drop", "whole")

    def with_env_plugin(self):
        """It does what pytest-env and pytest-dotenv do, which cannot be installed together."""
        self.write("sets_variables.py", ENV_PLUGIN)
        self.write("sets_variables-1.dist-info/METADATA", "Name: sets_variables\nVersion: 1")
        self.write(
            "sets_variables-1.dist-info/entry_points.txt", "[pytest11]\nenv = sets_variables"
        )

    def pytest(self):
        """Returns all that it said."""
        result = self.project.pytest(env={"PYTHONPATH": str(self.project.root)})
        return result.out + result.err

    def revision(self, number, code="", top=""):
        after = f"r{number - 1}" if number > 1 else None
        code = f"{textwrap.dedent(code)}\nop.execute({stamp(f'r{number}')!r})"
        top = f"import sqlalchemy as sa\n{top}"
        self.project.revision(f"r{number}", code=code, top=top, after=after)

    def migration(self, number, operations="", top="", app="shop"):
        after = [(app, f"{number - 1:04}_step")] if number > 1 else [("shop", "0001_step")]
        self.write(f"{app}/__init__.py", "")
        self.write(f"{app}/migrations/__init__.py", "")
        self.write(
            f"{app}/migrations/{number:04}_step.py",
            f"from django.db import migrations, models\n{textwrap.dedent(top)}\n"
            "class Migration(migrations.Migration):\n"
            f"    dependencies = {after if (app, number) != ('shop', 1) else []}\n"
            f"    operations = [{operations}{',' if operations else ''} migrations.RunSQL({stamp(f'{app}{number}')!r})]\n",
        )


@pytest.fixture
def shop(hosted, server):
    return Shop(hosted, server)


@pytest.fixture
def alembic_shop(shop):
    shop.project.with_alembic(models=MODELS)
    shop.write("rules.py", "")
    shop.write("views.py", "def total(order):\n    return 0\n")
    shop.revision(1, f"op.execute({STAMPS!r})")
    columns = 'sa.Column("id", sa.Integer, primary_key=True), sa.Column("note", sa.Text)'
    shop.revision(2, f'op.create_table("orders", {columns})')
    return shop


@pytest.fixture
def django_shop(shop):
    shop.write("settings.py", SETTINGS)
    shop.write("manage.py", MANAGE_PY)
    shop.write("rules.py", "")
    shop.write(
        "shop/models.py",
        "from django.db import models\nimport rules\nclass Item(models.Model):\n    name = models.TextField(default='a')\n",
    )
    shop.migration(1, f"migrations.RunSQL({STAMPS!r})")
    fields = '[("id", models.AutoField(primary_key=True)), ("name", models.TextField())]'
    shop.migration(2, f'migrations.CreateModel("Item", {fields})')
    return shop
