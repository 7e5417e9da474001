"""Has a framework that keeps track of its models write the missing steps, and tries them."""

from pathlib import Path

from testdb.builder.build import Build
from testdb.drift_check.fix.proof import Proof, cause_of
from testdb.drift_check.fix.warnings import if_renamed
from testdb.drift_check.history.from_empty import Outcome
from testdb.drift_check.report.findings import Finding
from testdb.progress import step


def repair(proof: Proof, found: Outcome, wanted: list[Finding]) -> list[str]:
    """Returns what to tell the user."""
    assert found.schema
    scratch = proof.scratch
    large = [name for _, name in proof.large_tables(found.schema)]
    changes = [[finding.table, finding.attribute] for finding in wanted]
    own = (p for p in found.history.revisions.values() if not scratch.history.is_installed(p))
    # Some projects' commands keep a record beside the steps, which must be put back as well.
    beside = (path for folder in {Path(p).parent for p in own} for path in folder.glob("*.txt"))
    records = {path: path.read_bytes() for path in beside}

    def write(build: Build) -> dict[str, str]:
        return scratch.plan.source.models.write_unmigrated(build, changes, large)

    with step("writing the migrations", "drafted the migrations"):
        written = scratch.on_top_of(proof.base, write)
    is_kept = False
    try:
        if not written:
            return ["No migration was written, since the project's own command wrote none."]
        if failures := proof.failures(written):
            cause = cause_of(failures)
            return [f"No migration was written, since what was drafted does not work: {cause}"]
        hazards = proof.hazards(written, with_trials=True)
        warnings = proof.point_out(written, {h: if_renamed(_added(wanted, h)) for h in hazards})
        is_kept = True
    finally:
        if not is_kept:
            _take_back(list(written.values()), records)
    return proof.announce(written, warnings)


def _take_back(paths: list[str], records: dict[Path, bytes]) -> None:
    for path in paths:
        Path(path).unlink(missing_ok=True)
    for record, content in records.items():
        if record.read_bytes() != content:
            record.write_bytes(content)


def _added(wanted: list[Finding], hazard: Finding) -> list[str]:
    """The new columns or tables that a dropped one may have been renamed to."""
    if "drops the column" in hazard.message:
        return [f.name for f in wanted if f.table == hazard.table and "Add field" in f.attribute]
    if "drops the table" in hazard.message:
        return [f.name for f in wanted if "Create model" in f.attribute]
    return []
