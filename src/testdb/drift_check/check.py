"""One run of `testdb drift`."""

from dataclasses import dataclass, replace
from pathlib import Path

from testdb.drift_check.fix import repair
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
from testdb.drift_check.scratch import ScratchDatabases
from testdb.errors import SettingsError
from testdb.progress import log, plural
from testdb.sources.base import About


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

    @property
    def needing_support(self) -> set[str]:
        """Those that are set, and that a source must list in `About.options`."""
        names = ("alembic", "base", "fix", "hazards", "roundtrip")
        return {name for name in names if getattr(self, name)}

    @property
    def uses_sizes(self) -> bool:
        return bool(self.hazards or self.fix or self.save_sizes)

    def check(self, about: About) -> None:
        if self.hazards and not self.base:
            raise SettingsError(
                "--hazards needs --base", "Say what is deployed: --base origin/main"
            )
        if lacking := self.needing_support - about.options:
            raise SettingsError(
                f"--{min(lacking)} does not go with this kind of migrations",
                "--alembic needs Alembic, --roundtrip and --fix need Alembic or Django, and --base",
                "needs one of those or SQL files.",
                f"This project's migrations are {about.title}.",
            )
        if self.sizes and not self.uses_sizes:
            raise SettingsError(
                "--sizes needs --hazards, --fix or --save-sizes", "Nothing else uses the sizes."
            )
        if self.save_sizes and not self.sizes:
            raise SettingsError(
                "--save-sizes needs --sizes", "Say which database to read: --sizes URL"
            )
        if self.fix and (self.against or self.save or self.accept):
            raise SettingsError(
                "--fix cannot go with --against, --save or --accept", "Run each by itself."
            )


class DriftCheck:
    def __init__(self, scratch: ScratchDatabases, options: Options) -> None:
        self._scratch, self._plan, self._options = scratch, scratch.plan, options
        self._complete: set[Check] = set()  # ran in full, so the baseline's entries can be judged
        self._baseline = self._plan.root / self._plan.settings.drift.baseline

    def run(self) -> Report:
        options = self._options
        options.check(self._plan.source.about)
        baseline.load(self._baseline)  # so that a damaged one fails before the work
        if options.uses_sizes:
            self._sizes = sizes.find(self._scratch, options.sizes)
        if options.save_sizes:
            self._sizes.save(options.save_sizes)
            wrote = f"Wrote {self._sizes.origin} to {options.save_sizes}."
            if replace(options, sizes=None, save_sizes=None) == Options():
                return Report([], "", conclusion=wrote)
            log.info("wrote %s", options.save_sizes)
        remarks = repair.run(self._scratch, self._judge, self._sizes) if options.fix else []
        report = self._investigate()
        report.remarks.extend(remarks)
        if self._plan.tests_use_models and any(f.check == Check.MODELS for f in report.notes):
            report.remarks.append(
                "Tests are built by create_all, so they run without what the notes list."
            )
        return self._judge(report)

    def _judge(self, report: Report) -> Report:
        """Take what is ignored and what is accepted into account."""
        settings, options = self._plan.settings.drift, self._options
        patterns = (*settings.ignore, *options.ignore)
        findings = [f for f in report.findings if not any(map(f.matches, patterns))]
        hidden = [f for f in report.drift if f.hazard == "loses_data" and f not in findings]
        report.remarks.extend(f"`ignore` hides a loss of data in {f.table}." for f in hidden)
        report = replace(report, findings=findings, strict=options.strict or settings.strict)
        if options.accept:
            baseline.accept(self._baseline, report, self._complete)
            log.info("wrote %s: commit it", self._baseline.name)
        return baseline.apply(self._baseline, report, self._complete)

    def _investigate(self) -> Report:
        options = self._options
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
        if found.schema and found.has_models:
            self._complete |= {Check.MODELS, Check.ALEMBIC} if options.alembic else {Check.MODELS}
        if found.schema and other:
            against.compare(self._scratch, other, found, report)
            self._complete.add(Check.AGAINST)
        if found.schema and options.save:
            found.schema.save(options.save)
            log.info("wrote %s", options.save)
        if git and not found.history.broken:
            self._with_base(git, found, report)
        elif not found.schema:
            report.skipped.append("all but the history")
        elif options.roundtrip:
            trip = RoundTrip(self._scratch, found.history, None)
            trip.run(report)
            if not trip.unreached:
                self._complete.add(Check.ROUNDTRIP)
        return report

    def _with_base(self, git: Git, found: Outcome, report: Report) -> None:
        branch = BaseBranch(self._scratch, found.history, git)
        report.findings.extend(branch.changes())
        new = branch.new
        old = [name for name in found.history.revisions if name not in new]
        failed = next((f for f in found.findings if f.attribute == "from empty"), None)
        if not found.schema and not (failed and failed.revision in old):
            report.skipped.append("all but the history")
            return
        deployment = Deployment(self._scratch, git, new, report)
        with deployment.base(branch.deployed, old, not failed) as base:
            if not base:
                report.skipped.append("all but the history")
                return
            if failed:  # the base was built from its models instead
                note = replace(failed, severity=NOTE, advice="")
                report.findings[report.findings.index(failed)] = note
                report.skipped.append("the merged revisions, which cannot start from empty")
            if not deployment.check(base, found):
                report.skipped.append("what comes after the revision that fails")
                return
            report.checked.append(f"{plural(len(new), 'new revision')} on top of {git.reference}")
            if self._options.hazards and new:
                steps = {name: found.history.revisions[name] for name in new}
                Rehearsal(self._scratch, steps, base, self._sizes).run(report)
            if self._options.roundtrip:
                RoundTrip(self._scratch, found.history, new).run(report, base)
        self._complete |= {Check.BASE, Check.MODELS} if failed else {Check.BASE}
