"""Finds the drift that `--fix` should end, and has the steps for it written."""

from collections.abc import Callable

from testdb.drift_check.fix import by_framework
from testdb.drift_check.fix.by_catalogs import RevisionWriter
from testdb.drift_check.fix.proof import Proof
from testdb.drift_check.hazards.sizes import Sizes
from testdb.drift_check.history import from_empty
from testdb.drift_check.history.from_empty import Outcome, Scope
from testdb.drift_check.report.findings import DRIFT, Finding
from testdb.drift_check.report.formats import Report
from testdb.drift_check.scratch import ScratchDatabases


def run(scratch: ScratchDatabases, judge: Callable[[Report], Report], sizes: Sizes) -> list[str]:
    """Returns what to tell the user. `judge` marks what is ignored or accepted."""

    def drift_in(outcome: Outcome) -> list[Finding]:
        return [f for f in judge(Report(outcome.findings)).findings if f.severity == DRIFT]

    def new_drift(outcome: Outcome) -> list[Finding]:
        known = {(finding.id, finding.attribute) for finding in drift}
        return [f for f in drift_in(outcome) if (f.id, f.attribute) not in known]

    found = from_empty.run(scratch, Scope(), afresh=True)
    drift, compared = drift_in(found), found.compared
    if not drift:
        return []
    is_comparable = compared and compared.sides and len(found.history.heads) <= 1
    if not (compared and found.schema and (is_comparable or compared.unmigrated is not None)):
        return ["No revision was written: that needs one head, and both sides built."]
    unmigrated = [finding for finding in compared.unmigrated or [] if finding in drift]
    if compared.unmigrated is not None and not unmigrated:
        return ["No migration was written: what raw SQL has changed is left to you."]
    with (
        scratch.build() as build,
        scratch.database(build, lambda: scratch.migrate(build)) as (base, _),
    ):
        proof = Proof(scratch, base, sizes, new_drift)
        if unmigrated:
            return by_framework.repair(proof, found, unmigrated)
        return RevisionWriter(proof, compared).repair(build, drift)
