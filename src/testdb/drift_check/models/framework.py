"""For a framework that finds unmigrated models itself: its verdict, and what it cannot see."""

from dataclasses import replace

from testdb import files
from testdb.builder.build import Build
from testdb.drift_check.models import advice
from testdb.drift_check.models.comparison import Compared
from testdb.drift_check.models.prerequisites import Prerequisites
from testdb.drift_check.report.findings import DRIFT, NOTE, Check, Finding
from testdb.drift_check.schema.compare import Comparison
from testdb.drift_check.schema.items import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.runner.protocol import BuiltModels, ModelChange
from testdb.sources.failures import BuildError

_FOR_RAW_SQL = (
    "makemigrations cannot see this. Declare it in the models, and record that with"
    " SeparateDatabaseAndState. Or undo it with RunSQL."
)
_OWN_DEFAULT = "The field has its own `default`. To match, give it a `db_default` too."
# PostgreSQL's own, which a model has no option for.
_ONLY_IN_SQL = ("partitioning", "inherits", "persistence", "sequence")


def compare(
    scratch: ScratchDatabases, build: Build, changes: list[ModelChange], actual: Schema | None
) -> Compared:
    result = Compared([_unmigrated(change, scratch) for change in changes])
    result.unmigrated = list(result.findings)
    if not actual:
        return result
    with scratch.database(build, lambda: _create(scratch, build, actual)) as (_, outcome):
        if isinstance(outcome, BuildError):
            cause = outcome.failure.first_line
            result.skipped.append("what raw SQL has done to the models' tables")
            result.remarks.append(f"The models cannot be built without the migrations: {cause}")
            return result
    expected, built = outcome
    sides = (side.without_tables(set(built.left_out)) for side in (expected, actual))
    pending = {(c.table, name) for c in changes for name in (c.name, f"{c.name}_id")}
    for finding in Comparison(Check.MODELS, built.facts).run(*sides):
        if (finding.table, finding.name) not in pending:
            judged = _judged(finding, built)
            result.findings.append(advice.locate(judged, built.declarations, scratch.plan.root))
    return result


def _create(
    scratch: ScratchDatabases, build: Build, actual: Schema
) -> tuple[Schema, BuiltModels] | BuildError:
    build.prepare()
    prerequisites = Prerequisites(actual, build.target)
    prerequisites.create_schemas_and_extensions()
    while True:
        try:
            built = scratch.plan.source.models.create(build)
            return prerequisites.remove_from(scratch.read(build), built.facts), built
        except BuildError as error:
            if error.failure.lost_its_session or not error.failure.message:
                raise
            if not prerequisites.supply(error.failure):
                return error


def _judged(finding: Finding, built: BuiltModels) -> Finding:
    if finding.severity == NOTE:
        return replace(finding, advice=finding.advice and _OWN_DEFAULT)
    expected, actual = finding.expected or "", finding.actual or ""
    # Django's own operations disagree on when a text column gets its index for LIKE.
    is_for_like = finding.kind == "index" and finding.name.endswith("_like")
    acts_by_itself = " ON DELETE " in actual and " ON DELETE " not in expected
    is_key_option = expected.partition(" DEFERRABLE")[0] == actual.partition(" ON ")[0]
    is_only_sql = finding.attribute in _ONLY_IN_SQL or (acts_by_itself and is_key_option)
    if is_for_like or is_only_sql or finding.table in built.installed:
        return replace(finding, severity=NOTE)
    return replace(finding, advice=_FOR_RAW_SQL)


def _unmigrated(change: ModelChange, scratch: ScratchDatabases) -> Finding:
    """An installed app's migrations are not the project's to write, so those are only notes."""
    make = f"Run `manage.py makemigrations {change.app}`, or `testdb drift --fix`."
    return Finding(
        check=Check.MODELS,
        severity=NOTE if change.in_library else DRIFT,
        kind=change.kind,
        name=change.name,
        message=f"{change.kind} {change.name} has no migration for: {change.description}",
        schema="public",
        table=change.table,
        attribute=change.description,  # so that accepting one change does not accept the next
        advice="" if change.in_library else make,
        file=files.relative(change.file, scratch.plan.root),
        line=change.line,
    )
