"""A reset for other runners, and for Django, each beside what they would do without testdb."""

import json
import shutil

from benchmarks.subjects import WORK, Median, Results, Subject

# Both sides do the same work first, which is not timed. They take turns.
_TIMING = """
import json, time

def compare(work, ours, theirs, their_count=3):
    def timed(side, clean, count):
        work(side)
        clean()  # not timed, since it meets the log and the stale caches that the other side left
        spent = 0
        for _ in range(count):
            work(side)
            started = time.perf_counter()
            clean()
            spent += time.perf_counter() - started
        return spent / count
    rounds = [(timed(0, ours, 40), timed(1, theirs, their_count)) for _ in range(9)]
    print(json.dumps(list(zip(*rounds))))
"""
_BY_URL = f"""
import http.client, os, urllib.parse, psycopg
from timing import compare

pools = [psycopg.connect(os.environ[name], autocommit=True) for name in ("TESTDB_URL", "TESTDB_URL_1")]
tables = [name for (name,) in pools[1].execute("SELECT tablename FROM pg_tables WHERE tablename ~ '^t[0-9]'")]
url = urllib.parse.urlsplit(os.environ["TESTDB_RESET_URL"])
client = http.client.HTTPConnection(url.netloc)

def work(side):
    for statement in {WORK!r}:
        pools[side].execute(statement)

def reset():
    client.request("POST", url.path)
    assert b'"connections_cut": false' in client.getresponse().read()

deletes = "".join(f"DELETE FROM {{table}}; " for table in tables)
sequences = "SELECT setval(oid, 1, false) FROM pg_class WHERE relkind = 'S'"
peer, count = {{
    "TRUNCATE": (f"TRUNCATE {{', '.join(tables)}} RESTART IDENTITY", 3),
    "DELETE": (f"SET LOCAL session_replication_role = replica; {{deletes}}{{sequences}}", 40),
    "nothing": ("SELECT", 1),
}}[os.environ["PEER"]]
compare(work, reset, lambda: pools[1].execute(peer), count)
"""
MANAGE_PY = """
import os, sys
from django.core.management import execute_from_command_line
os.environ.setdefault("DJANGO_SETTINGS_MODULE", "settings")
execute_from_command_line(sys.argv)
"""
SETTINGS = """
SECRET_KEY = "only-for-tests"
INSTALLED_APPS = ["django.contrib.contenttypes", "django.contrib.auth", "shop"]
DATABASES = {"default": {"ENGINE": "django.db.backends.postgresql", "NAME": "shop"}}
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
"""
DJANGO_MODEL = """
class T{n}(models.Model):
    name = models.TextField(unique=True)
    parent = models.ForeignKey("T{before}", models.CASCADE, null=True)
"""
# What TransactionTestCase runs after each test: with testdb, and as Django has it.
_BY_DJANGO = """
import django
django.setup()
from django.core.management import call_command
from django.test import TransactionTestCase
from shop.models import T0, T1
from timing import compare

def work(side):
    T1.objects.create(name="b", parent=T0.objects.create(name="a"))

def flush():
    call_command("flush", verbosity=0, interactive=False, reset_sequences=False)

compare(work, TransactionTestCase()._fixture_teardown, flush)
"""


def by_url(subject: Subject, peer: str) -> list[Median]:
    subject.write("timing.py", _TIMING)
    subject.write("by_url.py", _BY_URL)
    command = "testdb run --workers 1 -- python by_url.py"
    return [Median.of(side) for side in json.loads(subject.run(command, PEER=peer))]


def measure(subject: Subject, results: Results) -> None:
    for peer, target in (("DELETE", 1), ("TRUNCATE", 0.1 if subject.tables < 100 else 0.01)):
        ours, theirs = by_url(subject, peer)
        results.within("a reset over HTTP", ours, f"`{peer}` on all tables", theirs, target)

    site = Subject(subject.root.with_name(f"django{subject.tables}"), 0)
    shutil.rmtree(site.root)
    models = (DJANGO_MODEL.format(n=n, before=max(n - 1, 0)) for n in range(subject.tables))
    site.write("shop/models.py", "from django.db import models\n" + "".join(models))
    site.write("testdb.toml", 'server = "local"')
    for name, text in (
        ("manage", MANAGE_PY),
        ("settings", SETTINGS),
        ("timing", _TIMING),
        ("by_django", _BY_DJANGO),
    ):
        site.write(f"{name}.py", text)
    command = "testdb run -- python by_django.py"
    ours, theirs = map(Median.of, json.loads(site.run(command, DJANGO_SETTINGS_MODULE="settings")))
    results.within("Django's TransactionTestCase, clean-up", ours, "its flush", theirs, 0.1)
    site.run("testdb down")
