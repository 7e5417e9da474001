"""`--base`: builds the base from its own commit, and deploys the new revisions on top of it."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from testdb.builder import driver
from testdb.builder.build import Build
from testdb.databases.project import DatabaseInfo
from testdb.databases.set_builds import SetBuild
from testdb.databases.templates import Templates
from testdb.drift_check.history.from_empty import Outcome, with_models
from testdb.drift_check.history.git import Git
from testdb.drift_check.report.findings import DRIFT, Check, Finding
from testdb.drift_check.report.formats import Report
from testdb.drift_check.schema.compare import Comparison
from testdb.drift_check.schema.items import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.errors import SettingsError
from testdb.progress import step
from testdb.sources.failures import BuildError


class Deployment:
    def __init__(self, scratch: ScratchDatabases, git: Git, new: list[str], report: Report) -> None:
        self._scratch, self._git, self._new, self._report = scratch, git, new, report
        self._plan = scratch.plan
        self._is_from_its_commit = False

    @contextmanager
    def base(
        self, commit: str | None, old: list[str], from_empty: bool
    ) -> Iterator[DatabaseInfo | None]:
        """The base's database, or None if it cannot be built. `old` are the merged revisions."""
        scratch, reason = self._scratch, "this branch lacks some of its revisions"
        reference, report = self._git.reference, self._report
        if commit and old:
            try:
                entry = self._from_its_commit(commit, from_empty)
            except (BuildError, SettingsError) as error:
                reason = " ".join([f"{error.summary}.", *error.details[:2]])
            else:
                self._is_from_its_commit = True
                yield entry
                return
        if old:
            report.skipped.append(f"{reference} as its own code builds it")
            report.remarks.append(f"{reference} was not built from its commit: {reason}")
        else:
            report.remarks.append(f"{reference} has none of the migrations, so all are new.")
        if not from_empty:
            yield None
            return
        with scratch.build() as build, scratch.starting_point(build, None) as entry:
            scratch.builder.continue_in(entry, build, partial(scratch.history.apply, build, old))
            yield entry

    def check(self, base: DatabaseInfo, found: Outcome) -> bool:
        """Whether the new revisions could be applied."""
        scratch, reference = self._scratch, self._git.reference
        doing = step(f"deploying onto {reference}", f"deployed onto {reference}")
        with doing, scratch.build() as build, scratch.starting_point(build, base) as entry:
            try:
                scratch.builder.continue_in(
                    entry, build, partial(scratch.history.deploy, build, self._new)
                )
            except BuildError as error:
                what = f"fails when it is deployed on top of {reference}"
                self._report.findings.append(
                    scratch.blame(error, Check.BASE, what, "Correct the revision.")
                )
                return False
            if self._is_from_its_commit:  # or else it is the same code that ran from empty
                deployed = scratch.read(build)
                self._report.findings.extend(self._differences(build, entry, deployed, found))
        return True

    def _differences(
        self, build: Build, entry: DatabaseInfo, deployed: Schema, found: Outcome
    ) -> list[Finding]:
        """Only those that a database built from empty does not show as well."""
        findings = Comparison(Check.BASE).run(found.schema, deployed) if found.schema else None
        if findings != [] and found.has_models:
            compared = with_models(self._scratch, build, entry, deployed)
            assert compared
            if not found.schema:
                self._report.skipped.extend(compared.skipped)
                self._report.remarks.extend(compared.remarks)
                return compared.findings
            known = {(f.id, f.attribute, f.actual) for f in found.findings}
            findings = [f for f in compared.findings if (f.id, f.attribute, f.actual) not in known]
        where = f" once {self._git.reference} is upgraded, though not from empty"
        advice = "A merged revision builds something else with today's code. Add a revision for it."
        return [
            replace(
                f,
                check=Check.BASE,
                message=f.message + where,
                advice=advice if f.severity == DRIFT else "",
            )
            for f in findings or []
        ]

    def _from_its_commit(self, commit: str, from_empty: bool) -> DatabaseInfo:
        """It is built as a template, so that later checks against the same base reuse it."""
        today = self._plan
        source = today.source.about.name if from_empty else "metadata"
        python = str(today.interpreter.program)
        settings = replace(today.settings, source=source, python=python, after=(), watch=())
        with self._git.checked_out(commit) as root:
            checkout = copy.copy(today.checkout)  # the same state, for files that lie elsewhere
            checkout.root = root
            plan = today.elsewhere(settings, checkout)
            plan = plan.for_migrations() if from_empty else plan
            databases = self._scratch.builder.databases
            new_build = partial(SetBuild, plan, driver.choose(today), None, lambda: databases)
            templates = Templates(self._scratch.builder, plan, new_build, self._git.reference)
            return templates.ensure().entry
