"""One run of `testdb drift`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import psycopg

from testdb import urls
from testdb.databases.admin import explain_statement
from testdb.databases.builder import Builder
from testdb.drift_check import baseline, examination, history
from testdb.drift_check.base_branch import BaseBranch
from testdb.drift_check.compare import Comparison
from testdb.drift_check.findings import NOTE, Check
from testdb.drift_check.reports import Report
from testdb.drift_check.schema import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.errors import SettingsError
from testdb.progress import log, step
from testdb.servers.base import Endpoint
from testdb.servers.connecting import connect, explain
from testdb.servers.given import GivenServer
from testdb.sources.build import Build
from testdb.sources.metadata import MetadataSource
from testdb.sources.plan import Plan

_BOOKKEEPING = {
    *("alembic_version", "schema_migrations", "goose_db_version", "flyway_schema_history"),
    *("_prisma_migrations", "gorp_migrations"),
}


@dataclass(frozen=True)
class Options:
    strict: bool = False
    alembic: bool = False
    roundtrip: bool = False
    base: str | None = None
    against: str | None = None  # a URL, or a file that `save` wrote
    save: Path | None = None
    accept: bool = False
    ignore: tuple[str, ...] = ()


class DriftCheck:
    def __init__(self, plan: Plan, builder: Builder, new_build: Callable[[], Build]) -> None:
        self._plan, self._scratch = plan, ScratchDatabases(plan, builder, new_build)

    def run(self, options: Options) -> Report:
        if not self._plan.source.alembic and (options.roundtrip or options.base or options.alembic):
            raise SettingsError(
                "--roundtrip, --base and --alembic need Alembic",
                f"This project's migrations are {self._plan.source.describe()}.",
            )
        settings = self._plan.settings
        path = self._plan.root / settings.drift.baseline
        baseline.load(path)  # so that a damaged one fails before the work
        report, checks = self._investigate(options)
        patterns = (*settings.drift.ignore, *options.ignore)
        findings = [f for f in report.findings if not any(map(f.matches, patterns))]
        report = replace(report, findings=findings, strict=options.strict or settings.drift.strict)
        if settings.source == MetadataSource.name and any(
            f.check == Check.MODELS for f in report.notes
        ):
            report.remarks.append(
                "Tests are built by create_all, so they run without what the notes list."
            )
        if options.accept:
            baseline.accept(path, report, checks)
            log.info("wrote %s: commit it", path.name)
        return baseline.apply(path, report, checks)

    def _investigate(self, options: Options) -> tuple[Report, set[Check]]:
        """The report, and which checks ran in full."""
        other = self._other_side(options.against) if options.against else None
        elsewhere = bool(options.against or options.save)
        models = not elsewhere and self._plan.source.has_models
        found = examination.examine(self._scratch, models, options.alembic, with_schema=elsewhere)
        compared = "models" if models else ""
        if options.against:
            compared = "database" if urls.is_url(options.against) else "saved schema"
        report, checks = Report(found.findings, compared, remarks=found.remarks), set[Check]()
        base = None
        if options.base and not found.history.broken:
            base = BaseBranch(self._scratch, found.history, options.base)
            report.findings.extend(base.changes())
        if not found.schema:
            return report, checks
        if models:
            checks |= {Check.MODELS, Check.ALEMBIC} if options.alembic else {Check.MODELS}
        if other:
            self._compare(report, other, found)
            checks.add(Check.AGAINST)
        if options.save:
            found.schema.save(options.save)
            log.info("wrote %s", options.save)
        if base:
            report.findings.extend(base.deploy())
            checks.add(Check.BASE)
        if options.roundtrip:
            report.findings.extend(
                history.round_trip(self._scratch, found.history, base.new if base else None)
            )
            checks |= set() if base else {Check.ROUNDTRIP}
        return report, checks

    def _compare(self, report: Report, other: Schema, found: examination.Examination) -> None:
        assert found.schema
        tables = _BOOKKEEPING | set(found.version_tables)
        expected, actual = (schema.without_tables(tables) for schema in (other, found.schema))
        advice = (
            f"Bring the {report.compared_with} up to date, or write a migration that matches it."
        )
        for finding in Comparison(Check.AGAINST).run(expected, actual):
            report.findings.append(
                replace(finding, advice="" if finding.severity == NOTE else advice)
            )
        if other.postgres != actual.postgres:
            report.remarks.append(
                f"The {report.compared_with} is from PostgreSQL {other.postgres}, and migrations "
                f"ran on {actual.postgres}. Views may read differently for that reason alone."
            )

    def _other_side(self, against: str) -> Schema:
        if "://" not in against:
            return Schema.load(Path(against))
        address = GivenServer(self._plan.settings, self._plan.checkout, against).find().address
        with step(f'reading "{address.database}"', f'read "{address.database}" on {address.place}'):
            try:
                connection = connect(address)
            except psycopg.Error as error:
                raise explain(error, address) from None
            try:
                with connection:
                    return self._scratch.reader.read(connection)
            except psycopg.Error as error:
                raise explain_statement(error, Endpoint("given", address)) from None
