"""Runs the source against an empty database."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import psycopg
from psycopg import sql

from testdb import exports, progress
from testdb.builder import advice, development
from testdb.builder.checkpoints import Evidence, Resumption, StartOver
from testdb.builder.plan import Plan
from testdb.builder.process import Roles, Runner
from testdb.builder.watchdog import Watchdog
from testdb.files import matches
from testdb.fingerprint.manifest import Inputs, Manifest, merged
from testdb.guard import statements
from testdb.runner.hazards import Observer
from testdb.runner.messages import Request
from testdb.runner.protocol import (
    USED_LIBRARY,
    CallHook,
    Failure,
    KeepCheckpoints,
    Reached,
    RunCommand,
    Starting,
)
from testdb.servers.base import Endpoint
from testdb.servers.connecting import Connection, connect_to
from testdb.sources.failures import BuildError
from testdb.sources.sql import ordering
from testdb.sources.sql.running import Scripts, SqlError
from testdb.urls import Address

_HAND_OVER = (Path(__file__).parent / "hand_over.sql").read_text()
_DOTENV = re.compile(r"\.env(\..+)?|.+\.env|\.flaskenv")

A = TypeVar("A")


@dataclass(frozen=True)
class Target:
    """An empty database, as its server's own user and as the user that tests connect as."""

    admin: Endpoint
    user: Endpoint
    database: str
    roles: Roles

    @property
    def address(self) -> Address:
        return self.user.address.at(self.database)


class Build:
    """The project's code, loaded once and aimed at one database at a time. A `BuildContext`."""

    def __init__(self, plan: Plan, driver: str, runner: Runner | None = None) -> None:
        self.plan = plan
        self.version_tables: set[str] = set()
        self.driver = driver
        self._runner = runner
        self._created_roles: set[str] = set()
        self._seen_on_loading: set[str] = set()
        self._inputs: Inputs | None = None
        self._manifest: Manifest = {}
        self._of_history: Manifest = {}  # the part of it that a checkpoint depends on
        self._resumption: Resumption | None = None
        self._kept_connection: Connection | None = None
        self._aimed = self._loaded = False

    def aim(self, target: Target) -> None:
        if self._runner and not self._runner.is_alive:
            self.close()  # the next request starts another
        self.target, self._aimed = target, False
        connect = partial(connect_to, target.admin, target.database)
        self._watchdog = Watchdog(connect, self.plan.settings.timeout)

    def close(self) -> None:
        if self._runner:
            self._runner.close()
        self._runner, self._aimed, self._loaded = None, False, False

    def run(
        self, inputs: Inputs, revision: str | None = None, resumption: Resumption | None = None
    ) -> Manifest:
        """Everything that goes into a template. Returns what shaped it."""
        source, start = self.plan.source, resumption.start if resumption else None
        self._resumption = resumption if source.history else None
        self.track(inputs)
        if not start:
            self.prepare()
        if revision and source.history:
            source.history.move_to(self, revision, up=True)
        else:
            source.build(self)
        if resumption and start and not resumption.has_begun:
            raise StartOver("")  # the project's own command has migrated in some other way
        if revision in (None, "head", "heads"):  # seed data is written for the latest schema
            self.run_hooks("after")
        return merged(start.read, self.manifest()) if start else self.manifest()

    def track(self, inputs: Inputs) -> None:
        """Begin a manifest. What is read now shows as changed if it is edited during the build."""
        settings = self.plan.settings
        for pattern in settings.watch:
            if not matches(self.plan.root, pattern):
                progress.log.warning('"%s" in `watch` matches no file', pattern)
        # The shell overrides a constant of the `env` table, and any program may read it.
        constants = [f"variable:{name}" for name, text in inputs.fixed.items() if text is not None]
        self._inputs, self._manifest = inputs, {**inputs.facts, **inputs.of_keys(constants)}
        self._of_history = inputs.of_patterns([*settings.watch, *filter(_is_sql, settings.before)])
        self._manifest |= self._of_history
        self.depend_on(filter(_is_sql, settings.after))

    def depend_on(self, patterns: Iterable[str]) -> None:
        if self._inputs:
            self._manifest |= self._inputs.of_patterns(patterns)

    def manifest(self) -> Manifest:
        assert self._inputs
        return self._inputs.of_trace(self.trace()) | self._manifest

    def noted(self, kind: str) -> list[str]:
        return list(dict.fromkeys(entry[1] for entry in self.trace() if entry[0] == kind))

    def trace(self) -> list[list[Any]]:
        """All that the project's processes have noted."""
        return self._runner.guard.trace() if self._runner else []

    def development_databases(self) -> development.Databases:
        """Where the project's code would have connected, and what its settings name."""
        dotenvs = [path for path in map(Path, self.noted("file")) if _DOTENV.fullmatch(path.name)]
        seen = dict.fromkeys([*self.noted("development"), *self._seen_by_steps()], True)
        found = development.merged(self.plan, seen, development.named(self.plan, dotenvs))
        return development.portable(self.plan, found)

    def _seen_by_steps(self) -> list[str]:
        """Those seen only as the project loads are left out, since each build sees them anew."""
        start = self._resumption.start if self._resumption else None
        earlier = start.note("development") if start else []
        own = [url for url in self.noted("development") if url not in self._seen_on_loading]
        own += self.noted("development of a step")
        return list(development.portable(self.plan, dict.fromkeys([*own, *earlier], True)))

    def _answer(self, question: Request[Any], in_runner: bool = True) -> Any:
        """What a history asks as it starts, and at each stop."""
        assert self._resumption and self._inputs
        traced, evaluate = self._inputs.of_trace(self.trace()), self.ask if in_runner else None
        libraries = partial(self.noted, USED_LIBRARY)
        evidence = Evidence(self._of_history, traced, self._seen_by_steps(), libraries, evaluate)
        if isinstance(question, Reached):
            return self._resumption.reached(question, evidence)
        assert isinstance(question, Starting)
        self._seen_on_loading = set(self.noted("development"))
        return self._resumption.starting(question, evidence)

    def created_roles(self) -> set[str]:
        """Each that a CREATE ROLE named, whether or not it ran."""
        return self._created_roles.union(self.noted("role"))

    def prepare(self) -> None:
        """`extensions` and `before`, as the server's own user."""
        for name in self.plan.settings.extensions:
            self.create_extension(name)
        self.run_hooks("before")

    def run_hooks(self, setting: str) -> None:
        elevated = setting == "before" and self.target.admin != self.target.user
        endpoint = self.target.admin if elevated else self.target.user
        hooks = getattr(self.plan.settings, setting)
        for hook in hooks:
            if _is_sql(hook):
                paths = ordering.find(self.plan.root, [hook], setting)
                self.run_sql(paths, is_dump=False, endpoint=endpoint)
            else:
                progress.update(hook)
                self._aim_runner(endpoint)
                self.ask(CallHook(hook, setting))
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

    @property
    def url(self) -> str:
        return self.target.address.url(self.driver)

    def connect(self) -> AbstractContextManager[Connection]:
        if self._kept_connection:
            return nullcontext(self._kept_connection)
        return connect_to(self.target.user, self.target.database)

    @contextmanager
    def keeping_connection(self) -> Iterator[None]:
        """For many small steps, after each of which the source checks that its work arrived."""
        with self.connect() as self._kept_connection:
            try:
                yield
            finally:
                self._kept_connection = None

    def ask(self, request: Request[A], load: Callable[[], Request[None]] | None = None) -> A:
        if load and not self._loaded:
            self.ask(load())
            self._loaded = True
        runner = self._runner if self._aimed else None
        runner = runner or self._aim_runner(self.target.user)
        self._watchdog.note_progress()
        return runner.ask(request, lambda: self._watchdog.check(runner.last_progress))

    def run_command(self, command: str | list[str]) -> None:
        if status := self.ask(RunCommand(command, str(self.plan.root))):
            assert self._runner
            raise self._runner.fail(f"`command` failed with status {status}", status)

    def _aim_runner(self, endpoint: Endpoint) -> Runner:
        self._runner = self._runner or Runner(self.plan, self.driver)
        self._runner.aim(endpoint.address.at(self.target.database), self.driver, self.target.roles)
        self._aimed = True
        if self._resumption and not self._runner.on_question:
            self._runner.on_question = self._answer
            self.ask(KeepCheckpoints())
        return self._runner

    def run_sql(
        self,
        paths: list[Path],
        is_dump: bool,
        observer: Observer | None = None,
        *,
        endpoint: Endpoint | None = None,
        steps: Sequence[str] = (),
    ) -> None:
        def confine(text: str) -> str:
            self._created_roles.update(statements.roles_created(text))
            roles = self.target.roles
            return statements.confine(text, self.target.database, roles.reused, roles.protected)

        variables = exports.variables(
            self.target.address, "plain", self.plan.settings.env, os.environ
        )
        scripts = Scripts(self.plan.root, confine, {**os.environ, **variables}, is_dump, observer)
        done, stops = 0, []
        if steps and self._resumption:
            files = dict(zip(steps, map(str, paths), strict=False))
            stops = self._answer(Starting(files), in_runner=False)
            done = len(self._resumption.start.steps) if self._resumption.start else 0
            scripts.header.has_built = bool(done)
        for number, path in enumerate(paths[done:], done + 1):
            progress.update(f"{path.name} ({number} of {len(paths)})")
            self._watchdog.note_progress()
            # A connection each, since a file may leave settings behind, as pg_dump's do.
            with (
                connect_to(endpoint or self.target.user, self.target.database) as connection,
                self._watchdog.watching(connection),
            ):
                try:
                    scripts.run(connection, path)
                except SqlError as error:
                    raise self._explain(error.failure, f"{path.name} failed") from None
            self._note_read(path, scripts)
            if number <= len(steps) and steps[number - 1] in stops and scripts.header.is_plain:
                self._answer(Reached(list(steps[done:number])), in_runner=False)
                done = number
        if scripts.absent_roles:
            progress.log.warning(
                "left out the owners and grants for %s, which cannot be had on this server. If "
                "tests need those roles, create them in a `before` file",
                ", ".join(sorted(scripts.absent_roles)),
            )

    def _note_read(self, script: Path, scripts: Scripts) -> None:
        if self._inputs:
            keys = [f"file:{self._inputs.relative(path)}" for path in (script, *scripts.included)]
            read = self._inputs.of_keys([*keys, *(f"variable:{n}" for n in scripts.variables_read)])
            self._manifest |= read
            self._of_history |= read

    def _explain(self, failure: Failure, summary: str) -> BuildError:
        return advice.explain(failure, self.plan, self.target.address.password, summary)


def _is_sql(hook: str) -> bool:
    return not re.search(r":[\w.]+$", hook)
