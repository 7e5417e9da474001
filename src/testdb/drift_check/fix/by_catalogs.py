"""Writes a revision from the differences between two catalogs, and again without what failed."""

import re
from dataclasses import replace
from pathlib import Path

from testdb.builder.build import Build
from testdb.drift_check.fix import conversions, phases, survival
from testdb.drift_check.fix.conversions import Conversion, Types
from testdb.drift_check.fix.proof import Proof, cause_of
from testdb.drift_check.fix.safe_forms import SafeForms
from testdb.drift_check.fix.steps import Change
from testdb.drift_check.fix.warnings import changing, label_of, retyped_columns, warnings_for
from testdb.drift_check.models.comparison import Compared
from testdb.drift_check.report.findings import Check, Finding
from testdb.drift_check.schema.compare import Subject
from testdb.drift_check.schema.items import Item
from testdb.progress import step
from testdb.runner import protocol

_MOST_TRIES = 6
_VOLATILE = "SELECT proname FROM pg_proc WHERE provolatile = 'v'"

Edit = tuple[Finding, Item | None, Item | None]  # with its object before and after


class RevisionWriter:
    def __init__(self, proof: Proof, compared: Compared) -> None:
        self._proof, self._scratch, self._compared = proof, proof.scratch, compared
        self._models, self._migrations = compared.sides
        self._conversions: dict[Types, Conversion] = {}

    def repair(self, build: Build, drift: list[Finding]) -> list[str]:
        """Returns what to tell the user. `build` is aimed at the database before the revision."""
        compared, remarks = self._compared, []
        subjects = {(f.id, f.attribute): subject for f, subject in compared.subjects.items()}
        wanted = {f: subjects[key] for f in drift if (key := (f.id, f.attribute)) in subjects}
        # The DDL listeners of a table that was not built never ran, so the models' side is partial.
        if compared.unbuilt and (extra := [f for f in wanted if not wanted[f].expected]):
            wanted = {f: subject for f, subject in wanted.items() if f not in extra}
            remarks.append(
                f"Did not drop {', '.join(f.id for f in extra)}, which the models may create "
                f"along with {', '.join(sorted(compared.unbuilt))}."
            )
        with self._scratch.connect(build) as connection:
            if pairs := {types for _, types in retyped_columns(wanted).values()}:
                self._conversions = conversions.study(connection, pairs, self._models)
            volatile = {name for (name,) in connection.execute(_VOLATILE)}
        large = self._proof.large_tables(self._migrations)
        self._safe_forms = SafeForms(large, compared.defaults, volatile)
        return [*self._until_it_works(wanted), *remarks]

    def _until_it_works(self, wanted: dict[Finding, Subject]) -> list[str]:
        change = Change(self._migrations, self._models, self._conversions)
        wanted = {
            f: s for f, s in wanted.items() if any(change.steps(s.actual, s.expected, f.attribute))
        }
        remarks: list[str] = []
        for _ in range(_MOST_TRIES):
            if not wanted:
                break
            warnings = warnings_for(wanted, self._conversions)
            revision, path = self._write(wanted, warnings)
            try:
                if not (failures := self._proof.failures({revision: str(path)})):
                    losses = self._losses(revision, wanted)
                    if losses.keys() - warnings.keys():
                        path.unlink()
                        warnings = losses | warnings
                        revision, path = self._write(wanted, warnings)
                    written = {revision: str(path)}
                    texts = [*warnings.values(), *self._hazards(written)]
                    return [*self._proof.announce(written, texts), *remarks]
            except BaseException:
                path.unlink(missing_ok=True)
                raise
            culprits = _culprits(failures, path, list(wanted))
            source = path.read_text(errors="replace").splitlines()[failures[0].line - 1 :]
            path.unlink()
            if self._safe_forms.large and "autocommit_block" in "".join(source[:1]):
                # env.py keeps the transaction to itself, so only the plain forms can run.
                self._safe_forms = replace(self._safe_forms, large=())
                continue
            cause = cause_of(failures)
            remarks += dict.fromkeys(f"Could not repair {each.id}: {cause}" for each in culprits)
            wanted = {finding: s for finding, s in wanted.items() if finding not in culprits}
        return ["No revision was written, since none of this could be repaired.", *remarks]

    def _hazards(self, written: dict[str, str]) -> list[str]:
        """Losses have their warnings already, so trials only add something if sizes are known."""
        hazards = self._proof.hazards(written, with_trials=self._proof.sizes.tables is not None)
        return self._proof.point_out(written, {h: "" for h in hazards if h.hazard != "loses_data"})

    def _losses(self, revision: str, wanted: dict[Finding, Subject]) -> dict[str, str]:
        """Warnings by label, from running the revision on filled tables."""
        if not (retyped := retyped_columns(wanted)):
            return {}
        columns = [(column, self._conversions[types]) for column, types in retyped.values()]
        losses = survival.losses(self._scratch, self._proof.base, revision, columns)
        return {
            label: changing(label, types, loss)
            for (label, (_, types)), loss in zip(retyped.items(), losses, strict=True)
            if loss
        }

    def _write(self, wanted: dict[Finding, Subject], warnings: dict[str, str]) -> tuple[str, Path]:
        up = Change(self._migrations, self._models, self._conversions, self._safe_forms)
        down = Change(self._models, self._migrations, self._conversions)
        upgrade = _body(up, [(f, old, new) for f, (new, old) in wanted.items()], warnings)
        downgrade = _body(down, [(f, new, old) for f, (new, old) in wanted.items()], {})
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


def _body(change: Change, edits: list[Edit], warnings: dict[str, str]) -> str:
    """Each step stands under a comment, by which a failure is traced back to its finding."""
    steps = [
        (phase, code, label_of(finding))
        for finding, before, after in edits
        for phase, code in change.steps(before, after, finding.attribute)
    ]
    lines, previous = [], ""
    for code, label in phases.in_order(steps):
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
