"""Applies the new migrations to the base with rows in it, and reports what was seen."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

from testdb import files
from testdb.builder.build import Build
from testdb.databases.project import DatabaseInfo
from testdb.drift_check.hazards import filling, safe_ways
from testdb.drift_check.hazards.filling import Table
from testdb.drift_check.report.findings import ACCEPTED, DRIFT, NOTE, Check, Finding
from testdb.drift_check.report.formats import Report
from testdb.drift_check.scratch import ScratchDatabases
from testdb.progress import step
from testdb.runner.protocol import Failure, Hazard
from testdb.servers.connecting import connect_to
from testdb.sources.failures import BuildError
from testdb.sql.code import Code
from testdb.sql.commands import commands

_MOST_RUNS = 6
_NULL, _NO_PARENT, _DUPLICATE, _CHECK = "23502", "23503", "23505", "23514"
_PENDING_TRIGGERS, _GENERATED_ALWAYS = "55006", "428C9"
_IMPLIED = ("blocks", "time_zone")
_STOPS = {"AccessExclusiveLock": "reads and writes"}
_ACCEPTS = re.compile(r"(?:#|--)\s*testdb:\s*accept\s+(\w+)\W+(?:because\W+)?(?!because\b)\w")


class Rehearsal:
    def __init__(self, scratch: ScratchDatabases, new: list[str], base: DatabaseInfo) -> None:
        self._scratch, self._new, self._base = scratch, new, base
        self._seen: dict[tuple[object, ...], Hazard] = {}
        self._tables: list[Table] = []

    def run(self, report: Report) -> None:
        """A table on whose rows it fails is left empty the next time, so that all is seen."""
        spared: set[str] = set()
        with step("looking for hazards", "looked for hazards"):
            for runs_left in reversed(range(_MOST_RUNS)):
                failure = self._scratch.on_top_of(self._base, partial(self._once, spared))
                if not failure:
                    break
                blamed = self._blame(failure)
                spared |= {t.name for t in (blamed if blamed and runs_left > 1 else self._tables)}
            else:
                report.skipped.append("the hazards after a statement that failed")
        hazards = list(self._seen.values())
        # A hazard that implies the lock is all there is to say of its statement.
        worse = {_place(h) for h in hazards if h.kind in ("rewrites", "fails_on_rows")}
        kept = (h for h in hazards if h.kind not in _IMPLIED or _place(h) not in worse)
        report.findings.extend(map(self._finding, kept))
        unfilled = {table.name for table in self._tables if not table.rows}
        if empty := sorted(unfilled - {h.table for h in hazards if h.kind == "fails_on_rows"}):
            names = ", ".join(empty)
            report.remarks.append(f"Less shows on tables that could not be filled: {names}.")

    def _once(self, spared: set[str], build: Build) -> Failure | None:
        with connect_to(build.target.admin, build.target.database) as connection:
            ledgers = connection.execute(
                "SELECT attrelid::regclass::text FROM pg_attribute WHERE attname = 'version_num'"
            )
            build.version_tables.update(name.rpartition(".")[2].strip('"') for (name,) in ledgers)
            tables = filling.fill(connection, spared | build.version_tables)
        self._tables = [table for table in tables if table.name not in build.version_tables]
        rows = {str(table.oid): table.rows for table in self._tables}
        seen, failure = list[Hazard](), None
        try:
            self._scratch.history.rehearse(build, self._new, rows, seen)
        except BuildError as error:
            failure = error.failure
        for hazard in seen:
            if not failure or hazard.kind != "breaks_running_code":  # the name may yet come back
                self._seen.setdefault((*_place(hazard), hazard.what), hazard)
        return failure

    def _blame(self, failure: Failure) -> list[Table]:
        names = [name for command in commands(failure.statement) for name in command.names]
        names += re.findall(r'"([^"]+)"', failure.message)
        named = [t for name in names for t in self._tables if t.rows and t.name == name]
        if named and _fails_whatever_the_rows(failure, named[0]):
            what = f"fails once the table has rows ({failure.message.splitlines()[0]})"
            schema = named[0].qualified.partition(".")[0].strip('"')
            hazard = Hazard("fails_on_rows", schema, named[0].name, what, failure.statement)
            hazard = replace(
                hazard, revision=failure.revision, file=failure.file, line=failure.line
            )
            self._seen.setdefault((*_place(hazard), hazard.kind), hazard)
        return named[:1]

    def _finding(self, hazard: Hazard) -> Finding:
        root, lock = self._scratch.plan.root, ""
        if hazard.lock:
            mode = re.sub(r"(?<=.)(?=[A-Z])", " ", hazard.lock.removesuffix("Lock")).upper()
            lock = f"{mode} on {hazard.locked}, which stops its {_STOPS.get(hazard.lock, 'writes')}"
        finding = Finding(
            check=Check.HAZARDS,
            severity=ACCEPTED if _is_accepted(hazard) else DRIFT,
            kind="table",
            name=hazard.table,
            message=f"{hazard.kind}: {hazard.table}: it {hazard.what}",
            schema=hazard.schema,
            table=hazard.table,
            advice=safe_ways.advise(hazard, self._scratch.history),
            revision=hazard.revision,
            file=files.relative(hazard.file or root, root),
            line=hazard.line,
            hazard=hazard.kind,
            statement=hazard.statement.strip(),
            lock=lock,
        )
        if hazard.kind != "time_zone":
            return finding
        message = f"{hazard.table}: it {hazard.what}, and so rewrites the table outside UTC"
        advice = "Begin with: SET LOCAL timezone = 'UTC'"
        return replace(finding, severity=NOTE, hazard="rewrites", message=message, advice=advice)


def _place(hazard: Hazard) -> tuple[str, int, str]:
    return hazard.file, hazard.line, hazard.table


def _fails_whatever_the_rows(failure: Failure, table: Table) -> bool:
    """Any other failure may be the fault of the made-up values."""
    if failure.sqlstate in (_NULL, _PENDING_TRIGGERS, _GENERATED_ALWAYS):
        return True
    ran = commands(failure.statement)
    own_parts = (found["own"] for each in ran if (found := each.match("own... {REFERENCES|$}")))
    names = {name for part in own_parts for name in part.names}
    if any(Code.of(column.name).value in names for column in table.columns.values()):
        return False
    adds = {_NO_PARENT: "REFERENCES", _DUPLICATE: "UNIQUE | PRIMARY KEY", _CHECK: "ADD COLUMN"}
    rule = adds.get(failure.sqlstate)  # on a new column, whose default breaks it
    return bool(rule and any(command.search(rule) for command in ran))


def _is_accepted(hazard: Hazard) -> bool:
    """By a comment with a reason, on the statement's first line or just above it."""
    if not hazard.line:
        return False
    *above, own = files.read_text(Path(hazard.file), errors="replace").splitlines()[: hazard.line]
    while above and above[-1].lstrip().startswith(("#", "--")):
        own += f"\n{above.pop()}"
    return any(hazard.kind in _ACCEPTS.findall(line) for line in own.splitlines())
