"""The shape of the history: it is whole, and has one head."""

from collections.abc import Iterator

from testdb.drift_check.report.findings import Check, Finding
from testdb.drift_check.scratch import ScratchDatabases
from testdb.runner.protocol import History


def check_shape(scratch: ScratchDatabases, history: History) -> Iterator[Finding]:
    if history.broken:
        advice = "Correct `revision` and `down_revision`."
        yield scratch.about(
            Check.HISTORY, "", "", f"the history is broken: {history.broken}", advice
        )
    labels = [tuple(labels) for labels in history.heads.values()]
    # Meant branches each have a label of their own; the trunk may go without.
    forked = [head for head, own in history.heads.items() if labels.count(tuple(own)) > 1]
    if forked:
        yield scratch.about(
            Check.HISTORY,
            forked[-1],
            history.revisions[forked[-1]],
            f"the history has {len(forked)} heads: {', '.join(forked)}",
            "Put one revision after the other, or run `alembic merge heads`.",
        )
