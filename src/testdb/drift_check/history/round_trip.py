"""`--roundtrip`: each revision up, down and up again."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from enum import StrEnum
from functools import partial
from itertools import takewhile

from testdb import files, progress
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.report.findings import DRIFT, Check, Finding
from testdb.drift_check.schema.compare import Comparison
from testdb.drift_check.schema.items import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.runner.protocol import History
from testdb.sources.failures import BuildError


class Stage(StrEnum):
    """A step of a revision's round trip, and what a failure there means."""

    UPGRADE = "fails when it is applied on its own"
    DOWNGRADE = "cannot be downgraded"
    SECOND_UPGRADE = "cannot be upgraded again after its downgrade"


class RoundTrip:
    """A bad downgrade spoils the database. A second one, which only ever goes up, is then brought
    as far and copied, so no revision is run more than once more.
    """

    def __init__(self, scratch: ScratchDatabases, history: History, only: list[str] | None) -> None:
        self._scratch, self._history = scratch, history
        steps = history.revisions
        # A package's steps only go up, each in its turn, since the project's may need them.
        self._installed = {n for n, path in steps.items() if scratch.history.is_installed(path)}
        own = {n for n in steps if (only is None or n in only) and n not in self._installed}
        self._pending = [n for n in steps if own and (n in own or n in self._installed)]
        self._total = len(own)
        self.findings: list[Finding] = []

    @property
    def unreached(self) -> int:
        return len(set(self._pending) - self._installed)

    @property
    def done(self) -> int:
        return self._total - self.unreached

    def run(self, base: DatabaseInfo | None = None) -> None:
        """`base` has the earlier revisions already."""
        if not self._pending:
            return
        scratch, builder = self._scratch, self._scratch.builder
        doing = progress.step("stepping through the revisions", "stepped through the revisions")
        with doing, scratch.build() as build, ExitStack() as stack:
            self._build = build
            sound = stack.enter_context(scratch.starting_point(build, base))
            # So that no revision is blamed for what env.py, or the loading of modules, makes.
            builder.continue_in(sound, build, partial(scratch.history.load, build, with_steps=True))
            behind = [] if base else [n for n in self._history.revisions if n not in self._pending]
            while self._pending:
                if behind:
                    builder.continue_in(sound, build, partial(scratch.history.apply, build, behind))
                before = list(self._pending)
                with scratch.copy(sound) as working:
                    if not builder.continue_in(working, build, self._until_spoilt):
                        return
                behind = before[: len(before) - len(self._pending)]

    def _until_spoilt(self) -> bool:
        """False if no later revision can be reached."""
        ledgers = set(self._scratch.history.ledgers)  # which the first step makes, and leaves
        with self._scratch.reading_changes(self._build) as read:
            self._read: Callable[[], Schema] = lambda: read().without_tables(ledgers)
            return self._step_through()

    def _step_through(self) -> bool:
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
                self.findings += found
                if any(finding.severity == DRIFT for finding in found):
                    break
                stage = Stage.SECOND_UPGRADE
                before = self._step(revision, up=True)
                self.findings += self._compare(revision, after, before, "second upgrade")
            except BuildError as error:
                self.findings.append(self._failed(revision, stage, error))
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
        progress.update(f"revision {revision} ({self.done} of {self._total})")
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
