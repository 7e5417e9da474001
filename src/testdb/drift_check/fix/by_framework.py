"""Has a framework that keeps track of its models write the missing steps, and tries them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from testdb import files
from testdb.builder.build import Build
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.fix import leftovers
from testdb.drift_check.hazards.sizes import Sizes
from testdb.drift_check.history.from_empty import Outcome
from testdb.drift_check.report.findings import Finding
from testdb.drift_check.scratch import ScratchDatabases
from testdb.progress import log, step

Try = Callable[[list[str], DatabaseInfo], list[Finding]]  # gives what goes wrong with these steps


def repair(
    scratch: ScratchDatabases,
    found: Outcome,
    wanted: list[Finding],
    base: DatabaseInfo,
    sizes: Sizes,
    attempt: Try,
) -> list[str]:
    """Returns what to tell the user."""
    assert found.schema
    large = [name for _, name in leftovers.large_tables(found.schema, sizes)]
    changes = [[finding.table, finding.attribute] for finding in wanted]
    own = (p for p in found.history.revisions.values() if not scratch.history.is_installed(p))
    # Some projects' commands keep a record beside the steps, which must be put back as well.
    beside = (path for folder in {Path(p).parent for p in own} for path in folder.glob("*.txt"))
    records = {path: path.read_bytes() for path in beside}

    def write(build: Build) -> dict[str, str]:
        return scratch.plan.source.models.write_unmigrated(build, changes, large)

    with step("writing the migrations", "drafted the migrations"):
        written = scratch.on_top_of(base, write)
    is_kept = False
    try:
        if not written:
            return ["No migration was written, since the project's own command wrote none."]
        if failures := attempt(list(written), base):
            cause = (failures[0].actual or failures[0].message).splitlines()[0]
            return [f"No migration was written, since what was drafted does not work: {cause}"]
        hint = partial(_if_renamed, wanted)
        warnings = leftovers.point_out(scratch, (written, base, sizes), True, hint)
        is_kept = True
    finally:
        if not is_kept:
            _take_back(list(written.values()), records)
    names = ", ".join(files.relative(path, scratch.plan.root) for path in written.values())
    log.info("wrote %s", names)
    checks = [f"Check it: {text}" for text in warnings]
    return [f"Wrote {names}, and stepped it up, down and up.", *checks]


def _take_back(paths: list[str], records: dict[Path, bytes]) -> None:
    for path in paths:
        Path(path).unlink(missing_ok=True)
    for record, content in records.items():
        if record.read_bytes() != content:
            record.write_bytes(content)


def _if_renamed(wanted: list[Finding], hazard: Finding) -> str:
    if "drops the column" in hazard.message:
        added = [f.name for f in wanted if f.table == hazard.table and "Add field" in f.attribute]
    else:
        is_dropped = "drops the table" in hazard.message
        added = [f.name for f in wanted if is_dropped and "Create model" in f.attribute]
    return f" If it was renamed to {' or '.join(added)}, rename it instead." if added else ""
