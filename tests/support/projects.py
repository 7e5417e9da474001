"""Small projects on disk, used through the installed command."""

import json
import os
import subprocess
import textwrap
from dataclasses import dataclass

import pytest
import tomlkit

from testdb.servers.local import LocalServer
from testdb.settings import Settings
from testdb.state import Checkout
from tests.support import SCRIPTS, forked, need

MODELS = """
    import sqlalchemy as sa

    metadata = sa.MetaData()
    orders = sa.Table(
        "orders",
        metadata,
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("note", sa.Text),
    )
"""
ORDERS = "CREATE TABLE orders (id serial PRIMARY KEY, note text)"
ENV_PY = """
import os
import sqlalchemy as sa
from alembic import context
from models import metadata

{connect}
with engine.connect() as connection:
    context.configure(connection=connection, target_metadata=metadata{options})
    with context.begin_transaction():
        context.run_migrations()
"""
FROM_VARIABLE = 'engine = sa.create_engine(os.environ["DATABASE_URL"])'
UNRELATED_PLUGINS = ("-pno:hypothesispytest", "-pno:faker")  # each takes a while to load
INI = "[alembic]\nscript_location = migrations\nprepend_sys_path = .\npath_separator = os\n"


@dataclass
class Result:
    status: int
    out: str
    err: str

    def expecting(self, status):
        assert status in (None, self.status), f"status {self.status}\n{self.out}\n{self.err}"
        return self

    @property
    def line(self):
        (line,) = self.out.splitlines()
        return line

    @property
    def json(self):
        return json.loads(self.out)


class Project:
    def __init__(self, root, home, name):
        self.root, self.home = root, home
        self.environment = {"TESTDB_HOME": str(home)}
        self.head = None
        self.write("pyproject.toml", f'[project]\nname = "{name}"\nversion = "1"\n')

    def write(self, path, text):
        file = self.root / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(text).lstrip("\n"))
        return file

    def append(self, path, text):
        with (self.root / path).open("a") as file:
            file.write(f"\n{textwrap.dedent(text)}\n")

    def configure(self, **settings):
        self.write("testdb.toml", tomlkit.dumps(settings))
        return self

    def with_alembic(self, *statements, connect=FROM_VARIABLE, options="", models=MODELS):
        self.write("alembic.ini", INI)
        self.write("models.py", models)
        self.write(
            "migrations/env.py", ENV_PY.format(connect=textwrap.dedent(connect), options=options)
        )
        self.revision("r1", *statements or [ORDERS], undo=["DROP TABLE orders"])
        return self

    def with_sql(self, script=ORDERS, **settings):
        self.write("schema.sql", script)
        return self.configure(sql="schema.sql", **settings)

    def revision(
        self, name, *statements, undo=(), code="", after=..., top="", folder="migrations/versions"
    ):
        def body(statements):
            return "".join(
                f"    op.get_bind().exec_driver_sql({s.replace('%', '%%')!r})\n" for s in statements
            )

        parent, self.head = self.head if after is ... else after, name
        return self.write(
            f"{folder}/{name}.py",
            f"from alembic import op\nrevision = {name!r}\ndown_revision = {parent!r}\n{top}\n"
            f"def upgrade():\n{body(statements)}{textwrap.indent(textwrap.dedent(code), '    ')}\n    pass\n"
            f"def downgrade():\n{body(undo)}    pass\n",
        )

    def variables(self, extra=None):
        path = f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"
        return {**os.environ, "PATH": path, **self.environment, **(extra or {})}

    def start(self, *command, env=None, cwd=".", **options):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(
            [str(word) for word in command],
            cwd=self.root / cwd,
            env=self.variables(env),
            encoding="utf-8",
            errors="surrogateescape",
            **pipes | options,
        )

    def execute(self, *command, status=0, **options):
        return finish(self.start(*command, **options), status)

    def testdb(self, *arguments, status=0, env=None, cwd="."):
        words = [str(word) for word in arguments]
        return Result(*forked.run(words, self.root / cwd, self.variables(env))).expecting(status)

    def error(self, *arguments, **options):
        """What a failing command says."""
        result = self.testdb(*arguments, status=2, **options)
        assert "Traceback" not in result.err
        assert "error: " in result.err
        return result.err

    def up(self, **options):
        return self.testdb("up", **options).line

    def pytest(self, *arguments, **options):
        scope = ("-o", "asyncio_default_fixture_loop_scope=function")
        return self.execute(
            "pytest", *UNRELATED_PLUGINS, "-pno:cacheprovider", *scope, *arguments, **options
        )

    def names(self):
        return {entry["name"] for entry in self.testdb("status", "--json").json["databases"]}

    def git(self, *arguments):
        identity = ("-c", "user.name=testdb", "-c", "user.email=testdb@example.com")
        return self.execute(need("git"), *identity, "-c", "commit.gpgsign=false", *arguments).out

    def local(self):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TESTDB_HOME", self.environment["TESTDB_HOME"])
            server = LocalServer(Settings(), Checkout(self.root))
            return server, server._places()

    def cluster(self):
        return next(cluster for cluster in self.local()[1] if cluster.record())

    def stop_own_server(self):
        server, clusters = self.local()
        for cluster in clusters:
            cluster.stop(gently=False, noted=server.checkout.server("local").get("pid"))
            cluster.remove()


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    return Result(process.returncode, out, err).expecting(status)
