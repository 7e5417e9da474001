"""Rehearses what was written, and points out the hazards for which there was no safe form."""

from collections.abc import Callable
from pathlib import Path

from testdb.databases.project import DatabaseInfo
from testdb.drift_check.hazards.rehearsal import Rehearsal
from testdb.drift_check.hazards.sizes import Sizes
from testdb.drift_check.report.findings import Finding
from testdb.drift_check.report.formats import Report
from testdb.drift_check.schema.items import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.progress import printable


def large_tables(schema: Schema, sizes: Sizes) -> list[tuple[str, str]]:
    """Without the partitioned ones, for which PostgreSQL lacks most of the safe forms."""
    tables = (i for i in schema.items if i.kind == "table" and "partitioning" not in i.attributes)
    return [(i.schema, i.name) for i in tables if not sizes.is_small(i.schema, i.name)]


def point_out(
    scratch: ScratchDatabases,
    rehearsal: tuple[dict[str, str], DatabaseInfo, Sizes],
    with_trials: bool,
    more: Callable[[Finding], str | None],
) -> list[str]:
    """Returns what it wrote into the files. `more` adds to a finding, or leaves it out by None."""
    report = Report([])
    Rehearsal(scratch, *rehearsal).run(report, with_trials)
    warnings: list[tuple[Path, int, str]] = []
    for finding in report.drift:
        if (addition := more(finding)) is not None:
            what = finding.message.partition(", also at line")[0]
            text = f"no single safe step does this. {what}.{addition}"
            warnings.append((scratch.plan.root / finding.file, finding.line, printable(text)))
    written = {Path(path).resolve() for path in rehearsal[0].values()}
    for path, line, text in sorted(warnings, reverse=True):
        if line and path.resolve() in written:
            lines = path.read_bytes().splitlines(keepends=True)
            own = lines[line - 1]
            indent, ending = own[: len(own) - len(own.lstrip())], own[len(own.rstrip(b"\r\n")) :]
            lines.insert(line - 1, indent + f"# WARNING: {text}".encode() + (ending or b"\n"))
            path.write_bytes(b"".join(lines))
    return [text for _, _, text in warnings]
