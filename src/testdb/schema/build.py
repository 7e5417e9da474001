"""Runs the source against an empty database."""

import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psycopg
from psycopg import sql

from testdb import files, progress
from testdb.schema import failures, needs, sqlfiles
from testdb.schema.failures import BuildError, Failure
from testdb.schema.fingerprint import EVERYTHING, Inputs, Manifest, matches
from testdb.schema.plan import Plan
from testdb.schema.process import Runner
from testdb.schema.runner import statements
from testdb.servers.base import Endpoint
from testdb.servers.connecting import Connection, connect_to
from testdb.urls import Address

_HAND_OVER = (Path(__file__).parent / "hand_over.sql").read_text()
_ACTIVITY = """
    SELECT pid, coalesce(wait_event, 'running'), pg_blocking_pids(pid)
    FROM pg_stat_activity
    WHERE datname = current_database() AND state = 'active' AND pid <> pg_backend_pid()
"""
_RELATIONS = "SELECT EXISTS (SELECT FROM pg_depend WHERE objid >= 16384)"
_TABLES_NAMED = "SELECT oid::regclass::text FROM pg_class WHERE relname = %s AND relkind = 'r'"
_REPORT_EVERY = 10


@dataclass(frozen=True)
class Target:
    """An empty database, as its server's own user and as the user that tests connect as."""

    admin: Endpoint
    user: Endpoint
    database: str
    roles: list[str] = field(default_factory=list)  # that earlier builds made

    @property
    def address(self) -> Address:
        return self.user.address.at(self.database)


class Build:
    """The project's code, loaded once and aimed at one database at a time."""

    def __init__(self, plan: Plan, driver: str, runner: Runner | None = None) -> None:
        self.plan = plan
        self.version_tables: set[str] = set()
        self._driver = driver
        self._runner = runner
        self._aimed = self._loaded = False
        self._started = self._reported = time.monotonic()

    def aim(self, target: Target) -> None:
        self.target, self._aimed = target, False
        self._started = self._reported = time.monotonic()

    def close(self) -> None:
        if self._runner:
            self._runner.close()
        self._runner, self._aimed, self._loaded = None, False, False

    def run(self, inputs: Inputs, revision: str | None = None) -> Manifest:
        """Everything that goes into a template. Returns what shaped it."""
        manifest = self.declared_inputs(inputs)
        self.prepare()
        self.run_source(revision)
        if revision in (None, "head", "heads"):  # seed data is written for the latest schema
            self.run_hooks("after")
        return self.traced_inputs(inputs) | manifest

    def declared_inputs(self, inputs: Inputs) -> Manifest:
        """Read before the build, so that an edit during it shows as a change afterwards."""
        settings = self.plan.settings
        patterns = [*settings.watch, *filter(_is_sql, (*settings.before, *settings.after))]
        patterns += settings.sql if self.plan.source == "sql" else []
        if self.plan.source == "command" and not settings.watch:
            progress.log.warning(
                "`command` has no `watch`, so a change to any file rebuilds the template"
            )
        for pattern in settings.watch:
            if not matches(self.plan.root, pattern):
                progress.log.warning('"%s" in `watch` matches no file', pattern)
        return {**inputs.facts, **inputs.of_patterns(patterns)}

    def traced_inputs(self, inputs: Inputs) -> Manifest:
        manifest = inputs.of_trace(self._runner.trace()) if self._runner else {}
        if self.plan.source == "command" and not self.plan.settings.watch:
            manifest |= inputs.of_patterns([EVERYTHING])
        return manifest

    def own_urls(self) -> list[str]:
        """Where the project's engines would have connected."""
        trace = self._runner.trace() if self._runner else []
        return [entry[1] for entry in trace if entry[0] == "elsewhere"]

    def prepare(self) -> None:
        """`extensions` and `before`, as the server's own user."""
        for name in self.plan.settings.extensions:
            self.create_extension(name)
        self.run_hooks("before")

    def run_source(self, revision: str | None = None) -> None:
        settings = self.plan.settings
        if self.plan.source == "alembic":
            self.migrate("upgrade", revision=revision or "heads")
        elif self.plan.source == "metadata":
            if not settings.metadata:
                self.alembic("look")
            self.load_models()
            self.create_all()
            if self.plan.alembic:
                self.migrate("stamp")
        elif self.plan.source == "sql":
            self._run_sql(sqlfiles.find(self.plan.root, settings.sql, "sql"), self.target.user)
        else:
            self._run_command()

    def run_hooks(self, setting: str) -> None:
        elevated = setting == "before" and self.target.admin != self.target.user
        endpoint = self.target.admin if elevated else self.target.user
        hooks = getattr(self.plan.settings, setting)
        for hook in hooks:
            if _is_sql(hook):
                self._run_sql(sqlfiles.find(self.plan.root, [hook], setting), endpoint)
            else:
                progress.update(hook)
                self._aim_runner(endpoint)
                self.ask("hooks.call", reference=hook, setting=setting)
                self._aimed = not elevated
        if hooks and elevated:
            with connect_to(endpoint, self.target.database) as connection:
                for (statement,) in connection.execute(_HAND_OVER, [self.target.address.user]):
                    connection.execute(statement.encode())

    def create_extension(self, name: str) -> None:
        statement = sql.SQL("CREATE EXTENSION IF NOT EXISTS {} CASCADE").format(
            sql.Identifier(name)
        )
        try:
            with connect_to(self.target.admin, self.target.database) as connection:
                connection.execute(statement)
        except psycopg.Error as error:
            failure = Failure(message=str(error), sqlstate=error.sqlstate or "")
            raise self._explain(failure, f'cannot create the extension "{name}"') from None

    def load_models(self) -> list[list[Any]]:
        settings = self.plan.settings
        return list(self.ask("models.load", references=settings.metadata, imports=settings.imports))

    def create_all(self, supply: Callable[[Failure], bool] = lambda _: False) -> dict[str, Any]:
        """Try again for as long as what it missed can be supplied."""
        created: list[str] = []
        while True:
            try:
                spelled = dict(self.ask("models.create_all"))
                return {**spelled, "extensions": [*spelled["extensions"], *created]}
            except BuildError as error:
                if supply(error.failure):
                    continue
                extension = needs.extension_for(error.failure)
                if not extension or extension in created:
                    raise
                self.create_extension(extension)
                created.append(extension)

    def migrate(self, action: str, **arguments: Any) -> None:
        """Have env.py do something, and make sure that it arrived in the test database."""
        outcomes = self.alembic(action, **arguments)
        self.version_tables |= {outcome["table"] for outcome in outcomes}
        with connect_to(self.target.user, self.target.database) as connection:
            if not all(_arrived(connection, o["table"], o["heads"]) for o in outcomes):
                raise BuildError(
                    "the migrations ran, but their work is not in the test database",
                    "env.py may end without a commit: on SQLAlchemy 2, a statement that it runs",
                    "before context.begin_transaction() needs connection.commit() after it.",
                    'If it connects by a route of its own, set its URL in `env`: NAME = "{url}".',
                )

    def alembic(self, action: str, **arguments: Any) -> Any:
        found = self.plan.alembic
        assert found
        if not self._loaded:
            spec = {
                "ini": found.ini and str(found.ini),
                "toml": found.toml and str(found.toml),
                "scripts": found.scripts and str(found.scripts),
                "section": found.section,
                "x": self.plan.settings.alembic_x,
                "flask": self._flask_apps(found.env_py()),
            }
            self.ask("migrations.load", spec=spec, url=self.target.address.url(self._driver))
            self._loaded = True
        return self.ask(f"migrations.{action}", **arguments)

    def ask(self, action: str, **arguments: Any) -> Any:
        runner = (
            self._runner if self._aimed and self._runner else self._aim_runner(self.target.user)
        )
        return runner.ask(action, self._watch_clock, **arguments)

    def _aim_runner(self, endpoint: Endpoint) -> Runner:
        self._runner = self._runner or Runner(self.plan, self._driver)
        self._runner.aim(endpoint.address.at(self.target.database), self._driver, self.target.roles)
        self._aimed = True
        return self._runner

    def _flask_apps(self, env_py: str) -> list[str] | None:
        """Where to look for the app, if env.py needs one."""
        if self.plan.settings.flask_app:
            return [self.plan.settings.flask_app]
        if not re.search(r"(?m)^[^#\n]*\bcurrent_app\b", env_py) or "app_context()" in env_py:
            return None
        modules = [p for p in files.walk(self.plan.folder, 2) if p.suffix == ".py"]
        apps = [p for p in modules if re.search(rb"\bFlask\(|= *create_app\(", p.read_bytes())]
        return ["", *(str(path) for path in apps if "test" not in path.name + path.parent.name)]

    def _run_command(self) -> None:
        command = self.plan.settings.command
        status = self.ask("serve.command", command=command, folder=str(self.plan.root))
        assert self._runner
        if status:
            raise self._runner.fail(f"`command` failed with status {status}", status)
        with connect_to(self.target.user, self.target.database) as connection:
            arrived = connection.execute(_RELATIONS).fetchall()[0][0]
        if not arrived:
            raise BuildError(
                "`command` succeeded, but the test database is still empty",
                "It should use DATABASE_URL or the PG* variables. If it reads another,",
                'fill that in through the `env` table: NAME = "{url}".',
            )

    def _run_sql(self, paths: list[Path], endpoint: Endpoint) -> None:
        def confine(text: str) -> str:
            return statements.confine(text, self.target.database, self.target.roles)

        for number, path in enumerate(paths, 1):
            progress.update(f"{path.name} ({number} of {len(paths)})")
            # A connection each, since a file may leave settings behind, as pg_dump's do.
            with (
                connect_to(endpoint, self.target.database) as connection,
                self._watching(connection),
            ):
                try:
                    sqlfiles.run(connection, path, confine)
                except sqlfiles.SqlError as error:
                    raise self._explain(error.failure, f"{path.name} failed") from None

    @contextmanager
    def _watching(self, connection: Connection) -> Iterator[None]:
        """Watch the clock while this thread is busy in a statement."""
        done, timeouts = threading.Event(), list[BuildError]()

        def watch() -> None:
            try:
                while not done.wait(0.2):
                    self._watch_clock()
            except BuildError as error:
                timeouts.append(error)
                while not done.wait(0.05):
                    with suppress(psycopg.Error):
                        connection.cancel_safe()

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            done.set()
            if timeouts:
                raise timeouts[0] from None

    def _watch_clock(self) -> None:
        now, timeout = time.monotonic(), self.plan.settings.timeout
        if timeout and now - self._started > timeout:
            raise BuildError(
                f"the build timed out after {timeout:g} s",
                f"At that moment, {self._activity()}.",
                "Find what it waits for, or raise the `timeout` setting.",
            )
        if now - self._reported > _REPORT_EVERY:
            self._reported = now
            last = self._runner.last_progress if self._runner else ""
            progress.log.info("still building%s: %s", last and f" {last}", self._activity())

    def _activity(self) -> str:
        with suppress(psycopg.Error), connect_to(self.target.admin, self.target.database) as look:
            for pid, event, blockers in look.execute(_ACTIVITY):
                blocked = f", blocked by session {', '.join(map(str, blockers))}" * bool(blockers)
                return f"session {pid} is in a statement ({event}{blocked})"
        return "the project's own code is running, not a statement"

    def _explain(self, failure: Failure, summary: str) -> BuildError:
        return failures.explain(failure, self.plan, self.target.address.password, summary)


def _is_sql(hook: str) -> bool:
    return not re.search(r":[\w.]+$", hook)


def _arrived(connection: Connection, table: str, heads: list[str]) -> bool:
    tables = [name for (name,) in connection.execute(_TABLES_NAMED, [table])]
    queries = (sql.SQL("SELECT version_num FROM {}").format(sql.SQL(name)) for name in tables)
    found = [{version for (version,) in connection.execute(query)} for query in queries]
    return not heads or any(versions == set(heads) for versions in found)
