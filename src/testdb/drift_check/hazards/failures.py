"""What it means that the migrations failed on made-up rows, and how to get past that."""

import re
from dataclasses import replace

from testdb.drift_check.hazards import values
from testdb.drift_check.hazards.filling import Recipe, Table
from testdb.drift_check.hazards.sandbox import Run
from testdb.runner.protocol import Failure, Hazard
from testdb.sql.code import Code
from testdb.sql.commands import commands

_BAD_VALUE, _BROKEN_RULE, _NULL, _DUPLICATE = "22", "23", "23502", "23505"


def explain(run: Run, failure: Failure, recipe: Recipe) -> tuple[Hazard, Recipe]:
    """The finding, and rows with which the next run should get further."""
    place, named = _last_failure(run, failure)
    quoted = re.findall(r'"([^"]+)"', failure.message)
    filled = [
        table for table in run.tables.values() if table.rows and table.oid not in recipe.left_empty
    ]
    hazard = next((each for each in named if run.tables[each.oid] in filled), None)
    table = next((t for name in quoted for t in filled if t.name == name), None)
    table = run.tables[hazard.oid] if hazard else table or _last_read(run, filled)
    if not hazard:
        hazard = replace(place, schema=table.schema, table=table.name) if table else place
    if table and failure.sqlstate == _NULL:
        nulled = [n for n in hazard.columns if n in table.columns]
        hazard.columns = [n for n in nulled if table.columns[n].name in quoted[:1]]
    cause = failure.first_line
    cause = cause if failure.sqlstate or not failure.kind else f"{failure.kind}: {cause}"
    if _is_the_values_fault(run, failure, hazard):
        hazard = replace(hazard, kind="may_fail", what=f"failed on made-up values ({cause})")
    elif failure.sqlstate:
        what = f"fails once the table has rows ({cause})"
        hazard = replace(hazard, kind="fails_on_rows", what=what, lock="")
    else:
        hazard = replace(hazard, kind="fails_on_rows", what=f"fails on made-up rows ({cause})")
    return hazard, _easier(recipe, hazard, table, filled)


def _last_failure(run: Run, failure: Failure) -> tuple[Hazard, list[Hazard]]:
    """Where it failed, and an entry for each table that the failed statement names."""
    place = Hazard("", "", "", "", failure.statement, file=failure.file, line=failure.line)
    place.revision = failure.revision
    named: list[Hazard] = []
    for each in run.seen if failure.sqlstate else []:
        if each.kind == "failed" and each.oid:
            named.append(each)
        elif each.kind == "failed":
            place, named = each, []
        elif each.kind == "ran":  # the migration has caught any earlier failure
            named = []
    return place, named


def _last_read(run: Run, filled: list[Table]) -> Table | None:
    """Code that fails by itself has most likely tripped over the rows that it just fetched."""
    for hazard in reversed(run.seen):
        names = Code.of(hazard.statement).names if hazard.kind == "ran" else []
        if table := next((t for name in names for t in filled if t.name == name), None):
            return table
    return None


def _is_the_values_fault(run: Run, failure: Failure, hazard: Hazard) -> bool:
    """Real rows may pass a cast, or a new rule on old columns, that made-up ones do not."""
    ran = commands(hazard.statement)
    if failure.sqlstate.startswith(_BAD_VALUE):
        return bool(hazard.columns) or not all(each.match("ALTER|UPDATE") for each in ran)
    if not ran or not failure.sqlstate.startswith(_BROKEN_RULE):
        return False
    if all(each.match("INSERT ... VALUES") for each in ran):
        return failure.sqlstate == _DUPLICATE  # a made-up row has the key of a seeded one
    if not hazard.columns or any(each.match("UPDATE|DELETE|INSERT") for each in ran):
        return False
    rows = list(zip(*(run.before[hazard.oid].get(n, []) for n in hazard.columns), strict=False))
    has_expression = any(each.search("( ... (") for each in ran)
    return failure.sqlstate != _DUPLICATE or has_expression or len(set(rows)) < len(rows)


def _easier(recipe: Recipe, hazard: Hazard, table: Table | None, filled: list[Table]) -> Recipe:
    """Try nulls first, which pass most rules. If those were tried, leave the table empty."""
    if table and hazard.kind == "may_fail":
        optional = [n for n, column in table.columns.items() if not column.required]
        places = {(table.oid, n) for n in hazard.columns if n in optional}
        if places := places - {place for place, _ in recipe.values}:
            return recipe.varying(values.null, *sorted(places))
    emptied = [table] if table else filled
    return replace(recipe, left_empty=recipe.left_empty | {each.oid for each in emptied})
