"""Which revisions run again after an edit."""

import pytest

from tests.support.servers import query, value

NOTE = "op.execute(f\"COMMENT ON TABLE orders IS '{{{}}}'\")"
UNRELATED = "\nclass Box(Base):\n    __tablename__ = 'boxes'\n    id = sa.Column(sa.Integer, primary_key=True)"


@pytest.mark.core
def test_everyday_edits_run_no_old_revision(alembic_shop):
    shop = alembic_shop
    assert shop.ran() == ["r1", "r2"]
    shop.write("views.py", "# a remark\ndef total(\n    order,\n):\n    return order.id\n")
    shop.edit("migrations/versions/r2.py", "def downgrade():", "def downgrade():\n    print()")
    assert (shop.ran(), "built" in shop.said) == ([], False)
    shop.append("models.py", UNRELATED)
    assert (shop.ran(), "no migration has to run again" in shop.said) == ([], True)
    for kind in ("String(5)", "Text"):
        shop.revision(3, f"op.add_column('orders', sa.Column('more', sa.{kind}))")
        assert shop.ran() == ["r3"]
    shop.check()


# What rules.py holds, what a revision makes of it, and an edit that changes the outcome.
REACHED = {
    "constant": ("WIDTH = 5", "rules.WIDTH", ("5", "6")),
    "function": ("def width(): return _inner()\ndef _inner(): return 5", "rules.width()", ("5", "6")),
    "default": ("N = 5\ndef width(n=N): return n", "rules.width()", ("5", "6")),
    "closure": ("def make(n):\n    def get(): return n\n    return get\nwidth = make(5)", "rules.width()", ("5", "6")),
    "lambda": ("N = 5\nwidth = lambda: N", "rules.width()", ("5", "6")),
    "enum": ("import enum\nclass Kind(enum.Enum):\n    a = 1", "len(list(rules.Kind))", ("a = 1", "a = 1; b = 2")),
    "registry": ("ALL = []\ndef add(f): ALL.append(f)\n@add\ndef one(): pass", "len(rules.ALL)", ("pass", "pass\n@add\ndef two(): pass")),
    "inherited": ("class A:\n    n = 5\nclass B(A):\n    def get(self): return self.n", "rules.B().get()", ("5", "6")),
    "override": ("class A:\n    def get(self): return 5\nclass B(A): pass", "rules.B().get()", ("pass", "\n    def get(self): return 6")),
    "subclasses": ("class A: pass\nclass B(A): pass", "len(rules.A.__subclasses__())", ("class B", "class C(A): pass\nclass B")),
    "cached": ("import functools\n@functools.lru_cache\ndef width(): return 5\nwidth()", "rules.width()", ("5", "6")),
    "settings": ("import pydantic_settings as p\nclass S(p.BaseSettings):\n    n: int = 5", "rules.S().n", ("5", "6")),
    "by name": ("WIDTH = 5", "getattr(rules, 'WID' + 'TH')", ("5", "6")),
    "rebound import": ("import math as kind\ndef name(): return kind.__name__", "rules.name()", ("math", "cmath")),
    "source text": ("def f(): return 5", "len(__import__('inspect').getsource(rules.f))", ("5", "55")),
    "imported at run time": ("WIDTH = 5", "__import__('sys').modules['rules'].WIDTH", ("5", "6")),
    "made from a set": ("NAMES = list(set('abcdef5'))", "''.join(rules.NAMES)", ("5", "6")),
    "pattern": ("import re\nP = re.compile('5')", "rules.P.pattern", ("5", "6")),
    "a library's object": ("import re\nFLAG = re.ASCII", "int(rules.FLAG)", ("ASCII", "DOTALL")),
    "context variable": ("import contextvars\nN = contextvars.ContextVar('n')\nN.set(5)", "rules.N.get()", ("5", "6")),
    "weak registry": ("import weakref\nclass A: pass\nALL = weakref.WeakValueDictionary(n5=A)", "list(rules.ALL)[0]", ("5", "6")),
    "weak set": ("import weakref\nclass A: n = 5\nALL = weakref.WeakSet([A])", "list(rules.ALL)[0].n", ("5", "6")),
    "open file": ("open('w.txt', 'w').write('5')\nF = open('w.txt')", "rules.F.read()", ("5", "6")),
    "open sqlite": ("import sqlite3\nDB = sqlite3.connect(':memory:')\nDB.execute('PRAGMA user_version = 5')", "rules.DB.execute('PRAGMA user_version').fetchone()[0]", ("5", "6")),
    "dispatch": ("import functools\n@functools.singledispatch\ndef f(x): return 5\n", "rules.f(1)", ("5\n", "5\nf.register(int, lambda x: 6)\n")),
    "dataclass": ("import dataclasses as d\n@d.dataclass\nclass A:\n    n: list = d.field(default_factory=lambda: [5])", "rules.A().n", ("5", "6")),
    "partial": ("import functools\nf = functools.partial(max, 5)", "rules.f(1)", ("5", "6")),
    "literal type": ("import typing\nT = typing.Literal[5]", "rules.T.__args__[0]", ("5", "6")),
    "local": ("import threading\nL = threading.local()\nL.n = 5\ndef get(l=L): return l.n", "rules.get()", ("5", "6")),
    "module getattr": ("def __getattr__(name): return {'N': 5}.get(name) or getattr(0, name)", "rules.N", ("5", "6")),
    "metaclass": ("class M(type):\n    n = 5\nclass A(metaclass=M): pass", "rules.A.n", ("5", "6")),
    "slots": ("class A:\n    __slots__ = ['n']\n    def get(self): return self.n\nONE = A(); ONE.n = 5", "rules.ONE.get()", ("5", "6")),
    "hidden state": ("class A:\n    def __getstate__(self): return {}\n    def get(self): return self.n\nONE = A(); ONE.n = 5", "rules.ONE.get()", ("5", "6")),
    "enum's attribute": ("import enum\nclass K(enum.Enum):\n    a = 1\n    def get(self): return self.n\nK.a.n = 5\nONE = K.a", "rules.ONE.get()", ("5", "6")),
    "text with a root": ("import os\nT = 'postgres5'", "rules.T", ("5", "6")),
    "incomparable": ("N = (n for n in [5])", "next(rules.N)", ("5", "6")),
}  # fmt: skip
WHOLE_PROJECT = ("source text", "imported at run time", "incomparable", "open file", "open sqlite")


@pytest.mark.sampled
@pytest.mark.parametrize("kind", REACHED)
def test_a_revision_runs_again_when_what_it_reached_changes_and_only_then(alembic_shop, kind):
    shop, (rules, expression, edit) = alembic_shop, REACHED[kind]
    shop.write("rules.py", f"{rules}\n")
    shop.revision(3, NOTE.format("found").join([f"found = {expression}\n", ""]), top="import rules")
    shop.ran()
    if kind not in WHOLE_PROJECT:
        shop.append("models.py", UNRELATED)
        assert shop.ran() == [], shop.said
    before = value(shop.url, "SELECT obj_description('orders'::regclass)")
    shop.edit("rules.py", *edit)
    assert shop.ran() == ["r3"], shop.said
    assert value(shop.url, "SELECT obj_description('orders'::regclass)") != before


# Lines for views.py, which no revision names.
FROM_ELSEWHERE = {
    "a constant that it sets": "import rules\nrules.WIDTH = 7",
    "a listener": "import sqlalchemy as sa\n@sa.event.listens_for(sa.Table, 'after_create')\ndef mark(table, connection, **_): connection.exec_driver_sql(f'ALTER TABLE {table.name} ADD extra int')",
    "a compiler extension": "import sqlalchemy as sa\nfrom sqlalchemy.ext.compiler import compiles\n@compiles(sa.Text, 'postgresql')\ndef text(*_, **__): return 'varchar'",
    "a patch": "from sqlalchemy.dialects.postgresql.base import PGTypeCompiler\nPGTypeCompiler.visit_text = lambda *_, **__: 'varchar'",
    "the naming convention": "import sys\nsys.modules['models'].metadata.naming_convention = {'pk': 'key_%(table_name)s'}",
}


@pytest.mark.slow
@pytest.mark.parametrize("lines", FROM_ELSEWHERE.values(), ids=FROM_ELSEWHERE)
def test_what_another_module_does_counts(alembic_shop, lines):
    shop = alembic_shop
    shop.write("rules.py", "WIDTH = 5")
    shop.revision(3, f"import rules\n{NOTE.format('rules.WIDTH')}")
    shop.ran()
    shop.append("views.py", lines)
    assert "r3" in shop.ran()
    shop.check()


@pytest.mark.slow
def test_a_model_that_a_revision_uses_counts_and_others_do_not(alembic_shop):
    shop = alembic_shop
    code = (
        "with sa.orm.Session(op.get_bind()) as session: session.add(Order(id=1)), session.commit()"
    )
    shop.revision(3, code, top="from models import Order")
    shop.ran()
    shop.append("models.py", UNRELATED)
    assert shop.ran() == [], shop.said
    shop.edit("models.py", "plain", "fancy")
    assert shop.ran() == ["r3"]
    assert "models.Order changed" in shop.said
    assert query(shop.url, "TABLE orders") == [(1, "fancy")]


@pytest.mark.slow
def test_a_module_and_a_file_that_only_a_step_reads_count_after_a_resumed_build(alembic_shop):
    shop = alembic_shop
    shop.write("late.py", "def word(): return open('word.txt').read() + '!'")
    shop.write("word.txt", "a")
    shop.revision(3, f"import late\n{NOTE.format('late.word()')}")
    shop.ran()
    for number, edit in enumerate([("late.py", "!", "?"), ("word.txt", "a", "b")], 4):
        shop.revision(number)
        assert shop.ran() == [f"r{number}"]
        shop.edit(*edit)
        assert "r3" in shop.ran()
    assert value(shop.url, "SELECT obj_description('orders'::regclass)") == "b?"


@pytest.mark.slow
@pytest.mark.parametrize(
    "expression",
    [
        "rules.ENV.get('WIDTH')",
        "rules.get('WIDTH')",
        "rules.WIDTH",
        "string.Template('$WIDTH').safe_substitute(os.environ)",
    ],
)
def test_only_a_variable_that_reached_the_history_counts(alembic_shop, expression):
    shop = alembic_shop
    shop.write(
        "rules.py",
        "import os\nENV = dict(os.environ)\nWIDTH = os.getenv('WIDTH')\nos.getenv('DEBUG')\ndef get(name): return ENV.get(name)",
    )
    code = f"found = {expression}\n{NOTE.format('found')}\nop.execute('ALTER TABLE orders RENAME note TO remark')"
    shop.revision(3, code, top="import os, string, rules")
    shop.ran()
    assert shop.ran(env={"TO": "x", "DEBUG": "1"}) == [], shop.said
    assert shop.ran(env={"WIDTH": "5"}) == ["r3"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "code",
    [
        "op.execute('CREATE SCHEMA app; SET search_path = app, public')",
        "op.execute('CREATE TEMP TABLE orders (id int)')",
        "import rules; rules.SEEN.append(1)",
        "op.execute('CREATE SCHEMA app; ALTER DATABASE shop SET search_path = app, public')",
    ],
)
def test_what_one_revision_leaves_for_the_next_is_not_lost_at_a_checkpoint(alembic_shop, code):
    shop = alembic_shop
    shop.write("rules.py", "SEEN = []")
    shop.revision(3, code)
    shop.ran()
    shop.revision(
        4,
        "import rules\nop.execute('CREATE TABLE more AS TABLE orders')\nop.execute(f\"COMMENT ON TABLE more IS '{rules.SEEN}'\")",
    )
    shop.ran()
    shop.check()


@pytest.mark.slow
def test_an_autocommit_block_and_a_timeout_leave_nothing_that_prevents_a_checkpoint(alembic_shop):
    shop = alembic_shop
    code = """
        op.execute("SET lock_timeout = '60s'")
        with op.get_context().autocommit_block():
            op.execute("CREATE INDEX CONCURRENTLY ON orders (note)")
        op.execute("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
    """
    shop.revision(3, code)
    shop.ran()
    shop.revision(4)
    assert shop.ran() == ["r4"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "lines",
    [
        "with engine.begin() as c: c.exec_driver_sql('INSERT INTO orders SELECT count(*) FROM orders')",
        "metadata.create_all(engine)",
    ],
)
def test_an_env_py_that_writes_by_itself_runs_once(alembic_shop, lines):
    shop = alembic_shop
    shop.append("migrations/env.py", lines)
    shop.append("models.py", UNRELATED)
    shop.ran()
    assert "kept no checkpoint, since the project writes after its migrations" in shop.said
    shop.revision(3)
    assert shop.ran() == ["r1", "r2", "r3"]
    shop.check()


@pytest.mark.slow
def test_a_branch_that_comes_back_runs_nothing_twice(alembic_shop):
    shop = alembic_shop
    shop.ran()
    for column, expected in [("a", ["r3"]), ("b", ["r3"]), ("a", []), ("b", [])]:
        shop.revision(3, f"op.add_column('orders', sa.Column('{column}', sa.Text))")
        shop.append("views.py", "def another(): pass")
        assert shop.ran() == expected


@pytest.mark.slow
def test_after_runs_anew_and_before_is_part_of_the_history(alembic_shop):
    shop = alembic_shop
    shop.write("seed.sql", "INSERT INTO orders VALUES (1)")
    shop.write(
        "hooks.py",
        "NAME = 'one'\ndef first(connection): connection.exec_driver_sql(f'CREATE SCHEMA {NAME}')",
    )
    shop.project.configure(before="hooks:first", after="seed.sql")
    shop.ran()
    shop.edit("seed.sql", "1", "2")
    assert (shop.ran(), query(shop.url, "SELECT id FROM orders")) == ([], [(2,)])
    shop.edit("hooks.py", "one", "two")
    assert shop.ran() == ["r1", "r2"]
    shop.check()


@pytest.mark.slow
def test_with_incremental_off_any_edit_runs_everything(alembic_shop):
    shop = alembic_shop
    shop.ran()
    shop.project.configure(incremental=False)
    assert shop.ran() == ["r1", "r2"]
    shop.append("views.py", "# a remark")
    assert (shop.ran(), shop.ran()) == (["r1", "r2"], [])


@pytest.mark.slow
@pytest.mark.parametrize("command", ["drift", "create", "template --force"])
def test_a_build_from_nothing_replaces_a_template_that_differs(alembic_shop, server, command):
    shop, outside = alembic_shop, server.url()
    comment = "SELECT shobj_description(oid, 'pg_authid') FROM pg_roles WHERE rolname = 'ci'"
    shop.revision(
        3,
        f"found = op.get_bind().scalar(sa.text({comment!r}))\nop.create_index(str(found), 'orders', ['id'])",
    )
    shop.ran()
    assert "STALE" not in shop.project.testdb(*command.split(), status=None).err
    query(outside, "COMMENT ON ROLE ci IS 'unseen'")
    try:
        shop.append("views.py", "# so that drift does not reuse its last run")
        assert "STALE" in shop.project.testdb(*command.split(), status=None).err
        shop.revision(4)
        shop.ran()
        assert value(shop.url, "SELECT to_regclass('unseen') IS NOT NULL")
    finally:
        query(outside, "COMMENT ON ROLE ci IS NULL")


@pytest.mark.slow
def test_drift_fails_a_history_that_only_works_in_two_runs(alembic_shop):
    shop = alembic_shop
    shop.revision(
        3,
        'op.execute("INSERT INTO orders VALUES (1); CREATE TABLE lines (o int REFERENCES orders DEFERRABLE INITIALLY DEFERRED); INSERT INTO lines VALUES (1)")',
    )
    shop.ran()
    shop.revision(4, "op.execute('ALTER TABLE lines ADD n int')")
    assert shop.ran() == ["r4"]
    assert "pending trigger events" in shop.project.testdb("drift", status=1).out


@pytest.mark.slow
def test_a_constant_that_a_revision_works_out_on_import_counts_by_its_value(alembic_shop):
    shop = alembic_shop
    shop.write("rules.py", "class Config:\n    SENDER, DEBUG = 'a', False\nALL = {'test': Config}")
    top = "import rules\nchosen = rules.ALL[max(rules.ALL)]\nsender = chosen.SENDER"
    shop.revision(3, NOTE.format("sender"), top=top)
    shop.ran()
    shop.edit("rules.py", "False", "True")
    assert shop.ran() == [], shop.said
    shop.edit("rules.py", "'a'", "'b'")
    assert shop.ran() == ["r3"]


@pytest.mark.slow
def test_a_development_database_that_a_step_reached_stays_guarded(alembic_shop, development):
    shop, reach = alembic_shop, f"import psycopg; psycopg.connect({development!r}).close()"
    shop.write("views.py", reach)
    shop.revision(3, reach)
    shop.ran()
    shop.write("views.py", "")
    assert shop.ran() == []
    shop.project.testdb("run", "--", "python", "-c", reach)


@pytest.mark.slow
def test_pytests_variables_run_only_the_migrations_that_they_reach(alembic_shop):
    shop = alembic_shop
    shop.with_env_plugin()
    shop.write("rules.py", "import os\nMAIL, NOTE = os.getenv('MAIL'), os.getenv('NOTE', 'shell')")
    shop.revision(
        3, "op.execute(f\"INSERT INTO orders VALUES (1, '{NOTE}')\")", "from rules import NOTE"
    )
    test = "def test_it(testdb):\n    with testdb.connect() as c:\n        assert c.execute('TABLE orders').fetchall() == [(1, {!r})]"
    shop.write("pytest.ini", "[pytest]\nenv = MAIL=off")
    shop.write("test_it.py", test.format("shell"))
    shop.ran()
    assert "no migration has to run again" in shop.pytest()
    assert shop.ran() == []
    assert "the template" not in shop.said + shop.pytest()

    shop.write("pytest.ini", "[pytest]\nenv = NOTE=tests")
    shop.write("test_it.py", test.format("tests"))
    assert "running 1 migration on a checkpoint" in shop.pytest()
    assert shop.ran() == []
    assert value(shop.url, "SELECT note FROM orders") == "shell"
