"""Writes the revision, tries it, and writes it again without whatever failed."""

import re
from collections.abc import Callable
from pathlib import Path

from testdb import files
from testdb.builder.build import Build
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.fix import conversions, survival
from testdb.drift_check.fix.conversions import Conversion, Types
from testdb.drift_check.fix.objects import labels_of
from testdb.drift_check.fix.phases import finish
from testdb.drift_check.fix.steps import Change
from testdb.drift_check.history import from_empty
from testdb.drift_check.history.from_empty import Outcome, Scope
from testdb.drift_check.history.round_trip import RoundTrip
from testdb.drift_check.report.findings import DRIFT, Check, Finding
from testdb.drift_check.report.formats import Report
from testdb.drift_check.schema.items import Item
from testdb.drift_check.scratch import ScratchDatabases
from testdb.progress import log, printable, step
from testdb.runner import protocol
from testdb.servers.connecting import connect_to

_MOST_TRIES = 6
_HOLDS_DATA = ("table", "column")
Subject = tuple[Item | None, Item | None]  # on the models' side, and on the migrations'


class Repair:
    def __init__(self, scratch: ScratchDatabases, judge: Callable[[Report], Report]) -> None:
        """`judge` marks what is ignored or accepted."""
        self._scratch, self._judge = scratch, judge
        self._conversions: dict[Types, Conversion] = {}

    def run(self) -> list[str]:
        """Returns what to tell the user."""
        found = from_empty.run(self._scratch, Scope(), afresh=True)
        drift, compared = self._drift(found), found.compared
        if not drift:
            return []
        if not compared or not compared.sides or len(found.history.heads) > 1:
            return ["No revision was written: that needs one head, and both sides built."]
        subjects = {(f.id, f.attribute): subject for f, subject in compared.subjects.items()}
        wanted = {f: subjects[key] for f in drift if (key := (f.id, f.attribute)) in subjects}
        self._models, self._migrations = compared.sides
        if not (pairs := {types for _, types in _retyped(wanted).values()}):
            return self._repair(wanted, set(drift), None)
        scratch = self._scratch

        def migrate() -> None:
            build.prepare()
            scratch.plan.source.build(build)

        with scratch.build() as build, scratch.database(build, migrate) as (base, _):
            with connect_to(build.target.admin, base.name) as connection:
                self._conversions = conversions.study(connection, pairs, self._models)
            return self._repair(wanted, set(drift), base)

    def _repair(
        self, wanted: dict[Finding, Subject], drift: set[Finding], base: DatabaseInfo | None
    ) -> list[str]:
        """`base` is the database before the revision, if that changes a column's type."""
        change = Change(self._migrations, self._models, self._conversions)
        wanted = {f: s for f, s in wanted.items() if any(change.steps(s[1], s[0], f.attribute))}
        remarks: list[str] = []
        for _ in range(_MOST_TRIES):
            if not wanted:
                break
            warnings = _warnings(wanted, self._conversions)
            revision, path = self._write(wanted, warnings)
            try:
                failures = self._try(revision, drift)
                losses = self._losses(base, revision, wanted) if base and not failures else {}
            except BaseException:
                path.unlink()
                raise
            if losses.keys() - warnings.keys():
                path.unlink()
                warnings = losses | warnings
                _, path = self._write(wanted, warnings)
            if not failures:
                name = files.relative(path, self._scratch.plan.root)
                log.info("wrote %s", name)
                checks = [f"Check it: {text}" for text in warnings.values()]
                return [f"Wrote {name}, and stepped it up, down and up.", *checks, *remarks]
            culprits = _culprits(failures, path, list(wanted))
            path.unlink()
            cause = (failures[0].actual or failures[0].message).splitlines()[0]
            remarks += dict.fromkeys(f"Could not repair {each.id}: {cause}" for each in culprits)
            wanted = {finding: s for finding, s in wanted.items() if finding not in culprits}
        return ["No revision was written, since none of this could be repaired.", *remarks]

    def _drift(self, found: Outcome) -> list[Finding]:
        return [f for f in self._judge(Report(found.findings)).findings if f.severity == DRIFT]

    def _losses(
        self, base: DatabaseInfo, revision: str, wanted: dict[Finding, Subject]
    ) -> dict[str, str]:
        """Warnings by label, from running the revision on filled tables."""
        retyped = _retyped(wanted)
        columns = [(column, self._conversions[types]) for column, types in retyped.values()]
        losses = survival.losses(self._scratch, base, revision, columns)
        return {
            label: _changing(label, types, loss)
            for (label, (_, types)), loss in zip(retyped.items(), losses, strict=True)
            if loss
        }

    def _write(self, wanted: dict[Finding, Subject], warnings: dict[str, str]) -> tuple[str, Path]:
        up = Change(self._migrations, self._models, self._conversions)
        down = Change(self._models, self._migrations, self._conversions)
        upgrade = _body(up, {f: s[::-1] for f, s in wanted.items()}, warnings)
        downgrade = _body(down, wanted, {})
        uses_dialect = "postgresql." in upgrade + downgrade
        imports = ["from sqlalchemy.dialects import postgresql"] if uses_dialect else []
        tables = list(dict.fromkeys(finding.table or finding.name for finding in wanted))
        message = f"match the models for {', '.join(tables[:3])}{' and more' if tables[3:] else ''}"
        request = protocol.WriteRevision(
            re.sub(r"[^\w ,]", "", message), upgrade, downgrade, imports
        )

        def work(build: Build) -> tuple[str, Path]:
            build.prepare()
            return self._scratch.plan.source.models.write_step(build, request)

        with step("writing a revision", "drafted a revision"):
            return self._scratch.in_empty(work)

    def _try(self, revision: str, before: set[Finding]) -> list[Finding]:
        """What goes wrong with it: failures, new differences, and a downgrade that is not exact."""
        found = from_empty.run(self._scratch, Scope())
        known = {(finding.id, finding.attribute) for finding in before}
        if worse := [f for f in self._drift(found) if (f.id, f.attribute) not in known]:
            return worse
        trip = RoundTrip(self._scratch, found.history, [revision])
        trip.run()
        # No downgrade can make an index invalid again, and none should.
        return [f for f in trip.findings if f.severity == DRIFT and f.attribute != "validity"]


def _label(finding: Finding) -> str:
    return printable(f"{finding.kind} {finding.path}")


def _body(change: Change, subjects: dict[Finding, Subject], warnings: dict[str, str]) -> str:
    """Each step stands under a comment, by which a failure is traced back to its finding."""
    steps = [
        (phase, code, _label(finding))
        for finding, (before, after) in subjects.items()
        for phase, code in change.steps(before, after, finding.attribute)
    ]
    lines, previous = [], ""
    for code, label in finish(steps):
        if label != previous:
            lines.append(f"# {label}")
            if label in warnings:
                lines.append(f"# WARNING: {warnings[label]}")
        lines.append(code)
        previous = label
    return "\n    ".join(lines)


def _retyped(wanted: dict[Finding, Subject]) -> dict[str, tuple[Item, Types]]:
    """The columns that get another type, by their labels."""
    found = {}
    for finding, (new, old) in wanted.items():
        if old and new and old.kind == "column" and finding.attribute in ("type", "collation"):
            found[_label(finding)] = old, (old.attributes["type"], new.attributes["type"])
    return {label: (column, (a, b)) for label, (column, (a, b)) in found.items() if a != b}


def _changing(label: str, types: Types, loss: str) -> str:
    return printable(f"changing {label} from {types[0]} to {types[1]} {loss}.")


def _warnings(wanted: dict[Finding, Subject], known: dict[Types, Conversion]) -> dict[str, str]:
    found = {
        label: _changing(label, types, known[types].loss)
        for label, (_, types) in _retyped(wanted).items()
        if known[types].loss
    }
    for finding, (new, old) in wanted.items():
        label = _label(finding)
        if old and not new and old.kind in _HOLDS_DATA:
            found[label] = f"dropping {label} loses its data."
            beside = (n for n, o in wanted.values() if n and not o and n.kind == old.kind)
            added = [n.name for n in beside if n.kind == "table" or n.table == old.table]
            if added:
                found[label] += f" If it was renamed to {' or '.join(added)}, rename it instead."
        elif old and not new and (old.kind == "constraint" or old.definition.startswith("UNIQUE")):
            found[label] = f"without {label}, its rule is no longer enforced."
        elif new and finding.attribute == "generated" and "generated" in new.attributes:
            found[label] = f"computing {label} anew loses its data."
        elif old and finding.kind == "enum" and new:
            gone = ", ".join(sorted(set(labels_of(old)) - set(labels_of(new))))
            if gone:
                found[label] = f"{label} loses {gone}, so rows with that must change first."
    return {label: printable(text) for label, text in found.items()}


def _culprits(failures: list[Finding], path: Path, wanted: list[Finding]) -> list[Finding]:
    """By the comment above the line that failed, or by what is wrong afterwards. Or else all."""
    labels = {f"# {_label(finding)}" for finding in wanted}
    lines = [line.strip() for line in path.read_text(errors="replace").splitlines()]
    blamed = set()
    for failure in failures:
        if failure.kind == "revision" and failure.check in (Check.HISTORY, Check.ROUNDTRIP):
            blamed |= set([line for line in lines[: failure.line] if line in labels][-1:])
        else:
            related = (f for f in wanted if f.path == failure.path or f.table == failure.table)
            blamed |= {f"# {_label(finding)}" for finding in related}
    return [finding for finding in wanted if f"# {_label(finding)}" in blamed] or wanted
