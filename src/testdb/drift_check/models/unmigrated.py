"""Findings from a source that compares its models by itself, as Django's autodetector does."""

import os
from collections.abc import Iterator

from testdb.drift_check.report.findings import DRIFT, NOTE, Check, Finding
from testdb.drift_check.scratch import ScratchDatabases
from testdb.runner.protocol import ModelChanges


def conflicts(scratch: ScratchDatabases, found: ModelChanges) -> Iterator[Finding]:
    for app, paths in found.conflicts.items():
        names = sorted(os.path.basename(path).removesuffix(".py") for path in paths)
        message = f"{app} has conflicting migrations: {', '.join(names)}"
        advice = "Put one after the other, or run `manage.py makemigrations --merge`."
        yield scratch.about(Check.HISTORY, f"{app}.{names[-1]}", max(paths), message, advice)


def unmigrated(scratch: ScratchDatabases, found: ModelChanges) -> Iterator[Finding]:
    """An installed app's migrations are not the project's to write, so those are only notes."""
    for change in found.changes:
        file = os.path.relpath(change.file, scratch.plan.root) if change.file else ""
        yield Finding(
            check=Check.MODELS,
            severity=NOTE if change.in_library else DRIFT,
            kind=change.kind,
            name=change.name,
            message=f"{change.kind} {change.name} has no migration for: {change.description}",
            schema="public",
            table=change.table,
            attribute=change.description,  # so that accepting one change does not accept the next
            advice="" if change.in_library else f"Run `manage.py makemigrations {change.app}`.",
            file=file.replace(os.sep, "/"),
            line=change.line,
        )
