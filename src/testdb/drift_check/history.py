"""Checks of the revisions themselves: one head, and the way back down."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum

from testdb import progress
from testdb.drift_check.compare import Comparison
from testdb.drift_check.findings import DRIFT, Check, Finding
from testdb.drift_check.schema import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.runner.protocol import Apply, History
from testdb.sources.build import Build
from testdb.sources.failures import BuildError


def check_shape(scratch: ScratchDatabases, history: History) -> Iterator[Finding]:
    if history.broken:
        advice = "Correct `revision` and `down_revision`."
        yield scratch.about(
            Check.HISTORY, "", "", f"the history is broken: {history.broken}", advice
        )
    labels = [tuple(labels) for labels in history.heads.values()]
    # Meant branches each have a label of their own; the trunk may go without.
    forked = [head for head, own in history.heads.items() if labels.count(tuple(own)) > 1]
    if forked:
        yield scratch.about(
            Check.HISTORY,
            forked[-1],
            history.revisions[forked[-1]],
            f"the history has {len(forked)} heads: {', '.join(forked)}",
            "Put one revision after the other, or run `alembic merge heads`.",
        )


def round_trip(
    scratch: ScratchDatabases, history: History, only: list[str] | None
) -> list[Finding]:
    """Step each revision up, down and up again."""
    order = sorted(history.revisions, key=lambda name: only is not None and name in only)
    done = len(order) - len(only) if only is not None else 0
    findings: list[Finding] = []
    with progress.step("stepping through the revisions", "stepped through the revisions"):
        while done < len(order):
            # After a bad downgrade the database is spoilt, so the rest start from a new one.
            with scratch.build() as build:
                trip = _Trip(scratch, build, history, order, done)
                with scratch.database(build, trip.run) as (_, found):
                    findings += found
                done = trip.done
    return findings


class Stage(StrEnum):
    """A step of a revision's round trip, and what a failure there means."""

    UPGRADE = "fails when it is applied on its own"
    DOWNGRADE = "cannot be downgraded"
    SECOND_UPGRADE = "cannot be upgraded again after its downgrade"


@dataclass
class _Trip:
    scratch: ScratchDatabases
    build: Build
    history: History
    order: list[str]
    start: int
    done: int = 0

    def run(self) -> list[Finding]:
        findings: list[Finding] = []
        self.build.prepare()
        if self.start:
            self.scratch.migrate(self.build, Apply(self.order[: self.start], up=True))
        before = self.scratch.read(self.build)
        for done, revision in enumerate(self.order[self.start :], self.start + 1):
            self.done = done
            stage = Stage.UPGRADE
            try:
                after = self._step(revision, up=True)
                stage = Stage.DOWNGRADE
                findings += self._compare(
                    revision, before, self._step(revision, up=False), "downgrade"
                )
                if any(finding.severity == DRIFT for finding in findings):
                    break
                stage = Stage.SECOND_UPGRADE
                before = self._step(revision, up=True)
                findings += self._compare(revision, after, before, "second upgrade")
            except BuildError as error:
                if error.failure.sqlstate:  # at the commit, after the revision has returned
                    error.failure = replace(error.failure, revision=revision)
                findings.append(
                    self.scratch.blame(error, Check.ROUNDTRIP, stage, "Correct the revision.")
                )
                if stage is Stage.UPGRADE:  # no later revision can be reached
                    self.done = len(self.order)
                break
        return findings

    def _step(self, revision: str, up: bool) -> Schema:
        self.scratch.migrate(self.build, Apply([revision], up))
        return self.scratch.read(self.build)

    def _compare(self, revision: str, should: Schema, got: Schema, step: str) -> Iterator[Finding]:
        should = should.without_tables(self.build.version_tables)
        advice = "Make downgrade() undo all that upgrade() does."
        for found in Comparison(Check.ROUNDTRIP).run(should, got):
            if found.attribute:
                what = f"does not put back the {found.attribute} of {found.kind} {found.path}"
            elif found.expected is None:
                what = f"leaves {found.kind} {found.path} behind"
            else:
                what = f"loses {found.kind} {found.path}"
            place = self.scratch.about(
                Check.ROUNDTRIP, revision, self.history.revisions[revision], "", ""
            )
            yield replace(
                found,
                message=f"the {step} of {revision} {what}",
                advice=advice if found.severity == DRIFT else "",
                revision=revision,
                file=place.file,
                line=place.line,
            )
