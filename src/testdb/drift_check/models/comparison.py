"""Builds the models as a real database, and compares a migrated one with it."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from testdb.builder.build import Build
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.models import advice
from testdb.drift_check.models.prerequisites import Prerequisites
from testdb.drift_check.report.findings import DRIFT, NOTE, Check, Finding
from testdb.drift_check.schema import allowances
from testdb.drift_check.schema.compare import Comparison, Subject
from testdb.drift_check.schema.items import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.files import is_imported, python_files, relative
from testdb.runner import protocol
from testdb.runner.protocol import Declaration, Operation, SchemaObject
from testdb.sources import metadata
from testdb.sources.failures import BuildError, NoTablesError

_DECLARES_A_MODEL = re.compile(
    rb"(?m)^    __table(name)?__|^class .*(table=True|db\.Model\b)"
    rb"|^(\w+ = )?(\w+\.)?Table\(\s*\S+,\s*[\w.]*(?i:meta)"
)
_UNSEEN = "checks, defaults, enums and all else that Alembic does not compare"
_PARTS_OF_A_TABLE = ("column", "constraint", "index")
_ALEMBIC_TYPES = {"FOREIGN": "foreign_key_constraint", "UNIQUE": "unique_constraint"}


@dataclass
class Compared:
    findings: list[Finding] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    sides: list[Schema] = field(default_factory=list)  # the models' and the migrations'
    has_unimported: bool = False
    defaults: dict[tuple[str, str], str] = field(default_factory=dict)  # the models' own, as SQL
    unbuilt: set[str] = field(default_factory=set)  # tables that only Alembic has compared
    unmigrated: list[Finding] | None = None  # the findings that are the framework's own
    subjects: dict[Finding, Subject] = field(default_factory=dict)


class ModelsSide:
    def __init__(self, scratch: ScratchDatabases, build: Build) -> None:
        self._scratch, self._build, self._plan = scratch, build, scratch.plan

    def compare(self, migrated: DatabaseInfo, actual: Schema, alembic: bool) -> Compared:
        """With `alembic`, its own findings are added."""
        build, result = self._build, Compared()
        declarations = self._load(result)
        work = partial(self._build_and_compare, actual, declarations, result)
        with self._scratch.database(build, work) as (_, cause):
            if cause is not None:
                alembic = True
                result.skipped.append(_UNSEEN)
                result.remarks.append(
                    "create_all cannot build the models, so Alembic's compare_metadata was used, "
                    f"which sees much less. The cause: {cause}"
                )

        def in_the_migrated_database() -> list[Finding]:
            findings = filtered(build, result.findings, result.sides)
            findings = self._with_autogenerate(findings, alembic, result.unbuilt)
            unimported = self._unimported()
            declarations.extend(unimported)
            result.has_unimported |= bool(unimported)
            return self._with_unimported(findings, actual, unimported)

        findings = self._scratch.builder.continue_in(migrated, build, in_the_migrated_database)
        result.findings = [advice.locate(f, declarations, self._plan.root) for f in findings]
        return result

    def _load(self, result: Compared) -> list[Declaration]:
        """If nothing has imported any model, the files that declare them are imported here."""
        try:
            return metadata.load_models(self._build, self._plan.settings)
        except NoTablesError:
            if not (found := self._unimported()):
                raise
        root = self._plan.root
        names = ", ".join(sorted({relative(each.file or root, root) for each in found}))
        result.has_unimported = True
        result.remarks.append(
            f"No model was imported, so testdb imported {names}. Import them in env.py, "
            "or Alembic's autogenerate will drop their tables."
        )
        return metadata.load_models(self._build, self._plan.settings)

    def _build_and_compare(
        self, actual: Schema, declarations: list[Declaration], result: Compared
    ) -> str | None:
        """Build the models, and put the differences in `result`. Returns why not, if it cannot."""
        build = self._build
        build.prepare()
        if self._plan.settings.before:  # create_all would pass over a table that is there
            earlier = self._scratch.read(build)
            if names := _among(_altered_tables(earlier, actual), declarations):
                return f"`before` creates {names}, which the migrations then alter"
            if names := _among(_tables(earlier), declarations):
                result.skipped.append(f"the models of {names}, which `before` creates")
        prerequisites = Prerequisites(actual, build.target)
        prerequisites.create_schemas_and_extensions()
        try:
            facts = metadata.create_all(build, prerequisites.supply, True, prerequisites.stand_in)
        except BuildError as error:
            failure = error.failure
            if not failure.message or not failure.kind or failure.sqlstate.startswith(("08", "5")):
                raise
            return failure.first_line
        result.unbuilt = {table for _, table in prerequisites.stand_ins}
        for cause in dict.fromkeys(prerequisites.stand_ins.values()):
            tables = [table for (_, table), why in prerequisites.stand_ins.items() if why == cause]
            result.remarks.append(
                f"create_all cannot build {', '.join(tables)}, so Alembic's compare_metadata was "
                f"used there, which sees much less. The cause: {cause}"
            )
        if result.unbuilt:
            result.skipped.append(f"{_UNSEEN}, in {', '.join(sorted(result.unbuilt))}")
        expected = prerequisites.remove_from(self._scratch.read(build), facts)
        # Unbuilt tables then show no difference, and --fix still knows which types they use.
        expected = expected.with_tables_of(actual, result.unbuilt)
        comparison = Comparison(Check.MODELS, facts)
        result.findings = comparison.run(expected, actual)
        result.sides, result.subjects = comparison.sides, comparison.subjects
        result.defaults = {(table, name): sql for table, name, sql in facts.defaults}
        return None

    def _with_autogenerate(
        self, findings: list[Finding], for_all: bool, unbuilt: set[str]
    ) -> list[Finding]:
        """Add advice, and Alembic's own findings for all tables or for the unbuilt ones."""
        build, models = self._build, self._plan.source.models
        if not for_all and not unbuilt:
            operations = None
            if any(finding.severity == DRIFT for finding in findings):
                with suppress(BuildError):  # only the advice depends on it
                    operations = models.operations(build)
            return advice.advise(findings, operations)
        operations = models.operations(build)
        findings = advice.advise(findings, operations)
        if operations is None:  # Alembic can compare the models of any source, if it is installed
            operations = build.ask(protocol.Autogenerate([*build.version_tables]))
        return findings + [_from_alembic(o) for o in operations if for_all or o.table in unbuilt]

    def _unimported(self) -> list[Declaration]:
        paths = [relative(path, self._plan.root) for path in declaring_files(self._plan.folder)]
        return self._build.ask(protocol.FindUnimported(paths)) if paths else []

    def _with_unimported(
        self, findings: list[Finding], actual: Schema, unimported: list[Declaration]
    ) -> list[Finding]:
        """Autogenerate knows nothing of a model whose module env.py does not import."""
        root = self._plan.root
        built = {item.name for item in actual.items if item.kind in ("table", "view")}
        more = []
        for each in unimported:
            file = relative(each.file or root, root)
            fix = f"env.py does not import {file}. Import it there, or name it in `imports`."
            findings = [replace(f, advice=fix) if f.table == each.table else f for f in findings]
            if each.table not in built:
                # One that nothing imports may be dead code.
                severity = DRIFT if is_imported(Path(each.file), self._plan.folder) else NOTE
                message = f"table {each.table} has a model that no migration creates"
                finding = Finding(Check.MODELS, severity, "table", each.table, message, advice=fix)
                more.append(replace(finding, schema=each.schema or "public", table=each.table))
        return findings + filtered(self._build, more, [])


def _tables(schema: Schema) -> set[tuple[str, str]]:
    return {(item.schema, item.table) for item in schema.items if item.kind == "table"}


def _among(tables: set[tuple[str, str]], declarations: list[Declaration]) -> str:
    return ", ".join(d.table for d in declarations if (d.schema or "public", d.table) in tables)


def _altered_tables(earlier: Schema, later: Schema) -> set[tuple[str, str]]:
    parts = [
        {(*item.key, item.definition) for item in side.items if item.kind in _PARTS_OF_A_TABLE}
        for side in (earlier, later)
    ]
    return _tables(earlier) & {(schema, table) for schema, table, *_ in parts[0] ^ parts[1]}


def filtered(build: Build, findings: list[Finding], sides: list[Schema]) -> list[Finding]:
    """Without what env.py's `include_object` and `include_name` leave out."""
    if not findings:
        return findings
    positions = build.plan.source.models.excluded(build, list(map(_as_alembic, findings)))
    kept = [finding for index, finding in enumerate(findings) if index not in positions]
    return allowances.without_leftovers(kept, [findings[index] for index in positions], sides)


def declaring_files(folder: Path) -> list[Path]:
    """Those that seem to declare a model, whether or not anything imports them."""
    return [p for p in python_files(folder) if _DECLARES_A_MODEL.search(p.read_bytes())]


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
