"""Tries the steps that were written, and points out the hazards that are left in them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from testdb import files
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.hazards.rehearsal import Rehearsal
from testdb.drift_check.hazards.sizes import Sizes
from testdb.drift_check.history import from_empty
from testdb.drift_check.history.from_empty import Outcome, Scope
from testdb.drift_check.history.round_trip import RoundTrip
from testdb.drift_check.report.findings import Finding
from testdb.drift_check.report.formats import Report
from testdb.drift_check.schema.items import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.progress import log, printable

Written = dict[str, str]  # each new step, with its file


@dataclass(frozen=True)
class Proof:
    scratch: ScratchDatabases
    base: DatabaseInfo  # the database before the new steps
    sizes: Sizes
    new_drift: Callable[[Outcome], list[Finding]]  # what was not there before them

    def large_tables(self, schema: Schema) -> list[tuple[str, str]]:
        """Without the partitioned ones, for which PostgreSQL lacks most of the safe forms."""
        tables = [item for item in schema.items if item.kind == "table"]
        plain = ((t.schema, t.name) for t in tables if "partitioning" not in t.attributes)
        return [table for table in plain if not self.sizes.is_small(*table)]

    def failures(self, written: Written) -> list[Finding]:
        """Errors, new differences, and a downgrade that is not exact."""
        found = from_empty.run(self.scratch, Scope())
        if worse := self.new_drift(found):
            return worse
        report = Report([])
        RoundTrip(self.scratch, found.history, list(written)).run(report, self.base)
        # No downgrade can make an index invalid again, and none should.
        return [f for f in report.drift if f.attribute != "validity"]

    def hazards(self, written: Written, with_trials: bool) -> list[Finding]:
        report = Report([])
        Rehearsal(self.scratch, written, self.base, self.sizes).run(report, with_trials)
        return report.drift

    def point_out(self, written: Written, hints: dict[Finding, str]) -> list[str]:
        """Write a warning above each hazard's line, with its hint appended. Returns the texts."""
        warnings: list[tuple[Path, int, str]] = []
        for hazard, hint in hints.items():
            what = hazard.message.partition(", also at line")[0]
            text = printable(f"no single safe step does this. {what}.{hint}")
            warnings.append((self.scratch.plan.root / hazard.file, hazard.line, text))
        paths = {Path(path).resolve() for path in written.values()}
        for path, line, text in sorted(warnings, reverse=True):
            if line and path.resolve() in paths:
                _insert_above(path, line, f"# WARNING: {text}")
        return [text for _, _, text in warnings]

    def announce(self, written: Written, warnings: list[str]) -> list[str]:
        """What to tell the user, once the steps are kept."""
        names = ", ".join(files.relative(path, self.scratch.plan.root) for path in written.values())
        log.info("wrote %s", names)
        checks = [f"Check it: {text}" for text in warnings]
        return [f"Wrote {names}, and stepped it up, down and up.", *checks]


def cause_of(failures: list[Finding]) -> str:
    return (failures[0].actual or failures[0].message).splitlines()[0]


def _insert_above(path: Path, line: int, text: str) -> None:
    """With that line's indentation and line ending."""
    lines = path.read_bytes().splitlines(keepends=True)
    below = lines[line - 1]
    indent, ending = below[: len(below) - len(below.lstrip())], below[len(below.rstrip(b"\r\n")) :]
    lines.insert(line - 1, indent + text.encode() + (ending or b"\n"))
    path.write_bytes(b"".join(lines))
