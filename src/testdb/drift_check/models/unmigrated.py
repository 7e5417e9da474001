"""Findings from a source that compares its models by itself, as Django's autodetector does."""

import os
from collections.abc import Iterator

from testdb.drift_check.report.findings import DRIFT, NOTE, Check, Finding
from testdb.drift_check.scratch import ScratchDatabases
from testdb.runner.protocol import ModelChange


def findings(scratch: ScratchDatabases, changes: list[ModelChange]) -> Iterator[Finding]:
    """An installed app's migrations are not the project's to write, so those are only notes."""
    for change in changes:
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
