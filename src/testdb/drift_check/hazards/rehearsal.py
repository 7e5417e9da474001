"""Applies the new migrations to the base with rows in it, and reports what was seen."""

from dataclasses import replace

from testdb.databases.project import DatabaseInfo
from testdb.drift_check.hazards import failures
from testdb.drift_check.hazards.filling import Recipe
from testdb.drift_check.hazards.sandbox import Run, Sandbox
from testdb.drift_check.hazards.sizes import Sizes
from testdb.drift_check.hazards.trials import Trials
from testdb.drift_check.hazards.verdicts import Verdicts
from testdb.drift_check.report.formats import Report
from testdb.drift_check.scratch import ScratchDatabases
from testdb.errors import redact
from testdb.progress import plural, step
from testdb.runner.protocol import Hazard

_MOST_RUNS = 12
_NEEDS_TRIALS = ("converts", "overwrites", "requires", "unique", "loses_data")


class Rehearsal:
    def __init__(
        self, scratch: ScratchDatabases, new: dict[str, str], base: DatabaseInfo, sizes: Sizes
    ) -> None:
        """`new` has the steps with their files."""
        self._scratch, self._new, self._base, self._sizes = scratch, new, base, sizes
        self._seen: dict[tuple[object, ...], Hazard] = {}

    def run(self, report: Report, with_trials: bool = True) -> None:
        scratch = self._scratch
        with step("looking for hazards", "looked for hazards"), scratch.build() as build:
            with scratch.loading(build):
                sandbox = Sandbox(scratch, build, self._base, list(self._new))
            recipe, first, last = self._until_it_passes(sandbox)
            hazards = [each for each in self._seen.values() if each.kind not in ("ran", "failed")]
            if with_trials:
                hazards = list(Trials(sandbox, recipe, last, self._sizes).settle(hazards))
            else:
                hazards = [each for each in hazards if each.kind not in _NEEDS_TRIALS]
        Verdicts(scratch, self._sizes).report(hazards, report)
        if last.failure:
            report.skipped.append("the hazards after a statement that failed")
        self._describe(first, last, report)

    def _until_it_passes(self, sandbox: Sandbox) -> tuple[Recipe, Run, Run]:
        """With fewer rows after each failure, so that all is seen. Gives the first and last run."""
        recipe = Recipe()
        first = run = sandbox.run(recipe, watched=True)
        for runs_left in reversed(range(_MOST_RUNS)):
            for hazard in run.seen:
                # A run that stopped early may not have put a dropped name back yet.
                if not run.failure or hazard.kind != "breaks_running_code":
                    self._note(hazard)
            if not run.failure:
                break
            hazard, easier = failures.explain(run, run.failure, recipe)
            is_stuck = easier == recipe or not runs_left
            hazard.kind = "fails_on_rows" if is_stuck else hazard.kind
            hazard.what = redact(hazard.what, self._scratch.builder.user.address.password)
            hazard.file = hazard.file or self._new.get(hazard.revision, "")
            self._note(hazard)
            if is_stuck:
                break
            recipe = easier if runs_left > 1 else replace(easier, left_empty=frozenset(run.tables))
            run = sandbox.run(recipe, watched=True)
        return recipe, first, run

    def _note(self, hazard: Hazard) -> None:
        what = "" if hazard.kind in ("blocks", "may_fail") else hazard.what
        key = hazard.kind, hazard.file, hazard.line, hazard.schema, hazard.table, what
        self._seen.setdefault(key, hazard)

    def _describe(self, first: Run, last: Run, report: Report) -> None:
        tables = [table for table in first.tables.values() if not table.is_partition]
        statements = sum(hazard.kind == "ran" for hazard in last.seen)
        filled = plural(sum(bool(table.rows) for table in tables), "table")
        report.checked.append(
            f"the hazards of {plural(statements, 'statement')}, with made-up rows in {filled}"
            f" and {self._sizes.origin}"
        )
        if empty := sorted(table.name for table in tables if not table.rows):
            names = ", ".join(empty)
            report.remarks.append(f"Less shows on tables that could not be filled: {names}.")
        if emptied := sorted(t.name for t in tables if t.rows and not last.tables[t.oid].rows):
            names = ", ".join(emptied)
            report.remarks.append(f"After a failure, the rest was tried with no rows in: {names}.")
