"""Drift that a project has accepted for now, in a file that it commits."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from testdb import files
from testdb.drift_check.report.findings import ACCEPTED, Check, Finding
from testdb.drift_check.report.formats import Report
from testdb.errors import SettingsError

_FORMAT, _VERSION = "testdb-drift-baseline", 1
_NEVER = (Check.HISTORY, Check.HAZARDS)  # a hazard is accepted in its revision, with a reason
_FIELDS = ("check", "id", "revision", "attribute", "expected", "actual")


def _entry(finding: Finding) -> dict[str, Any]:
    """With both sides, so that accepted drift which changes again counts as new."""
    return {name: value for name in _FIELDS if (value := getattr(finding, name))}


def load(path: Path) -> list[dict[str, Any]]:
    if not path.exists():
        return []
    entries = files.read_versioned(path, _FORMAT, _VERSION).get("accepted")
    if not isinstance(entries, list) or not all(isinstance(e, dict) and "id" in e for e in entries):
        raise SettingsError(
            f"{path} is damaged", "Restore it, or remove it and use --accept again."
        )
    return entries


def accept(path: Path, report: Report, checks: set[Check]) -> None:
    """Entries stay unless their check ran in full. A history that cannot run is never accepted."""
    entries = [entry for entry in load(path) if entry.get("check") not in checks]
    found = [_entry(finding) for finding in report.drift if finding.check not in _NEVER]
    entries += [entry for entry in found if entry not in entries]
    entries.sort(key=lambda entry: [str(entry.get(name, "")) for name in _FIELDS])
    files.write_versioned(path, _FORMAT, _VERSION, {"accepted": entries})


def apply(path: Path, report: Report, checks: set[Check]) -> Report:
    entries, found = load(path), [_entry(finding) for finding in report.findings]
    for index, entry in enumerate(found):
        # In an older file, the entry for a merged revision does not say which edit it accepts.
        earlier = {name: value for name, value in entry.items() if name != "expected"}
        is_merged = entry["check"] == Check.BASE and entry["id"].startswith("revision:")
        if is_merged and earlier in entries:
            found[index] = earlier
    findings = [
        replace(finding, severity=ACCEPTED) if entry in entries else finding
        for finding, entry in zip(report.findings, found, strict=True)
    ]
    outdated = [e["id"] for e in entries if e.get("check") in checks and e not in found]
    remarks = [
        f"{name} in {path.name} no longer applies. `testdb drift --accept` removes it."
        for name in dict.fromkeys(outdated)
    ]
    return replace(report, findings=findings, remarks=report.remarks + remarks)
