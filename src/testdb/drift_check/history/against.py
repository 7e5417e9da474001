"""`--against`: the migrations beside a live database, a dump or a saved schema."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psycopg
from psycopg import sql

from testdb import files
from testdb.builder.build import Build
from testdb.databases.admin import explain_statement
from testdb.drift_check.history.from_empty import Outcome
from testdb.drift_check.models.comparison import filtered
from testdb.drift_check.report.findings import NOTE, Check, Finding
from testdb.drift_check.report.formats import Report
from testdb.drift_check.schema import reprint
from testdb.drift_check.schema.compare import Comparison
from testdb.drift_check.schema.items import Schema
from testdb.drift_check.scratch import ScratchDatabases
from testdb.progress import plural, step
from testdb.servers.base import Endpoint
from testdb.servers.connecting import Connection, connect, explain
from testdb.servers.given import GivenServer
from testdb.sources import metadata
from testdb.sources.failures import BuildError

_BOOKKEEPING = {
    *("alembic_version", "schema_migrations", "goose_db_version", "flyway_schema_history"),
    *("_prisma_migrations", "gorp_migrations", "_sqlx_migrations", "__diesel_schema_migrations"),
}


@dataclass(frozen=True)
class Other:
    title: str
    schema: Schema
    versions: dict[str, list[str]] | None = None  # in each version table; a saved schema has none


def read(scratch: ScratchDatabases, against: str) -> Other:
    if "://" in against:
        with live(scratch, against) as connection:
            return _of(scratch, connection, "database")
    path = Path(against).absolute()
    first = next((line for line in files.read_lines(path, errors="replace") if line.strip()), "{")
    if first.lstrip().startswith("{") or path.suffix == ".json":
        return Other("saved schema", Schema.load(Path(against)))

    def load(build: Build) -> Other:
        build.run_sql([path], is_dump=True, endpoint=build.target.admin)
        with scratch.connect(build) as connection:
            return _of(scratch, connection, "dump")

    with step(f"loading {path.name}", f"loaded {path.name} into a scratch database"):
        return scratch.in_empty(load)


def compare(scratch: ScratchDatabases, other: Other, found: Outcome, report: Report) -> None:
    assert found.schema
    history, tables = found.history, _BOOKKEEPING | set(found.version_tables)
    at = _revisions(scratch, other, found, report)
    is_behind = bool(at) and set(at) != set(history.heads)
    pending = history.after(at) if is_behind else []
    expected, actual = other.schema.without_tables(tables), found.schema
    is_other_version = expected.postgres != actual.postgres
    has_filters = scratch.plan.source.models.has_filters()

    def differences(theirs: Schema, built: Schema) -> list[Finding]:
        return Comparison(Check.AGAINST).run(theirs, built.without_tables(tables).as_of(theirs))

    def with_a_database(build: Build) -> list[Finding]:
        """Printing queries anew and asking env.py's filters both need one."""
        built, theirs = scratch.read(build), expected
        if is_other_version:
            with build.connect() as connection:
                theirs = reprint.as_printed_here(connection, scratch.reader, expected, built)
        if not has_filters:
            return differences(theirs, built)
        with suppress(BuildError):  # the filters work without models too
            metadata.load_models(build, scratch.plan.settings)
        return filtered(build, differences(theirs, built), [theirs, built])

    def at_its_revision(build: Build) -> list[Finding]:
        scratch.history.apply(build, [name for name in history.revisions if name not in pending])
        return with_a_database(build)

    def at_the_head(build: Build) -> list[Finding]:
        scratch.migrate(build)
        return with_a_database(build)

    if is_behind:
        findings = scratch.on_top_of(None, at_its_revision)
        message = f"the {other.title} is at {', '.join(at)}, and was compared as of then. "
        message += f"It has {plural(len(pending), 'revision')} pending: {', '.join(pending)}"
        note = scratch.finding(Check.AGAINST, "", "", message, "")
        report.findings.append(replace(note, severity=NOTE))
    elif (findings := differences(expected, actual)) and (is_other_version or has_filters):
        findings = scratch.in_empty(at_the_head)
    advice = f"Bring the {other.title} up to date, or write a migration that matches it."
    report.findings.extend(
        replace(f, advice="" if f.severity == NOTE else advice) for f in findings
    )
    if is_other_version and findings:
        report.remarks.append(
            f"The {other.title} is from PostgreSQL {expected.postgres}, and migrations "
            f"ran on {actual.postgres}. Some expressions may read differently for that alone."
        )


def _revisions(
    scratch: ScratchDatabases, other: Other, found: Outcome, report: Report
) -> list[str]:
    """The revisions that the other side is at, if the migrations have them all."""
    if other.versions is None or not (found.history.revisions and found.version_tables):
        return []
    at = sorted({v for table in found.version_tables for v in other.versions.get(table, [])})
    if unknown := [name for name in at if name not in found.history.revisions]:
        message = f"the {other.title} is at revision {unknown[0]}, which the migrations lack"
        advice = "Merge the branch that has it."
        report.findings.append(scratch.finding(Check.AGAINST, unknown[0], "", message, advice))
        return []
    if not at:
        report.remarks.append(
            f"The {other.title}'s revision is not known, so it was compared with the latest one."
        )
    return at


@contextmanager
def live(scratch: ScratchDatabases, url: str) -> Iterator[Connection]:
    """Somebody's own database, which must only be read."""
    address = GivenServer(scratch.plan.settings, scratch.plan.checkout, url).find().address
    with step(f'reading "{address.database}"', f'read "{address.database}" on {address.place}'):
        try:
            connection = connect(address)
        except psycopg.Error as error:
            raise explain(error, address) from None
        try:
            with connection:
                yield connection
        except psycopg.Error as error:
            raise explain_statement(error, Endpoint("given", address)) from None


def _of(scratch: ScratchDatabases, connection: Connection, title: str) -> Other:
    schema = scratch.reader.read(connection)
    versions: dict[str, list[str]] = {}
    for item in schema.items:
        if (item.kind, item.name) == ("column", "version_num"):
            query = sql.SQL("SELECT version_num::text FROM {} LIMIT 100")
            with suppress(psycopg.errors.InsufficientPrivilege), connection.transaction():
                connection.execute("SET TRANSACTION READ ONLY; SET LOCAL lock_timeout = '10s'")
                rows = connection.execute(query.format(sql.Identifier(item.schema, item.table)))
                versions.setdefault(item.table, []).extend(name for (name,) in rows)
    return Other(title, schema, versions)
