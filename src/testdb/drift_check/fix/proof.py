"""Writes the revision, tries it, and writes it again without whatever failed."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from testdb import files
from testdb.builder.build import Build
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.fix import by_framework, conversions, leftovers, survival
from testdb.drift_check.fix.careful import Careful
from testdb.drift_check.fix.conversions import Conversion, Types
from testdb.drift_check.fix.phases import finish
from testdb.drift_check.fix.steps import Change
from testdb.drift_check.fix.warnings import (
    Subject,
    changing,
    label_of,
    retyped_columns,
    warnings_for,
)
from testdb.drift_check.hazards.sizes import Sizes
from testdb.drift_check.history import from_empty
from testdb.drift_check.history.from_empty import Outcome, Scope
from testdb.drift_check.history.round_trip import RoundTrip
from testdb.drift_check.report.findings import DRIFT, Check, Finding
from testdb.drift_check.report.formats import Report
from testdb.drift_check.scratch import ScratchDatabases
from testdb.progress import log, step
from testdb.runner import protocol

_MOST_TRIES = 6
_VOLATILE = "SELECT proname FROM pg_proc WHERE provolatile = 'v'"


class Repair:
    def __init__(
        self, scratch: ScratchDatabases, judge: Callable[[Report], Report], sizes: Sizes
    ) -> None:
        """`judge` marks what is ignored or accepted."""
        self._scratch, self._judge, self._sizes = scratch, judge, sizes
        self._conversions: dict[Types, Conversion] = {}

    def run(self) -> list[str]:
        """Returns what to tell the user."""
        scratch = self._scratch
        found = from_empty.run(scratch, Scope(), afresh=True)
        drift, compared = self._drift(found), found.compared
        if not drift:
            return []
        self._known = {(finding.id, finding.attribute) for finding in drift}
        is_comparable = compared and compared.sides and len(found.history.heads) <= 1
        if not (compared and found.schema and (is_comparable or compared.unmigrated is not None)):
            return ["No revision was written: that needs one head, and both sides built."]
        unmigrated = [finding for finding in compared.unmigrated or [] if finding in drift]
        if compared.unmigrated is not None and not unmigrated:
            return ["No migration was written: what raw SQL has changed is left to you."]

        def migrate() -> None:
            build.prepare()
            scratch.plan.source.build(build)

        with scratch.build() as build, scratch.database(build, migrate) as (base, _):
            if unmigrated:
                return by_framework.repair(scratch, found, unmigrated, base, self._sizes, self._try)
            subjects = {(f.id, f.attribute): subject for f, subject in compared.subjects.items()}
            wanted = {f: subjects[key] for f in drift if (key := (f.id, f.attribute)) in subjects}
            remarks = []
            if compared.unbuilt and (extra := [f for f in wanted if not wanted[f][0]]):
                wanted = {f: subject for f, subject in wanted.items() if f not in extra}
                remarks.append(
                    f"Did not drop {', '.join(f.id for f in extra)}, which the models may create "
                    f"along with {', '.join(sorted(compared.unbuilt))}."
                )
            self._models, self._migrations = compared.sides
            with scratch.connect(build) as connection:
                if pairs := {types for _, types in retyped_columns(wanted).values()}:
                    self._conversions = conversions.study(connection, pairs, self._models)
                volatile = {name for (name,) in connection.execute(_VOLATILE)}
            large = leftovers.large_tables(self._migrations, self._sizes)
            self._careful = Careful(large, compared.defaults, volatile)
            return [*self._repair(wanted, base), *remarks]

    def _repair(self, wanted: dict[Finding, Subject], base: DatabaseInfo) -> list[str]:
        """`base` is the database before the revision."""
        change = Change(self._migrations, self._models, self._conversions)
        wanted = {f: s for f, s in wanted.items() if any(change.steps(s[1], s[0], f.attribute))}
        remarks: list[str] = []
        for _ in range(_MOST_TRIES):
            if not wanted:
                break
            warnings = warnings_for(wanted, self._conversions)
            revision, path = self._write(wanted, warnings)
            try:
                if not (failures := self._try([revision], base)):
                    losses = self._losses(base, revision, wanted)
                    if losses.keys() - warnings.keys():
                        path.unlink()
                        warnings = losses | warnings
                        revision, path = self._write(wanted, warnings)
                    texts = [*warnings.values(), *self._hazards(base, revision, path)]
                    name = files.relative(path, self._scratch.plan.root)
                    log.info("wrote %s", name)
                    checks = [f"Check it: {text}" for text in texts]
                    return [f"Wrote {name}, and stepped it up, down and up.", *checks, *remarks]
            except BaseException:
                path.unlink(missing_ok=True)
                raise
            culprits = _culprits(failures, path, list(wanted))
            source = path.read_text(errors="replace").splitlines()[failures[0].line - 1 :]
            path.unlink()
            if self._careful.large and "autocommit_block" in "".join(source[:1]):
                # env.py keeps the transaction to itself, so only the plain forms can run.
                self._careful = replace(self._careful, large=())
                continue
            cause = (failures[0].actual or failures[0].message).splitlines()[0]
            remarks += dict.fromkeys(f"Could not repair {each.id}: {cause}" for each in culprits)
            wanted = {finding: s for finding, s in wanted.items() if finding not in culprits}
        return ["No revision was written, since none of this could be repaired.", *remarks]

    def _hazards(self, base: DatabaseInfo, revision: str, path: Path) -> list[str]:
        """Losses are pointed out already, so only statistics call for other rows."""
        return leftovers.point_out(
            self._scratch,
            ({revision: str(path)}, base, self._sizes),
            with_trials=self._sizes.tables is not None,
            more=lambda finding: None if finding.hazard == "loses_data" else "",
        )

    def _drift(self, found: Outcome) -> list[Finding]:
        return [f for f in self._judge(Report(found.findings)).findings if f.severity == DRIFT]

    def _losses(
        self, base: DatabaseInfo, revision: str, wanted: dict[Finding, Subject]
    ) -> dict[str, str]:
        """Warnings by label, from running the revision on filled tables."""
        if not (retyped := retyped_columns(wanted)):
            return {}
        columns = [(column, self._conversions[types]) for column, types in retyped.values()]
        losses = survival.losses(self._scratch, base, revision, columns)
        return {
            label: changing(label, types, loss)
            for (label, (_, types)), loss in zip(retyped.items(), losses, strict=True)
            if loss
        }

    def _write(self, wanted: dict[Finding, Subject], warnings: dict[str, str]) -> tuple[str, Path]:
        up = Change(self._migrations, self._models, self._conversions, self._careful)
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

    def _try(self, revisions: list[str], base: DatabaseInfo) -> list[Finding]:
        """What goes wrong with it: failures, new differences, and a downgrade that is not exact."""
        found = from_empty.run(self._scratch, Scope())
        if worse := [f for f in self._drift(found) if (f.id, f.attribute) not in self._known]:
            return worse
        trip = RoundTrip(self._scratch, found.history, revisions)
        trip.run(base)
        # No downgrade can make an index invalid again, and none should.
        return [f for f in trip.findings if f.severity == DRIFT and f.attribute != "validity"]


def _body(change: Change, subjects: dict[Finding, Subject], warnings: dict[str, str]) -> str:
    """Each step stands under a comment, by which a failure is traced back to its finding."""
    steps = [
        (phase, code, label_of(finding))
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


def _culprits(failures: list[Finding], path: Path, wanted: list[Finding]) -> list[Finding]:
    """By the comment above the line that failed, or by what is wrong afterwards. Or else all."""
    labels = {f"# {label_of(finding)}" for finding in wanted}
    lines = [line.strip() for line in path.read_text(errors="replace").splitlines()]
    blamed = set()
    for failure in failures:
        if failure.kind == "revision" and failure.check in (Check.HISTORY, Check.ROUNDTRIP):
            blamed |= set([line for line in lines[: failure.line] if line in labels][-1:])
        else:
            related = (f for f in wanted if f.path == failure.path or f.table == failure.table)
            blamed |= {f"# {label_of(finding)}" for finding in related}
    return [finding for finding in wanted if f"# {label_of(finding)}" in blamed] or wanted
