"""Builds the migrations and the models as two real databases, and compares them."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from testdb.databases.project import DatabaseInfo
from testdb.drift_check import advice, model_changes
from testdb.drift_check.compare import Comparison
from testdb.drift_check.findings import DRIFT, Check, Finding, Severity
from testdb.drift_check.history import check_shape
from testdb.drift_check.prerequisites import Prerequisites
from testdb.drift_check.schema import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.progress import log, step
from testdb.runner import protocol
from testdb.runner.protocol import History, Operation, SchemaObject, Spelled
from testdb.sources import metadata
from testdb.sources.build import Build
from testdb.sources.failures import BuildError

_ALEMBIC_TYPES = {"FOREIGN": "foreign_key_constraint", "UNIQUE": "unique_constraint"}


@dataclass
class Examination:
    findings: list[Finding] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    history: History = field(default_factory=History)
    schema: Schema | None = None  # of the migrations, unless they failed
    version_tables: list[str] = field(default_factory=list)


def examine(
    scratch: ScratchDatabases, models: bool, alembic: bool, with_schema: bool
) -> Examination:
    """From the cache, if nothing that went into either side has changed."""
    checkout, inputs = scratch.plan.checkout, scratch.plan.inputs(scratch.builder.server_facts)
    key = [models, alembic, with_schema]
    known = checkout.cached("drift", key)
    if known and inputs.match(known["manifest"]):
        log.info("nothing has changed since the last check, so both sides are reused")
        return _from_json(known)
    with scratch.build() as build:
        manifest = build.declared_inputs(inputs)
        found = _Examiner(scratch, build).run(models, alembic)
        manifest = build.traced_inputs(inputs) | manifest
    if found.schema:
        kept = found.schema if with_schema else Schema(found.schema.postgres, [])
        content = {**asdict(replace(found, schema=None)), "schema": kept.as_json()}
        checkout.cache("drift", key, {**content, "manifest": manifest})
    return found


def _from_json(content: dict[str, Any]) -> Examination:
    findings = [
        Finding(**f | {"check": Check(f["check"]), "severity": Severity(f["severity"])})
        for f in content["findings"]
    ]
    history, schema = History(**content["history"]), Schema.from_json(content["schema"])
    return Examination(findings, content["remarks"], history, schema, content["version_tables"])


class _Examiner:
    def __init__(self, scratch: ScratchDatabases, build: Build) -> None:
        self._scratch, self._build, self._plan = scratch, build, scratch.plan
        self._changes: protocol.ModelChanges | None = None

    def run(self, models: bool, alembic: bool) -> Examination:
        with self._scratch.database(self._build, self._migrate) as (migrated, found):
            if models and self._changes:
                found.findings += model_changes.unmigrated(self._scratch, self._changes)
            elif models and found.schema:
                with step("comparing them with the models", "compared them with the models"):
                    self._compare(migrated, found, found.schema, alembic)
        return found

    def _migrate(self) -> Examination:
        found, build = Examination(), self._build
        with step("running the migrations from empty") as running:
            running.outcome = ""
            build.prepare()
            if alembic := self._plan.source.alembic:
                found.history = alembic.ask(build, protocol.ReadHistory())
                found.findings += check_shape(self._scratch, found.history)
            self._changes = self._plan.source.detect_changes(build)
            if self._changes and self._changes.conflicts:
                found.findings += model_changes.conflicts(self._scratch, self._changes)
                return found
            if found.history.broken:
                return found
            try:
                self._plan.source.build(build, None)
            except BuildError as error:
                what, fix = "fails on an empty database", "Correct it. Nothing else was compared."
                found.findings.append(self._scratch.blame(error, Check.HISTORY, what, fix))
                return found
            running.outcome = "ran the migrations from empty"
        return replace(
            found, schema=self._scratch.read(build), version_tables=[*build.version_tables]
        )

    def _compare(
        self, migrated: DatabaseInfo, found: Examination, actual: Schema, alembic: bool
    ) -> None:
        build, builder = self._build, self._scratch.builder
        declarations = metadata.load_models(build)
        with self._scratch.database(build, lambda: self._create_all(actual)) as (_, built):
            if isinstance(built, BuildError):
                findings, alembic = [], True
                found.remarks.append(
                    "create_all cannot build the models, so Alembic's compare_metadata was used, "
                    f"which sees much less. The cause: {built.failure.message.splitlines()[0]}"
                )
            else:
                findings = Comparison(Check.MODELS, built[1]).run(built[0], actual)

        def consult_alembic() -> list[Finding]:
            left_out = build.ask(protocol.FindExcluded(list(map(_as_alembic, findings))))
            kept = [f for index, f in enumerate(findings) if index not in left_out]
            kept = [advice.advise(finding, bool(self._plan.source.alembic)) for finding in kept]
            tables = found.version_tables
            more = build.ask(protocol.Autogenerate(tables)) if alembic else []
            return kept + list(map(_from_alembic, more))

        if self._plan.source.alembic or alembic:
            findings = builder.continue_in(migrated, build, consult_alembic)
        else:
            findings = [advice.advise(finding, alembic=False) for finding in findings]
        found.findings += [advice.locate(f, declarations, self._plan.root) for f in findings]

    def _create_all(self, actual: Schema) -> tuple[Schema, Spelled] | BuildError:
        build = self._build
        build.prepare()
        prerequisites = Prerequisites(actual, build.target)
        prerequisites.create_schemas_and_extensions()
        try:
            spelled = metadata.create_all(build, prerequisites.supply)
        except BuildError as error:
            failure = error.failure
            if not failure.message or not failure.kind or failure.sqlstate.startswith(("08", "5")):
                raise
            return error
        return prerequisites.remove_from(self._scratch.read(build), spelled), spelled


def _as_alembic(finding: Finding) -> SchemaObject:
    kind = "table" if finding.kind not in ("column", "index", "constraint") else finding.kind
    if kind == "constraint":
        word = (finding.expected or finding.actual or "").partition(" ")[0]
        kind = _ALEMBIC_TYPES.get(word, "check_constraint" if word == "CHECK" else "table")
    return SchemaObject(kind, finding.schema or "public", finding.table, finding.name)


def _from_alembic(operation: Operation) -> Finding:
    action, table, name = operation.action, operation.table, operation.name
    subject = action.partition("_")[2]
    kind = "column" if action.startswith("modify_") else subject.replace("fk", "constraint")
    message = f"Alembic would {action.replace('_', ' ')} {name or table}".rstrip()
    return Finding(
        check=Check.ALEMBIC,
        severity=DRIFT,
        kind=kind or action,
        name=name or table or action,
        message=message,
        schema=operation.schema or "public",
        table=table,
        attribute=action,
        actual=operation.text or None,
        advice="Run `alembic revision --autogenerate`. Or change the models.",
    )
