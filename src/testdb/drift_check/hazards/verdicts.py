"""Which of the things that were seen fail the check, and which are notes."""

import re
from pathlib import Path

from testdb import files
from testdb.drift_check.hazards import safe_ways
from testdb.drift_check.hazards.sizes import Sizes
from testdb.drift_check.report.findings import ACCEPTED, DRIFT, NOTE, Check, Finding, Severity
from testdb.drift_check.report.formats import Report
from testdb.drift_check.scratch import ScratchDatabases
from testdb.runner.protocol import Hazard

_OF_SIZE = ("blocks", "rewrites")
_STOPS = {"AccessExclusiveLock": "reads and writes"}
_ACCEPTS = re.compile(r"(?:#|--)\s*testdb:\s*accept\s+(\w+)\W+(?:because\W+)?(?!because\b)\w")
_CHECK_FIRST = "Look for such rows before you deploy."
# What is never more than a note: the hazard that it may be, its wording, and what to do.
_NOTES = {
    "may_fail": ("fails_on_rows", "it {}, and real rows may fail that", _CHECK_FIRST),
    "checks": ("fails_on_rows", "it {}, and real rows may fail that", _CHECK_FIRST),
    "overwrites": ("loses_data", "it {}", "If this is a backfill, add: WHERE the column IS NULL"),
    "time_zone": (
        "rewrites",
        "it {}, and so rewrites the table outside UTC",
        "Begin with: SET LOCAL timezone = 'UTC'",
    ),
    "retry": (
        "blocks",
        "if the build of {} fails, IF NOT EXISTS keeps the invalid index on the next try",
        "Begin with DROP INDEX CONCURRENTLY IF EXISTS, and leave out IF NOT EXISTS.",
    ),
    "no_timeout": (
        "blocks",
        "it waits for a strong lock with no lock_timeout, and other queries wait behind it",
        "Begin with SET lock_timeout = '5s', or set that for the role that migrates.",
    ),
}


class Verdicts:
    def __init__(self, scratch: ScratchDatabases, sizes: Sizes) -> None:
        self._scratch, self._sizes = scratch, sizes
        self._fail_on = scratch.plan.settings.drift.fail_on

    def report(self, hazards: list[Hazard], report: Report) -> None:
        judged = [(hazard, self._severity(hazard)) for hazard in hazards]
        groups: dict[tuple[object, ...], list[Hazard]] = {}
        for hazard, severity in judged:
            worse = (each for each, rank in judged if rank != NOTE or severity == NOTE)
            if not any(_implies(each, hazard) for each in worse):
                # One setting cures every lock without a timeout.
                is_global = hazard.kind == "no_timeout"
                where = () if is_global else (hazard.file, hazard.schema, hazard.table)
                groups.setdefault((severity, hazard.kind, *where), []).append(hazard)
        report.findings.extend(map(self._finding, groups.values()))
        if "loses_data" not in self._fail_on and any(h.kind == "loses_data" for h in hazards):
            report.remarks.append("Data would be lost, but `fail_on` leaves out loses_data.")

    def _severity(self, hazard: Hazard) -> Severity:
        kind = _NOTES[hazard.kind][0] if hazard.kind in _NOTES else hazard.kind
        if _is_accepted(hazard, kind):
            return ACCEPTED
        is_brief = kind in _OF_SIZE and self._sizes.is_small(hazard.schema, hazard.table)
        return NOTE if is_brief or hazard.kind not in self._fail_on else DRIFT

    def _finding(self, group: list[Hazard]) -> Finding:
        """One finding at the first statement, which also names the lines of the others."""
        hazard, root = group[0], self._scratch.plan.root
        severity, lock = self._severity(hazard), ""
        what = _together([each.what for each in group])
        if hazard.lock and hazard.kind in (*_OF_SIZE, "no_timeout"):
            mode = re.sub(r"(?<=.)(?=[A-Z])", " ", hazard.lock.removesuffix("Lock")).upper()
            lock = f"{mode} on {hazard.locked}, which stops its {_STOPS.get(hazard.lock, 'writes')}"
        if hazard.kind in _NOTES:
            kind, wording, advice = _NOTES[hazard.kind]
            tables = ", ".join(dict.fromkeys(each.table for each in group))
            message = f"{tables}: {wording.format(what)}"
        else:
            kind = hazard.kind
            message = f"{kind}: {hazard.table or 'a migration'}: it {what}"
            ways = (safe_ways.advise(each, self._scratch.history) for each in group)
            advice = "\n".join(dict.fromkeys(ways)) if severity != NOTE else ""
            if kind in _OF_SIZE and (size := self._sizes.describe(hazard.schema, hazard.table)):
                message += f" ({size})"
        lines = sorted({each.line for each in group if each.file == hazard.file} - {hazard.line})
        if lines and hazard.kind != "no_timeout":
            message += f", also at line {', '.join(map(str, lines))}"
        return Finding(
            check=Check.HAZARDS,
            severity=severity,
            kind="table",
            name=hazard.table,
            message=message,
            schema=hazard.schema,
            table=hazard.table,
            advice=advice,
            revision=hazard.revision,
            file=files.relative(hazard.file, root),
            line=hazard.line,
            hazard=kind,
            statement=hazard.statement.strip(),
            lock=lock,
        )


def _together(whats: list[str]) -> str:
    """Those that differ only in their last word are said once."""
    if "reads the whole table" in whats:
        return "reads the whole table"
    endings: dict[str, list[str]] = {}
    for start, _, last in (what.rpartition(" ") for what in dict.fromkeys(whats)):
        endings.setdefault(start, []).append(last)
    return ", and ".join(f"{start} {', '.join(lasts)}".strip() for start, lasts in endings.items())


def _implies(one: Hazard, other: Hazard) -> bool:
    """Whether `other` only follows from `one`."""
    if (one.schema, one.table) != (other.schema, other.table):
        return False
    if other.kind == "breaks_running_code" and other.what.startswith("takes away"):
        is_dropped = one.kind == "loses_data" and one.what.startswith("drops")
        return is_dropped and one.columns == other.columns
    if (one.file, one.line) != (other.file, other.line):
        return False
    if other.kind in ("blocks", "time_zone"):
        return one.kind in ("rewrites", "fails_on_rows")
    if other.kind == "may_fail":
        return one.kind == "fails_on_rows"
    return other.kind == "checks" and one.kind in ("may_fail", "fails_on_rows")


def _is_accepted(hazard: Hazard, kind: str) -> bool:
    """By a comment with a reason, on the statement's first line or just above it."""
    lines = files.read_text(Path(hazard.file), errors="replace").splitlines() if hazard.line else []
    *above, own = lines[: hazard.line] or [""]
    while above and above[-1].lstrip().startswith(("#", "--")):
        own += f"\n{above.pop()}"
    return any(kind in _ACCEPTS.findall(line) for line in own.splitlines())
