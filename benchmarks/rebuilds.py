"""The wait after an edit, beside Django's own `--reuse-db`, and the cost of a first build."""

import shutil
import subprocess
from pathlib import Path

from benchmarks.resets import DJANGO_MODEL, MANAGE_PY, SETTINGS
from benchmarks.subjects import Results, Subject, in_turns

_MIGRATIONS = 200
_BEFORE_CHECKPOINTS = "8c160a5"
_MIGRATION = """
from django.db import migrations, models

class Migration(migrations.Migration):
    dependencies = {after}
    operations = [
        migrations.CreateModel("T{n}", [
            ("id", models.AutoField(primary_key=True)),
            ("name", models.TextField(unique=True)),
            ("parent", models.ForeignKey("shop.T{before}", models.CASCADE, null=True)),
        ])
    ]
"""
_TEST = """
from shop.models import T0

def test_one(db):
    assert T0.objects.create(name="a").label()
"""
_PYTEST = "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 pytest -q --ds settings -p pytest_django.plugin"


class Site:
    """A Django project with a migration for each model."""

    def __init__(self, root: Path) -> None:
        self.project, self.models, self.edits = Subject(root, 0), 0, 0
        shutil.rmtree(root)
        for path, text in {
            "manage.py": MANAGE_PY,
            "settings.py": SETTINGS,
            "test_one.py": _TEST,
            "testdb.toml": 'server = "local"\nproject = "site"',
            "pytest.ini": "[pytest]\npythonpath = .",
            "shop/__init__.py": "",
            "shop/migrations/__init__.py": "",
        }.items():
            self.project.write(path, text)
        for _ in range(_MIGRATIONS):
            self.add_a_migration()

    def add_a_migration(self) -> None:
        n, self.models = self.models, self.models + 1
        after = [("shop", f"{n - 1:04}_step")] if n else []
        text = _MIGRATION.format(n=n, before=max(n - 1, 0), after=after)
        self.project.write(f"shop/migrations/{n:04}_step.py", text)
        self.edit_a_method()

    def edit_a_method(self) -> None:
        self.edits += 1
        first, *rest = (DJANGO_MODEL.format(n=n, before=max(n - 1, 0)) for n in range(self.models))
        method = f"    def label(self):\n        return self.name * {self.edits}\n"
        text = "".join(["from django.db import models\n", first, method, *rest])
        self.project.write("shop/models.py", text)


def measure(folder: Path, results: Results) -> None:
    ours, theirs = Site(folder / "site"), Site(folder / "peer")
    _first_build(folder, ours.project, results)
    printed = ours.project.run("testdb env -f dotenv").splitlines()
    found = dict(line.replace("'", "").replace('"', "").split("=", 1) for line in printed)
    server = {name: value for name, value in found.items() if name.startswith("PG")}

    def with_testdb() -> float:
        return ours.project.time(f"{_PYTEST} -p testdb.pytest_plugin")

    def reusing() -> float:
        return theirs.project.time(f"{_PYTEST} --reuse-db", **server)

    with_testdb(), reusing()
    for what, edit, target in (
        ("one test after editing a method", Site.edit_a_method, 1.2),
        ("one test after adding a migration", Site.add_a_migration, 1.5),
    ):
        mine, peer = in_turns(
            5,
            lambda edit=edit: edit(ours) or with_testdb(),
            lambda edit=edit: edit(theirs) or reusing(),
        )
        results.within(what, mine, "`--reuse-db`", peer, target)
    ours.project.run("testdb down --force")
    _on_a_new_machine(folder, results)


def _first_build(folder: Path, project: Subject, results: Results) -> None:
    repository = Path(__file__).parents[1]
    unpack = f"git -C '{repository}' archive {_BEFORE_CHECKPOINTS} src | tar -x"
    subprocess.run(unpack, shell=True, cwd=folder, check=True)
    start = (
        f"import sys; sys.path.insert(0, '{folder / 'src'}'); from testdb.cli import main; main()"
    )

    def first_up(testdb: str) -> float:
        seconds = project.time(f"{testdb} up")
        project.run(f"{testdb} down")
        return seconds

    now, before = in_turns(2, lambda: first_up("testdb"), lambda: first_up(f'python -c "{start}"'))
    results.within("a first build", now, "testdb 0.2.0", before, 1.15)


def _on_a_new_machine(folder: Path, results: Results) -> None:
    def up(machine: str) -> float:
        project = Site(folder / machine / "site").project
        own = {"TESTDB_HOME": str(folder / machine / "home"), "TESTDB_CACHE": str(folder / "cache")}
        try:
            return project.time("testdb up", **own)
        finally:
            project.run("testdb down", **own)

    whole, cached = up("first"), up("second")
    results.within("`up` on a new machine, with the cache", cached, "an empty cache", whole, 0.2)
