"""`--roundtrip`: each revision up, down and up again."""

from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum
from functools import partial
from itertools import takewhile

from testdb import files, progress
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.report.findings import DRIFT, Check, Finding
from testdb.drift_check.report.formats import Report
from testdb.drift_check.schema.compare import Comparison
from testdb.drift_check.schema.items import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.progress import plural
from testdb.runner.protocol import History
from testdb.sources.failures import BuildError


class Stage(StrEnum):
    """A step of a revision's round trip, and what a failure there means."""

    UPGRADE = "fails when it is applied on its own"
    DOWNGRADE = "cannot be downgraded"
    SECOND_UPGRADE = "cannot be upgraded again after its downgrade"


class RoundTrip:
    """A bad downgrade spoils the database, so the steps run in a copy of one that only goes up.

    After a bad downgrade, that one is upgraded past the revision and copied again.
    """

    def __init__(self, scratch: ScratchDatabases, history: History, only: list[str] | None) -> None:
        self._scratch, self._history = scratch, history
        steps = history.revisions
        # A package's steps only go up, each in its turn, since the project's may need them.
        self._installed = {n for n, path in steps.items() if scratch.history.is_installed(path)}
        own = {n for n in steps if (only is None or n in only) and n not in self._installed}
        self._pending = [n for n in steps if own and (n in own or n in self._installed)]
        self._total = len(own)

    @property
    def unreached(self) -> int:
        return len(set(self._pending) - self._installed)

    def run(self, report: Report, base: DatabaseInfo | None = None) -> None:
        """Add to the report. `base` has the earlier revisions already."""
        if not self._pending:
            return
        scratch, builder = self._scratch, self._scratch.builder
        doing = progress.step("stepping through the revisions", "stepped through the revisions")
        with doing, scratch.build() as build, scratch.starting_point(build, base) as sound:
            self._build = build
            # So that no revision is blamed for what env.py, or the loading of modules, makes.
            builder.continue_in(sound, build, partial(scratch.history.load, build, with_steps=True))
            behind = [] if base else [n for n in self._history.revisions if n not in self._pending]
            step_through, can_go_on = partial(self._in_the_copy, report), True
            while self._pending and can_go_on:
                if behind:
                    builder.continue_in(sound, build, partial(scratch.history.apply, build, behind))
                before = list(self._pending)
                with scratch.copy(sound) as working:
                    can_go_on = builder.continue_in(working, build, step_through)
                behind = before[: len(before) - len(self._pending)]
        if done := self._total - self.unreached:
            report.checked.append(f"the round trip of {plural(done, 'revision')}")
        if self.unreached:
            report.skipped.append(f"the round trip of {plural(self.unreached, 'later revision')}")

    def _in_the_copy(self, report: Report) -> bool:
        with self._scratch.reading_changes(self._build) as self._read:
            return self._until_spoilt(report.findings)

    def _until_spoilt(self, findings: list[Finding]) -> bool:
        """False if no later revision can be reached."""
        before = self._read()
        while self._pending:
            if installed := list(takewhile(self._installed.__contains__, self._pending)):
                self._scratch.history.apply(self._build, installed)
                del self._pending[: len(installed)]
                before = self._read()
                continue
            revision, stage = self._pending.pop(0), Stage.UPGRADE
            try:
                after = self._step(revision, up=True)
                stage = Stage.DOWNGRADE
                undone = self._step(revision, up=False)
                found = list(self._compare(revision, before, undone, "downgrade"))
                findings += found
                if any(finding.severity == DRIFT for finding in found):
                    break
                stage = Stage.SECOND_UPGRADE
                before = self._step(revision, up=True)
                findings += self._compare(revision, after, before, "second upgrade")
            except BuildError as error:
                findings.append(self._failed(revision, stage, error))
                return stage is not Stage.UPGRADE
        return True

    def _failed(self, revision: str, stage: Stage, error: BuildError) -> Finding:
        if error.failure.sqlstate:  # perhaps at the commit, after the revision has returned
            error.failure = replace(error.failure, revision=revision)
        is_placed = error.failure.file and not error.failure.file.endswith("env.py")
        if error.failure.revision and not is_placed:
            error.failure = replace(error.failure, file=self._history.revisions[revision], line=1)
        return self._scratch.blame(error, Check.ROUNDTRIP, stage, "Correct the revision.")

    def _step(self, revision: str, up: bool) -> Schema:
        progress.update(f"revision {revision} ({self._total - self.unreached} of {self._total})")
        if up:
            self._scratch.history.apply(self._build, [revision])
        else:
            self._scratch.history.undo(self._build, revision)
        return self._read()

    def _compare(self, revision: str, should: Schema, got: Schema, step: str) -> Iterator[Finding]:
        if should == got:
            return
        advice = "Make the downgrade undo all that the upgrade does."
        for found in Comparison(Check.ROUNDTRIP).run(should, got):
            if found.attribute:
                what = f"does not put back the {found.attribute} of {found.kind} {found.path}"
            elif found.expected is None:
                what = f"leaves {found.kind} {found.path} behind"
            else:
                what = f"loses {found.kind} {found.path}"
            yield replace(
                found,
                message=f"the {step} of {revision} {what}",
                advice=advice if found.severity == DRIFT else "",
                revision=revision,
                file=files.relative(self._history.revisions[revision], self._scratch.plan.root),
                line=1,
            )
