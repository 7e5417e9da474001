"""Checks of the revisions themselves: one head, and the way back down."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from testdb import progress
from testdb.drift_check.bench import Bench
from testdb.drift_check.compare import Comparison
from testdb.drift_check.findings import DRIFT, Finding
from testdb.drift_check.schema import Schema
from testdb.schema.build import Build
from testdb.schema.failures import BuildError


@dataclass(frozen=True)
class History:
    revisions: dict[str, str] = field(default_factory=dict)  # their files, oldest first
    heads: dict[str, list[str]] = field(default_factory=dict)  # with their branch labels
    folders: list[str] = field(default_factory=list)
    broken: str = ""  # what is wrong with the graph


def check_shape(bench: Bench, history: History) -> Iterator[Finding]:
    if history.broken:
        advice = "Correct `revision` and `down_revision`."
        yield bench.about("history", "", "", f"the history is broken: {history.broken}", advice)
    labels = [tuple(labels) for labels in history.heads.values()]
    # Meant branches each have a label of their own; the trunk may go without.
    forked = [head for head, own in history.heads.items() if labels.count(tuple(own)) > 1]
    if forked:
        yield bench.about(
            "history",
            forked[-1],
            history.revisions[forked[-1]],
            f"the history has {len(forked)} heads: {', '.join(forked)}",
            "Put one revision after the other, or run `alembic merge heads`.",
        )


def round_trip(bench: Bench, history: History, only: list[str] | None) -> list[Finding]:
    """Step each revision up, down and up again."""
    order = sorted(history.revisions, key=lambda name: only is not None and name in only)
    done = len(order) - len(only) if only is not None else 0
    findings: list[Finding] = []
    with progress.step("stepping through the revisions", "stepped through the revisions"):
        while done < len(order):
            # After a bad downgrade the database is spoilt, so the rest start from a new one.
            with bench.build() as build:
                trip = _Trip(bench, build, history, order, done)
                with bench.scratch(build, trip.run) as (_, found):
                    findings += found
                done = trip.done
    return findings


@dataclass
class _Trip:
    bench: Bench
    build: Build
    history: History
    order: list[str]
    start: int
    done: int = 0

    def run(self) -> list[Finding]:
        findings: list[Finding] = []
        self.build.prepare()
        if self.start:
            self.build.migrate("apply", revisions=self.order[: self.start], up=True)
        before = self.bench.read(self.build)
        for done, revision in enumerate(self.order[self.start :], self.start + 1):
            self.done = done
            stage = "fails when it is applied on its own"
            try:
                after = self._step(revision, up=True)
                stage = "cannot be downgraded"
                findings += self._compare(
                    revision, before, self._step(revision, up=False), "downgrade"
                )
                if any(finding.severity == DRIFT for finding in findings):
                    break
                stage = "cannot be upgraded again after its downgrade"
                before = self._step(revision, up=True)
                findings += self._compare(revision, after, before, "second upgrade")
            except BuildError as error:
                if error.failure.sqlstate:  # at the commit, after the revision has returned
                    error.failure = replace(error.failure, revision=revision)
                findings.append(
                    self.bench.blame(error, "roundtrip", stage, "Correct the revision.")
                )
                self.done = len(self.order) if "own" in stage else self.done
                break
        return findings

    def _step(self, revision: str, up: bool) -> Schema:
        self.build.migrate("apply", revisions=[revision], up=up)
        return self.bench.read(self.build)

    def _compare(self, revision: str, should: Schema, got: Schema, step: str) -> Iterator[Finding]:
        should = should.without_tables(self.build.version_tables)
        for found in Comparison("roundtrip").run(should, got):
            if found.attribute:
                what = f"does not put back the {found.attribute} of {found.kind} {found.path}"
            elif found.expected is None:
                what = f"leaves {found.kind} {found.path} behind"
            else:
                what = f"loses {found.kind} {found.path}"
            place = self.bench.about(
                "roundtrip", revision, self.history.revisions[revision], "", ""
            )
            yield replace(
                found,
                message=f"the {step} of {revision} {what}",
                advice="Make downgrade() undo all that upgrade() does." * (found.severity == DRIFT),
                revision=revision,
                file=place.file,
                line=place.line,
            )
