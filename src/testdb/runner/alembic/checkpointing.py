"""Upgrades to the heads in several runs of env.py, so that testdb can copy the database between."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import sqlalchemy as sa

from ...guard import engines
from ..checkpoints.recording import Recorder
from ..protocol import Migrated, Starting

# What env.py configures for autogenerate alone, and what differs in each run.
_OF_NO_ACCOUNT = (
    *("fn", "script", "destination_rev", "template_args", "process_revision_directives"),
    *("include_name", "include_object", "include_schemas", "compare_type", "render_item"),
    *("compare_server_default", "autogenerate_plugins"),
)


def upgrade(environment: Any, recorder: Recorder) -> list[Migrated]:
    pending: list[Any] = []
    stopped: list[bool] = []  # for each time that one run of env.py has migrated

    def steps(heads: Any) -> Iterator[Any]:
        script, connection = environment.script, environment.migration.connection
        query = partial(_query, connection)
        everything = script._upgrade_revs("heads", ())
        lacking = {step.revision.revision for step in script._upgrade_revs("heads", heads)}
        pending[:] = [step for step in everything if step.revision.revision in lacking]
        if stopped:
            recorder.obstacle = "env.py runs the migrations more than once"
        if not recorder.has_begun:
            files = {step.revision.revision: step.revision.path for step in everything}
            environment.counted = [step.revision.revision for step in pending]
            lookups = {"options": lambda _: _options(environment, connection)}
            ledger = environment.migration.version_table
            recorder.begin(Starting(files, runs_again=True), ledger, query, lookups)
        stopped.append(False)
        while pending and not stopped[-1]:
            step = pending.pop(0)
            with recorder.step(step.revision.revision, step.revision.path, "upgrade"):
                yield step
            stopped[-1] = recorder.stops_after(step.revision.revision, query)

    while True:
        outcomes: list[Migrated] = environment.run(steps, destination_rev="heads")
        engines.forget_connections()
        if stopped == [True]:
            recorder.checkpoint()
        if stopped != [True] or not pending:
            recorder.end()
            return outcomes
        stopped.clear()


def _query(connection: Any, text: str) -> list[Any]:
    """On the driver's own cursor, where it begins no transaction that env.py does not know of."""
    cursor = connection.connection.cursor()
    cursor.execute(text)
    rows = list(cursor.fetchall())
    cursor.close()
    if not connection.in_transaction():
        connection.connection.rollback()
    return rows


def _options(environment: Any, connection: Any) -> list[Any]:
    """All of env.py that a revision gets to see. Of the models, that is their conventions."""
    given = {k: v for k, v in environment.migration.opts.items() if k not in _OF_NO_ACCOUNT}
    target = given.pop("target_metadata", None)
    metadatas = target if isinstance(target, (list, tuple)) else [target]
    conventions = [
        (dict(m.naming_convention), m.schema) for m in metadatas if isinstance(m, sa.MetaData)
    ]
    config, dialect = environment.config, connection.dialect
    written = config.file_config.items(config.config_ini_section, raw=True)
    shape = type(dialect), dialect.max_identifier_length, dict(connection.get_execution_options())
    return [given, conventions, shape, sorted(written), dict(config.attributes), config.cmd_opts.x]
