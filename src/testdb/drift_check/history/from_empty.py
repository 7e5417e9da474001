"""Runs the migrations from empty, and compares what they build with the models."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from testdb.builder.build import Build
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.models import framework
from testdb.drift_check.models.comparison import Compared, ModelsSide, declaring_files
from testdb.drift_check.report.findings import Check, Finding, Severity
from testdb.drift_check.schema.items import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.progress import log, step
from testdb.runner.protocol import History
from testdb.runner.tracing import digests
from testdb.sources.failures import BuildError


@dataclass
class Outcome:
    findings: list[Finding] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    history: History = field(default_factory=History)
    schema: Schema | None = None  # of the migrations, unless they failed
    version_tables: list[str] = field(default_factory=list)
    has_models: bool = False
    compared: Compared | None = None  # never from the cache


@dataclass(frozen=True)
class Scope:
    models: bool = True
    models_may_lack: bool = False  # since there is something else to check
    alembic: bool = False  # its own comparison too
    schema: bool = False  # whether the caller will read it


def run(scratch: ScratchDatabases, scope: Scope, afresh: bool = False) -> Outcome:
    """From the cache, if nothing that went into either side has changed."""
    plan = scratch.plan
    inputs = plan.inputs(scratch.builder.server_facts, exact=True)
    declaring = declaring_files(plan.folder) if scope.models else []
    key = [asdict(scope), [(str(path), digests.of_file(path)) for path in declaring]]
    known = None if afresh else plan.checkout.cached("drift", key)
    if known and inputs.match(known["manifest"]):
        log.info("nothing has changed since the last check, so both sides are reused")
        return _from_json(known["content"])
    with scratch.build() as build:
        build.track(inputs)
        found = _Run(scratch, build).run(scope)
        manifest = build.manifest()
    # Not with an unimported model: whether that is dead code depends on files that are no input.
    if found.schema and not (found.compared and found.compared.has_unimported):
        kept = found.schema if scope.schema else Schema(found.schema.postgres, [])
        content = {**asdict(replace(found, schema=None, compared=None)), "schema": kept.as_json()}
        plan.checkout.cache("drift", key, {"content": content, "manifest": manifest})
    return found


def with_models(
    scratch: ScratchDatabases,
    build: Build,
    migrated: DatabaseInfo,
    actual: Schema | None,
    alembic: bool = False,
) -> Compared | None:
    """Compare in the way that suits the source. `actual` is None if the migrations failed."""
    changes = scratch.plan.source.models.unmigrated(build)
    if changes is not None:
        return framework.compare(scratch, build, changes, actual)
    return ModelsSide(scratch, build).compare(migrated, actual, alembic) if actual else None


def _from_json(content: dict[str, Any]) -> Outcome:
    content["findings"] = [
        Finding(**f | {"check": Check(f["check"]), "severity": Severity(f["severity"])})
        for f in content["findings"]
    ]
    content["history"] = History(**content["history"] | {"problems": []})  # they are findings
    content["schema"] = Schema.from_json(content["schema"])
    return Outcome(**content)


class _Run:
    def __init__(self, scratch: ScratchDatabases, build: Build) -> None:
        self._scratch, self._build, self._plan = scratch, build, scratch.plan

    def run(self, scope: Scope) -> Outcome:
        build, models = self._build, self._plan.source.models
        with self._scratch.database(build, self._migrate) as (migrated, found):
            are_named = self._plan.settings.metadata or build.noted("models")
            are_optional = scope.models_may_lack and bool(found.schema)
            found.has_models = scope.models and bool(are_named or models.exist(build, are_optional))
            if found.has_models and not found.history.broken:
                with step("comparing them with the models") as comparing:
                    compared = with_models(
                        self._scratch, build, migrated, found.schema, scope.alembic
                    )
                    comparing.outcome = "compared them with the models" if compared else ""
                if compared:
                    found.compared = compared
                    found.findings += compared.findings
                    found.remarks, found.skipped = compared.remarks, compared.skipped
        return found

    def _migrate(self) -> Outcome:
        found, build, source = Outcome(), self._build, self._plan.source
        failed = None
        with step("running the migrations from empty") as running:
            running.outcome = ""
            build.prepare()
            try:
                source.build(build)
            except BuildError as error:
                failed = error
            if source.history:
                # Not sooner: env.py may say where revisions are, and some use `op` as they load.
                try:
                    found.history = source.history.read(build)
                except BuildError as error:  # if the project did not load, the first error says why
                    raise failed or error from None
            for problem in found.history.problems:
                place = problem.step, problem.file, problem.message, problem.advice
                found.findings.append(self._scratch.finding(Check.HISTORY, *place))
            if failed and not found.history.broken:
                found.findings.append(self._from_empty(failed))
            if failed or found.history.broken:
                return found
            running.outcome = "ran the migrations from empty"
        found.schema, found.version_tables = self._scratch.read(build), [*build.version_tables]
        self._scratch.migrated = found.schema, build.version_tables
        return found

    def _from_empty(self, error: BuildError) -> Finding:
        advice = "Correct it."
        if "stamp" in self._plan.source.about.options:
            advice += " If the history cannot start from empty, use --base."
        finding = self._scratch.blame(error, Check.HISTORY, "fails on an empty database", advice)
        return replace(finding, attribute="from empty")
