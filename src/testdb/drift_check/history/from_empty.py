"""Runs the migrations from empty, and compares what they build with the models."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from testdb.builder.build import Build
from testdb.drift_check.history.shape import check_shape
from testdb.drift_check.models import unmigrated
from testdb.drift_check.models.comparison import Compared, ModelsSide
from testdb.drift_check.report.findings import Check, Finding, Severity
from testdb.drift_check.schema.items import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.progress import log, step
from testdb.runner import protocol
from testdb.runner.protocol import History
from testdb.runner.tracing import digests
from testdb.sources import metadata
from testdb.sources.failures import BuildError


@dataclass
class Examination:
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


def examine(scratch: ScratchDatabases, scope: Scope, afresh: bool = False) -> Examination:
    """From the cache, if nothing that went into either side has changed."""
    plan = scratch.plan
    inputs = plan.inputs(scratch.builder.server_facts)
    has_tables = scope.models and not plan.source.is_django
    declaring = metadata.declaring_files(plan.folder) if has_tables else []
    key = [asdict(scope), [(str(path), digests.of_file(path)) for path in declaring]]
    known = None if afresh else plan.checkout.cached("drift", key)
    if known and inputs.match(known["manifest"]):
        log.info("nothing has changed since the last check, so both sides are reused")
        return _from_json(known)
    with scratch.build() as build:
        manifest = build.declared_inputs(inputs)
        found = _Examiner(scratch, build).run(scope)
        manifest = build.traced_inputs(inputs) | manifest
    # Whether an unimported model is dead code hangs on files that are no input.
    if found.schema and not (found.compared and found.compared.has_unimported):
        kept = found.schema if scope.schema else Schema(found.schema.postgres, [])
        content = {**asdict(replace(found, schema=None, compared=None)), "schema": kept.as_json()}
        plan.checkout.cache("drift", key, {"content": content, "manifest": manifest})
    return found


def _from_json(known: dict[str, Any]) -> Examination:
    content = known["content"]
    content["findings"] = [
        Finding(**f | {"check": Check(f["check"]), "severity": Severity(f["severity"])})
        for f in content["findings"]
    ]
    content["history"] = History(**content["history"])
    return Examination(**content | {"schema": Schema.from_json(content["schema"])})


class _Examiner:
    def __init__(self, scratch: ScratchDatabases, build: Build) -> None:
        self._scratch, self._build, self._plan = scratch, build, scratch.plan
        self._changes: protocol.ModelChanges | None = None

    def run(self, scope: Scope) -> Examination:
        build = self._build
        with self._scratch.database(build, self._migrate) as (migrated, found):
            found.has_models = scope.models and self._has_models(scope, found)
            if found.has_models and self._changes:
                found.findings += unmigrated.unmigrated(self._scratch, self._changes)
            elif found.has_models and found.schema:
                with step("comparing them with the models", "compared them with the models"):
                    side = ModelsSide(self._scratch, build)
                    found.compared = side.compare(migrated, found.schema, scope.alembic)
                found.findings += found.compared.findings
                found.remarks, found.skipped = found.compared.remarks, found.compared.skipped
        return found

    def _has_models(self, scope: Scope, found: Examination) -> bool:
        source = self._plan.source
        if scope.models_may_lack and found.schema and source.alembic:
            named = self._plan.settings.metadata
            return bool(named) or self._build.ask(protocol.HasTargetMetadata())
        return source.has_models or bool(self._build.noted("models"))

    def _migrate(self) -> Examination:
        found, build, source = Examination(), self._build, self._plan.source
        failed = None
        with step("running the migrations from empty") as running:
            running.outcome = ""
            build.prepare()
            self._changes = source.detect_changes(build)
            if self._changes and self._changes.conflicts:
                found.findings += unmigrated.conflicts(self._scratch, self._changes)
                return found
            try:
                source.build(build, None)
            except BuildError as error:
                failed = error
            if source.alembic:
                # Not sooner: env.py may say where revisions are, and some use `op` as they load.
                found.history = source.alembic.ask(build, protocol.ReadHistory())
                found.findings += check_shape(self._scratch, found.history)
            if failed and not found.history.broken:
                found.findings.append(self._from_empty(failed))
            if failed or found.history.broken:
                return found
            running.outcome = "ran the migrations from empty"
        found.schema, found.version_tables = self._scratch.read(build), [*build.version_tables]
        return found

    def _from_empty(self, error: BuildError) -> Finding:
        advice = "Correct it."
        if self._plan.source.alembic:
            advice += " If the history cannot start from empty, use --base."
        finding = self._scratch.blame(error, Check.HISTORY, "fails on an empty database", advice)
        return replace(finding, attribute="from empty")
