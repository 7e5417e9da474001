"""`testdb drift` for each of a project's databases, as one report."""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from testdb.builder.build import Build
from testdb.builder.layout import SeveralDatabases
from testdb.builder.plan import Plan
from testdb.databases.builder import Builder
from testdb.drift_check.check import DriftCheck, Options
from testdb.drift_check.report.findings import Check, Finding
from testdb.drift_check.report.formats import Report
from testdb.drift_check.schema.items import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.errors import SettingsError, TestdbError
from testdb.progress import log
from testdb.sources.failures import BuildError


class DriftOfEach:
    def __init__(self, plan: Plan, builder: Builder, new_build: Callable[[Plan], Build]) -> None:
        self._plan, self._builder, self._new_build = plan, builder, new_build
        self.from_nothing: tuple[Schema, set[str]] | None = None  # of the main database

    def run(self, options: Options, only: str | None) -> Report:
        try:
            return self._check_all(options, only)
        except SeveralDatabases as several:
            if self._plan.layout.found:
                raise
            self._plan = self._plan.knowing(several.found)
            return self._check_all(options, only)

    def _check_all(self, options: Options, only: str | None) -> Report:
        main, layout = self._plan, self._plan.layout
        if not layout.further and not only:
            return self._check(main, options)
        if not layout.found and (only or layout.shared) and not layout.has_source(only or ""):
            self._look_for_several()
        if only:
            if only not in layout.names:
                raise SettingsError(
                    f'the project has no database "{only}"', f"It has: {', '.join(layout.names)}."
                )
            plan = main if only == main.name else main.of(only).for_migrations()
            return _joined({only: self._check(plan, options)})
        layout.check_sources()
        plans, passed_over = [main], {}
        for plan in map(main.of, layout.further):
            try:
                plans.append(plan.for_migrations())
            except SettingsError:
                passed_over[plan.name] = Report(
                    [], "", skipped=["its models, which have no migrations"]
                )
        offered = {option for plan in plans for option in plan.source.about.options}
        reports = {plan.name: self._check_one_of_several(plan, options, offered) for plan in plans}
        return _joined(reports | passed_over)

    def _look_for_several(self) -> None:
        """Load the project, which raises SeveralDatabases if the main source has several."""
        build = self._new_build(self._plan)

        def load() -> None:
            build.prepare()
            self._plan.source.load(build)

        with closing(build), suppress(BuildError):  # the check says what is wrong
            self._builder.databases.drop(self._builder.build(build, load)[0], quiet=True)

    def _check_one_of_several(self, plan: Plan, options: Options, offered: set[str]) -> Report:
        """Leaves out the options that only another database's source or files can serve."""
        left_out = sorted((options.needing_support & offered) - plan.source.about.options)
        changes: dict[str, Any] = {name: getattr(Options(), name) for name in left_out}
        skipped = [f"--{name}, which {plan.source.about.title} cannot do" for name in left_out]
        if plan.further:
            own_files, lacking_files = _files_of(plan.further, options)
            changes |= own_files
            skipped += lacking_files
        own_options = replace(options, **changes)
        if skipped and not own_options.uses_sizes:
            own_options = replace(own_options, sizes=None)
        is_unanswered = options.against and not own_options.against
        if is_unanswered or (options.save_sizes and own_options == Options()):
            return Report([], "", skipped=skipped)
        log.info('checking "%s"', plan.name)
        try:
            report = self._check(plan, own_options)
        except TestdbError as error:
            error.summary = f"{plan.name}: {error.summary}"
            raise
        report.skipped.extend(skipped)
        return report

    def _check(self, plan: Plan, options: Options) -> Report:
        drift = plan.settings.drift
        if plan.further:
            sizes = drift.sizes and _beside(Path(drift.sizes), plan.further)
            drift = replace(
                drift,
                baseline=str(_beside(Path(drift.baseline), plan.further)),
                sizes=str(sizes) if sizes and (plan.root / sizes).exists() else None,
            )
        # Its own cache, or a later check of one database could reuse this and miss the others.
        checkout = plan.checkout.for_further(plan.name) if plan.layout.found else plan.checkout
        plan = replace(plan, settings=replace(plan.settings, drift=drift), checkout=checkout)
        builder = self._builder.of(plan.further)
        scratch = ScratchDatabases(plan, builder, partial(self._new_build, plan))
        report = DriftCheck(scratch, options).run()
        if not plan.further:
            self.from_nothing = scratch.migrated
        return report


def _files_of(further: str, options: Options) -> tuple[dict[str, Any], list[str]]:
    """Its own values for the options that name a file or URL, and why any has none."""
    own: dict[str, Any] = {}
    lacking = []
    for name in ("against", "sizes"):
        if not (given := getattr(options, name)):
            continue
        own[name] = None
        if "://" in given:
            lacking.append(f"--{name}, which needs --database {further}")
        elif (path := _beside(Path(given), further)).exists():
            own[name] = str(path)
        else:
            lacking.append(f"--{name}, which needs {path}")
    if options.save:
        own["save"] = _beside(options.save, further)
    if options.save_sizes:
        own["save_sizes"] = _beside(options.save_sizes, further) if own["sizes"] else None
    return own, lacking


def _beside(path: Path, further: str) -> Path:
    """A further database's file: schema.events.json beside schema.json."""
    return path.with_name(f"{path.stem}.{further}{path.suffix}")


def _joined(reports: dict[str, Report]) -> Report:
    findings: dict[Finding, Finding] = {}
    remarks, skipped, checked = list[str](), list[str](), list[str]()
    for name, report in reports.items():
        for finding in report.findings:
            named = replace(finding, database=name)
            findings.setdefault(finding if _is_of_the_files(finding) else named, named)
        remarks += [f"{name}: {line}" for line in report.remarks]
        skipped += [f"{name}: {line}" for line in report.skipped]
        checked += [f"{name}: {line}" for line in report.checked]
    compared = next((each.compared_with for each in reports.values() if each.compared_with), "")
    remarks += [
        f"{name}: it has no models, so it was compared with none."
        for name, report in reports.items()
        if compared and not report.compared_with and not report.skipped
    ]
    first, conclusion = next(iter(reports.values())), ""
    if first.conclusion:  # it replaces the summary, so it must say what was left out
        said = [report.conclusion for report in reports.values() if report.conclusion]
        conclusion = " ".join([*said, *(f"Left out {line}." for line in skipped)])
    return Report(
        list(findings.values()), compared, first.strict, remarks, skipped, checked, conclusion
    )


def _is_of_the_files(finding: Finding) -> bool:
    """Such as two heads, which is one fault however many databases share the history."""
    is_of_history = finding.check in (Check.HISTORY, Check.BASE) and finding.kind == "revision"
    return is_of_history and not finding.actual
