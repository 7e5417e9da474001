"""Runs the project's own env.py, as the `alembic` command would."""

from __future__ import annotations

import argparse
import functools
import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.runtime.environment import EnvironmentContext
from alembic.runtime.migration import MigrationStep
from alembic.script import ScriptDirectory
from sqlalchemy import text

from ...guard import engines, policy
from ...guard.patching import patch
from .. import context, protocol
from ..channel import tell
from ..checkpoints import recording
from ..messages import handles
from ..protocol import History, Migrated, Progress
from ..sqlalchemy import describing
from . import advanced_alchemy, app_context, checkpointing, flask_app, several


class Environment:
    """An Alembic environment, and what its env.py passed to `context.configure`."""

    def __init__(self, config: Config, written_url: str) -> None:
        self.config, self.written_url = config, written_url  # before testdb replaced it
        self.script: Any = ScriptDirectory.from_config(config)
        self.app = app_context.AppContext(config)
        self.options: list[dict[str, Any]] = []
        self.search_path = self.running = ""
        self.counted: list[str] = []  # the revisions whose progress is shown
        self.schema_map: dict[str | None, str | None] = {}

    def run(self, plan: Callable[[Any], Iterable[Any]], **options: Any) -> list[Migrated]:
        """Apply the steps that `plan` gives for the current heads. Returns what to expect."""
        outcomes: list[Migrated] = []
        self.options, self.running = [], ""

        def steps(heads: Any, migration: Any) -> Iterator[Any]:
            is_own = self._check_database(migration.connection)
            if is_own:
                self.migration = migration
            else:
                self.options.pop()
            planned = plan(heads)
            if isinstance(planned, list):
                names = [step.revision.revision for step in planned if hasattr(step, "revision")]
                self.counted = names if len(names) > 1 else []
            for step in planned:
                if script := getattr(step, "revision", None):
                    policy.running, self.running = script.revision, script.path
                    self._show_progress(script.revision)
                yield step
            policy.running = None
            heads = list(migration.get_current_heads())
            if is_own:
                outcomes.append(Migrated(migration.version_table, heads))

        def run_migrations(**arguments: Any) -> None:
            if runs.admit(environment.get_context().connection, self.options[-1], arguments):
                EnvironmentContext.run_migrations(environment, **arguments)
            else:
                self.options.pop()

        runs = several.Runs()
        environment: Any = EnvironmentContext(self.config, self.script, fn=steps, **options)
        environment.run_migrations = run_migrations
        environment.configure = functools.partial(self._configure, environment.configure)
        try:
            with environment:
                self.app.run(self.script.run_env)
        except Exception as error:
            error.testdb_file = self.running or None  # type: ignore[attr-defined]
            runs.finish()  # it may have failed for want of the other databases
            raise
        runs.finish()
        if not outcomes:
            raise policy.AdviceError(
                "env.py ran no migrations",
                "It ended without calling context.run_migrations().",
                "If a variable decides that, set it in the `env` table.",
            )
        return outcomes

    def _show_progress(self, revision: str) -> None:
        if revision in self.counted:
            number = self.counted.index(revision) + 1
            tell(Progress(f"revision {revision} ({number} of {len(self.counted)})"))

    def _configure(self, configure: Any, connection: Any = None, *rest: Any, **options: Any) -> Any:
        if connection is not None and connection.dialect.name != "postgresql":
            raise policy.AdviceError(
                f"env.py would migrate a {connection.dialect.name} database, not the test database",
                'Name the variable that it takes its URL from in the `env` table: NAME = "{url}"',
            )
        self.options.append(options)
        return configure(connection, *rest, **options)

    def _check_database(self, connection: Any) -> bool:
        """False for a further database that is migrated along with the one being built."""
        query = "SELECT current_database(), current_setting('search_path')"
        database, search_path = connection.execute(text(query)).fetchone()
        if any(each.database == database and each.is_migrated for each in context.build().further):
            return False
        if database != context.build().database:
            raise policy.refuse(f'to migrate the database "{database}"')
        self.search_path = search_path
        self.schema_map = connection.get_execution_options().get("schema_translate_map") or {}
        if context.build().further:  # so that the guard can tell whose development database it is
            meant = engines.meant_by(connection.engine)[:1]
            is_given = not meant or context.build().is_for_tests(meant[0])
            policy.note("migrated", self.written_url if is_given else str(meant[0]))
        return True


environment: Environment


@handles(protocol.LoadAlembic)
def load(
    ini: str | None,
    toml: str | None,
    scripts: str | None,
    section: str,
    x: list[str],
    flask_apps: list[str] | None,
    alchemy_modules: list[str] | None,
    url: str,
) -> None:
    """Read the project's Alembic config."""
    global environment
    if recording.current:
        describing.install()
    patch("logging.config:fileConfig", lambda _: lambda *_, **__: None)
    options = argparse.Namespace(x=x, cmd=(command.upgrade, [], []), revision="heads")
    options.__dict__.update(autogenerate=False, sql=False, tag=None, quiet=False, raiseerr=True)
    files: dict[str, Any] = {"file_": ini}
    if toml and "toml_file" in inspect.signature(Config).parameters:
        files["toml_file"] = toml
    config = Config(**files, ini_section=section, cmd_opts=options)
    here = os.path.dirname(ini or toml or "")
    config.file_config.set("DEFAULT", "here", here.replace("%", "%%"))  # Alembic forgets to escape
    if scripts:
        config.set_main_option("script_location", scripts.replace("%", "%%"))
    if not config.file_config.has_section(section):
        config.file_config.add_section(section)
    written = config.file_config.get(section, "sqlalchemy.url", raw=True, fallback="")
    query = written.partition("?")[2]  # may set search_path
    url = url.replace("%", "%%")
    if query:
        url += f"&{query}" if "?" in url else f"?{query}"
    config.set_main_option("sqlalchemy.url", url)
    if not ini or config.file_config.has_option(section, "url"):
        config.set_main_option("url", url)
    if flask_apps is not None:
        config = flask_app.enter(flask_apps, config)
    if alchemy_modules is not None:
        advanced_alchemy.extend(config, alchemy_modules)
    environment = Environment(config, written)


@handles(protocol.Upgrade)
def upgrade(revision: str) -> list[Migrated]:
    if recording.current:
        return checkpointing.upgrade(environment, recording.current)
    return environment.run(
        lambda heads: environment.script._upgrade_revs(revision, heads), destination_rev=revision
    )


@handles(protocol.Downgrade)
def downgrade(revision: str) -> list[Migrated]:
    return environment.run(
        lambda heads: environment.script._downgrade_revs(revision, heads), destination_rev=revision
    )


@handles(protocol.Stamp)
def stamp() -> list[Migrated]:
    return environment.run(
        lambda heads: environment.script._stamp_revs("heads", heads), destination_rev="heads"
    )


@handles(protocol.Look)
def look(with_revisions: bool = False) -> list[Migrated]:
    def no_steps(heads: Any) -> list[Any]:
        if with_revisions:
            environment.script.get_heads()
        return []

    return environment.run(no_steps, dont_mutate=True, destination_rev="heads")


@handles(protocol.HasTargetMetadata)
def has_target_metadata() -> bool:
    return any(options.get("target_metadata") for options in environment.options)


@handles(protocol.Apply)
def apply(revisions: list[str], up: bool) -> list[Migrated]:
    return environment.run(_exactly(revisions, up), destination_rev=revisions[-1])


def _exactly(revisions: list[str], up: bool) -> Callable[[Any], list[Any]]:
    script = environment.script
    make = MigrationStep.upgrade_from_script if up else MigrationStep.downgrade_from_script

    def steps(heads: Any) -> list[Any]:  # not before env.py has said where the revisions are
        chosen = [script.get_revision(name) for name in revisions]
        for each in chosen:
            vars(each.module).setdefault("downgrade", _no_downgrade)
        return [make(script.revision_map, each) for each in chosen]

    return steps


def _no_downgrade(**_: Any) -> None:
    """Fails within the revision's step, so that the revision is blamed and not env.py."""
    raise NotImplementedError("it has no downgrade()")


@handles(protocol.ReadHistory)
def history() -> History:
    """The revisions, oldest first, or what is wrong with their graph."""
    script = environment.script
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            revisions = list(script.walk_revisions())[::-1]
        except Exception as error:
            if type(error).__module__.startswith("alembic"):
                return History(broken=str(error))
            if not any("is not present" in str(warning.message) for warning in caught):
                raise
            revisions = []
    for warning in caught:
        if "is not present" in str(warning.message) or "more than once" in str(warning.message):
            return History(broken=str(warning.message))
    folders = getattr(script, "version_locations", None) or [os.path.join(script.dir, "versions")]
    return History(
        revisions={r.revision: os.path.abspath(r.path) for r in revisions},
        heads={r.revision: sorted(r.branch_labels) for r in revisions if r.is_head},
        parents={r.revision: list(r._all_down_revisions) for r in revisions},
        folders=[os.path.abspath(folder) for folder in folders],
    )
