"""One run of `testdb drift`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from testdb.builder.build import Build
from testdb.builder.plan import Plan
from testdb.databases.builder import Builder
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.fix.proof import Repair
from testdb.drift_check.hazards import sizes
from testdb.drift_check.hazards.rehearsal import Rehearsal
from testdb.drift_check.history import against, from_empty
from testdb.drift_check.history.base_branch import BaseBranch
from testdb.drift_check.history.deployment import Deployment
from testdb.drift_check.history.from_empty import Outcome, Scope
from testdb.drift_check.history.git import Git
from testdb.drift_check.history.round_trip import RoundTrip
from testdb.drift_check.report import baseline
from testdb.drift_check.report.findings import NOTE, Check
from testdb.drift_check.report.formats import Report
from testdb.drift_check.schema.items import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.errors import SettingsError
from testdb.progress import log, plural


@dataclass(frozen=True)
class Options:
    strict: bool = False
    alembic: bool = False
    roundtrip: bool = False
    base: str | None = None
    against: str | None = None  # a URL, a dump, or a file that `save` wrote
    save: Path | None = None
    accept: bool = False
    ignore: tuple[str, ...] = ()
    hazards: bool = False
    fix: bool = False
    sizes: str | None = None  # a URL, or a file that `save_sizes` wrote
    save_sizes: Path | None = None


class DriftCheck:
    def __init__(self, plan: Plan, builder: Builder, new_build: Callable[[], Build]) -> None:
        self._plan, self._scratch = plan, ScratchDatabases(plan, builder, new_build)
        self._baseline = plan.root / plan.settings.drift.baseline

    @property
    def from_nothing(self) -> tuple[Schema, set[str]] | None:
        """What the migrations built, and their version tables, unless an earlier run was reused."""
        return self._scratch.from_nothing

    def run(self, options: Options) -> Report:
        self._check(options)
        baseline.load(self._baseline)  # so that a damaged one fails before the work
        if options.hazards or options.fix or options.save_sizes:
            self._sizes = sizes.find(self._scratch, options.sizes)
        if options.save_sizes:
            self._sizes.save(options.save_sizes)
            wrote = f"Wrote {self._sizes.origin} to {options.save_sizes}."
            if replace(options, sizes=None, save_sizes=None) == Options():
                return Report([], "", conclusion=wrote)
            log.info("wrote %s", options.save_sizes)
        remarks = []
        if options.fix:
            repair = Repair(
                self._scratch, lambda report: self._judge(report, set(), options), self._sizes
            )
            remarks = repair.run()
        report, checks = self._investigate(options)
        report.remarks.extend(remarks)
        if self._plan.tests_use_models and any(f.check == Check.MODELS for f in report.notes):
            report.remarks.append(
                "Tests are built by create_all, so they run without what the notes list."
            )
        return self._judge(report, checks, options)

    def _check(self, options: Options) -> None:
        about = self._plan.source.about
        asked = {name for name in ("roundtrip", "alembic", "fix", "base") if getattr(options, name)}
        if not asked <= about.options:
            raise SettingsError(
                f"--{min(asked - about.options)} does not go with this kind of migrations",
                "--alembic needs Alembic, --roundtrip and --fix need Alembic or Django, and --base",
                "needs one of those or SQL files.",
                f"This project's migrations are {about.title}.",
            )
        if options.hazards and not options.base:
            raise SettingsError(
                "--hazards needs --base", "Say what is deployed: --base origin/main"
            )
        if options.sizes and not (options.hazards or options.fix or options.save_sizes):
            raise SettingsError(
                "--sizes needs --hazards, --fix or --save-sizes", "Nothing else uses the sizes."
            )
        if options.save_sizes and not options.sizes:
            raise SettingsError(
                "--save-sizes needs --sizes", "Say which database to read: --sizes URL"
            )
        if options.fix and (options.against or options.save or options.accept):
            raise SettingsError(
                "--fix cannot go with --against, --save or --accept", "Run each by itself."
            )

    def _judge(self, report: Report, checks: set[Check], options: Options) -> Report:
        """Take what is ignored and what is accepted into account."""
        settings = self._plan.settings.drift
        patterns = (*settings.ignore, *options.ignore)
        findings = [f for f in report.findings if not any(map(f.matches, patterns))]
        hidden = [f for f in report.drift if f.hazard == "loses_data" and f not in findings]
        report.remarks.extend(f"`ignore` hides a loss of data in {f.table}." for f in hidden)
        report = replace(report, findings=findings, strict=options.strict or settings.strict)
        if options.accept:
            baseline.accept(self._baseline, report, checks)
            log.info("wrote %s: commit it", self._baseline.name)
        return baseline.apply(self._baseline, report, checks)

    def _investigate(self, options: Options) -> tuple[Report, set[Check]]:
        """The report, and which checks ran in full."""
        git = Git(self._plan.root, options.base) if options.base else None
        other = against.read(self._scratch, options.against) if options.against else None
        elsewhere = bool(other or options.save)
        scope = Scope(
            models=not elsewhere,
            models_may_lack=bool(git or options.roundtrip) and not options.alembic,
            alembic=options.alembic,
            schema=elsewhere or bool(git),
        )
        found = from_empty.run(self._scratch, scope)
        compared = other.title if other else "models" if found.has_models else ""
        report = Report(
            list(found.findings), compared, remarks=found.remarks, skipped=found.skipped
        )
        checks: set[Check] = set()
        if found.schema and found.has_models:
            checks |= {Check.MODELS, Check.ALEMBIC} if options.alembic else {Check.MODELS}
        if found.schema and other:
            against.compare(self._scratch, other, found, report)
            checks.add(Check.AGAINST)
        if found.schema and options.save:
            found.schema.save(options.save)
            log.info("wrote %s", options.save)
        if git and not found.history.broken:
            checks |= self._with_base(git, found, report, options)
        elif not found.schema:
            report.skipped.append("all but the history")
        elif options.roundtrip:
            checks |= self._step_through(found, report, None, None)
        return report, checks

    def _with_base(self, git: Git, found: Outcome, report: Report, options: Options) -> set[Check]:
        branch = BaseBranch(self._scratch, found.history, git)
        report.findings.extend(branch.changes())
        new = branch.new
        old = [name for name in found.history.revisions if name not in new]
        failed = next((f for f in found.findings if f.attribute == "from empty"), None)
        if not found.schema and not (failed and failed.revision in old):
            report.skipped.append("all but the history")
            return set()
        deployment = Deployment(self._scratch, git, new, report)
        with deployment.base(branch.deployed, old, not failed) as base:
            if not base:
                report.skipped.append("all but the history")
                return set()
            if failed:  # the base's models stand in for it
                report.findings[report.findings.index(failed)] = replace(
                    failed, severity=NOTE, advice=""
                )
                report.skipped.append("the merged revisions, which cannot start from empty")
            if not deployment.check(base, found):
                report.skipped.append("what comes after the revision that fails")
                return set()
            report.checked.append(f"{plural(len(new), 'new revision')} on top of {git.reference}")
            if options.hazards and new:
                steps = {name: found.history.revisions[name] for name in new}
                Rehearsal(self._scratch, steps, base, self._sizes).run(report)
            if options.roundtrip:
                self._step_through(found, report, new, base)
        return {Check.BASE, Check.MODELS} if failed else {Check.BASE}

    def _step_through(
        self, found: Outcome, report: Report, only: list[str] | None, base: DatabaseInfo | None
    ) -> set[Check]:
        trip = RoundTrip(self._scratch, found.history, only)
        trip.run(base)
        report.findings.extend(trip.findings)
        if trip.done:
            report.checked.append(f"the round trip of {plural(trip.done, 'revision')}")
        if trip.unreached:
            report.skipped.append(f"the round trip of {plural(trip.unreached, 'later revision')}")
        return set() if trip.unreached else {Check.ROUNDTRIP}
