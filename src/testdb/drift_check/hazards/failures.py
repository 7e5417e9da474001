"""What it means that the migrations failed on made-up rows, and how to get past that."""

import re
from dataclasses import replace

from testdb.drift_check.hazards import values
from testdb.drift_check.hazards.filling import Table, Wishes
from testdb.drift_check.hazards.stage import Run
from testdb.runner.protocol import Failure, Hazard
from testdb.sql.code import Code
from testdb.sql.commands import commands

_BAD_VALUE, _BROKEN_RULE, _NULL, _DUPLICATE = "22", "23", "23502", "23505"


def explain(run: Run, failure: Failure, wishes: Wishes) -> tuple[Hazard, Wishes]:
    """The finding, and rows with which the next run should get further."""
    place = Hazard("", "", "", "", failure.statement, file=failure.file, line=failure.line)
    place.revision = failure.revision
    named = []
    for each in run.seen if failure.sqlstate else []:
        if each.kind == "failed" and each.oid:
            named.append(each)
        elif each.kind in ("failed", "ran"):  # it got over any earlier failure
            place, named = each if each.kind == "failed" else place, []
    quoted = re.findall(r'"([^"]+)"', failure.message)
    filled = [
        table for table in run.tables.values() if table.rows and table.oid not in wishes.spared
    ]
    hazard = next((each for each in named if run.tables[each.oid] in filled), None)
    table = next((t for name in quoted for t in filled if t.name == name), None)
    table = run.tables[hazard.oid] if hazard else table or _last_read(run, filled)
    if not hazard:
        schema = Code.of(table.qualified).names[0] if table else ""
        hazard = replace(place, schema=schema, table=table.name if table else "")
    if table and failure.sqlstate == _NULL:
        nulled = [n for n in hazard.columns if n in table.columns]
        hazard.columns = [n for n in nulled if Code.of(table.columns[n].name).value in quoted[:1]]
    cause = failure.message.partition("\n")[0]
    cause = cause if failure.sqlstate or not failure.kind else f"{failure.kind}: {cause}"
    if _is_the_values_fault(run, failure, hazard):
        hazard = replace(hazard, kind="may_fail", what=f"failed on made-up values ({cause})")
    elif failure.sqlstate:
        what = f"fails once the table has rows ({cause})"
        hazard = replace(hazard, kind="fails_on_rows", what=what, lock="")
    else:
        hazard = replace(hazard, kind="fails_on_rows", what=f"fails on made-up rows ({cause})")
    return hazard, _gentler(wishes, hazard, table, filled)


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


def _gentler(wishes: Wishes, hazard: Hazard, table: Table | None, filled: list[Table]) -> Wishes:
    """Nulls pass most rules, and leave the table its rows. Failing that, it is left empty."""
    if table and hazard.kind == "may_fail":
        optional = [n for n, column in table.columns.items() if not column.required]
        places = {(table.oid, n) for n in hazard.columns if n in optional}
        if places := places - {place for place, _ in wishes.values}:
            return wishes.varying(values.null, *sorted(places))
    return replace(wishes, spared=wishes.spared | {t.oid for t in ([table] if table else filled)})
