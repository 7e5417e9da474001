"""Builds the migrations and the models as two real databases, and compares them."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from testdb.databases.store import Entry
from testdb.drift_check import advice
from testdb.drift_check.bench import Bench
from testdb.drift_check.compare import Comparison, Spelled
from testdb.drift_check.findings import DRIFT, Finding
from testdb.drift_check.history import History, check_shape
from testdb.drift_check.lending import Lender
from testdb.drift_check.schema import Schema
from testdb.progress import log, step
from testdb.schema.build import Build
from testdb.schema.failures import BuildError

_ALEMBIC_TYPES = {"FOREIGN": "foreign_key_constraint", "UNIQUE": "unique_constraint"}


@dataclass
class Sides:
    findings: list[Finding] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    history: History = field(default_factory=History)
    schema: Schema | None = None  # of the migrations, unless they failed
    version_tables: list[str] = field(default_factory=list)


def examine(bench: Bench, models: bool, alembic: bool, with_schema: bool) -> Sides:
    """From the cache, if nothing that went into either side has changed."""
    checkout, inputs = bench.plan.checkout, bench.plan.inputs(bench.workshop.server_facts)
    key = [models, alembic, with_schema]
    known = checkout.cached("drift", key)
    if known and inputs.match(known["manifest"]):
        log.info("nothing has changed since the last check, so both sides are reused")
        return _from_json(known)
    with bench.build() as build:
        manifest = build.declared_inputs(inputs)
        sides = _Examination(bench, build).run(models, alembic)
        manifest = build.traced_inputs(inputs) | manifest
    if sides.schema:
        kept = sides.schema if with_schema else Schema(sides.schema.postgres, [])
        content = {**asdict(replace(sides, schema=None)), "schema": kept.as_json()}
        checkout.cache("drift", key, {**content, "manifest": manifest})
    return sides


def _from_json(content: dict[str, Any]) -> Sides:
    findings = [Finding(**finding) for finding in content["findings"]]
    history, schema = History(**content["history"]), Schema.from_json(content["schema"])
    return Sides(findings, content["remarks"], history, schema, content["version_tables"])


class _Examination:
    def __init__(self, bench: Bench, build: Build) -> None:
        self._bench, self._build, self._plan = bench, build, bench.plan

    def run(self, models: bool, alembic: bool) -> Sides:
        with self._bench.scratch(self._build, self._migrate) as (migrated, sides):
            if sides.schema and models:
                with step("comparing them with the models", "compared them with the models"):
                    self._compare(migrated, sides, sides.schema, alembic)
        return sides

    def _migrate(self) -> Sides:
        sides, build = Sides(), self._build
        with step("running the migrations from empty") as running:
            running.outcome = ""
            build.prepare()
            if self._plan.alembic:
                sides.history = History(**build.alembic("history"))
                sides.findings += check_shape(self._bench, sides.history)
            if sides.history.broken:
                return sides
            try:
                build.run_source()
            except BuildError as error:
                what, fix = "fails on an empty database", "Correct it. Nothing else was compared."
                sides.findings.append(self._bench.blame(error, "history", what, fix))
                return sides
            running.outcome = "ran the migrations from empty"
        return replace(
            sides, schema=self._bench.read(build), version_tables=[*build.version_tables]
        )

    def _compare(self, migrated: Entry, sides: Sides, actual: Schema, alembic: bool) -> None:
        build, workshop = self._build, self._bench.workshop
        declarations = build.load_models()
        with self._bench.scratch(build, lambda: self._create_all(actual)) as (_, built):
            if isinstance(built, BuildError):
                findings, alembic = [], True
                sides.remarks.append(
                    "create_all cannot build the models, so Alembic's compare_metadata was used, "
                    f"which sees much less. The cause: {built.failure.message.splitlines()[0]}"
                )
            else:
                findings = Comparison("models", built[1]).run(built[0], actual)

        def consult_alembic() -> list[Finding]:
            left_out = build.ask("autogenerate.excluded", objects=list(map(_as_alembic, findings)))
            kept = [f for index, f in enumerate(findings) if index not in left_out]
            kept = [advice.advise(finding, bool(self._plan.alembic)) for finding in kept]
            tables = sides.version_tables
            more = build.ask("autogenerate.compare", version_tables=tables) if alembic else []
            return kept + [_from_alembic(*entry) for entry in more]

        if self._plan.alembic or alembic:
            findings = workshop.continue_in(migrated, build, consult_alembic)
        else:
            findings = [advice.advise(finding, alembic=False) for finding in findings]
        sides.findings += [advice.locate(f, declarations, self._plan.root) for f in findings]

    def _create_all(self, actual: Schema) -> tuple[Schema, Spelled] | BuildError:
        build = self._build
        build.prepare()
        lender = Lender(actual, build.target)
        lender.lend_surroundings()
        try:
            spelled = Spelled(**build.create_all(lender.supply))
        except BuildError as error:
            failure = error.failure
            if not failure.message or not failure.kind or failure.sqlstate.startswith(("08", "5")):
                raise
            return error
        return lender.take_back(self._bench.read(build), spelled), spelled


def _as_alembic(finding: Finding) -> list[str]:
    kind = "table" if finding.kind not in ("column", "index", "constraint") else finding.kind
    if kind == "constraint":
        word = (finding.expected or finding.actual or "").partition(" ")[0]
        kind = _ALEMBIC_TYPES.get(word, "check_constraint" if word == "CHECK" else "table")
    return [kind, finding.schema or "public", finding.table, finding.name]


def _from_alembic(action: str, schema: str, table: str, name: str, text: str) -> Finding:
    subject = action.partition("_")[2]
    kind = "column" if action.startswith("modify_") else subject.replace("fk", "constraint")
    message = f"Alembic would {action.replace('_', ' ')} {name or table}".rstrip()
    return Finding(
        *(
            "alembic",
            DRIFT,
            kind or action,
            name or table or action,
            message,
            schema or "public",
            table,
        ),
        attribute=action,
        actual=text or None,
        advice="Run `alembic revision --autogenerate`. Or change the models.",
    )
