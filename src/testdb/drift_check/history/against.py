"""`--against`: the migrations beside a live database, a dump or a saved schema."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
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
    versions: dict[str, list[str]] = field(default_factory=dict)  # in each version table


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
    history = found.history
    at = sorted({v for table in found.version_tables for v in other.versions.get(table, [])})
    if unknown := [name for name in at if history.revisions and name not in history.revisions]:
        message = f"the {other.title} is at revision {unknown[0]}, which the migrations lack"
        advice = "Merge the branch that has it."
        report.findings.append(scratch.about(Check.AGAINST, unknown[0], "", message, advice))
    elif history.revisions and found.version_tables and not at and other.title != "saved schema":
        report.remarks.append(
            f"The {other.title}'s revision is not known, so the head stands for it."
        )
    is_behind = bool(at and history.revisions and not unknown) and set(at) != set(history.heads)
    pending = history.after(at) if is_behind else []
    tables = _BOOKKEEPING | set(found.version_tables)
    expected, actual = other.schema.without_tables(tables), found.schema

    is_other_version = expected.postgres != actual.postgres

    def differences(expected: Schema, built: Schema) -> list[Finding]:
        return Comparison(Check.AGAINST).run(expected, built.without_tables(tables).as_of(expected))

    def as_of_its_revision(build: Build) -> list[Finding]:
        if is_behind:
            scratch.history.apply(
                build, [name for name in history.revisions if name not in pending]
            )
        else:
            scratch.plan.source.build(build)
        built, theirs = scratch.read(build), expected
        if is_other_version:
            with build.connect() as connection:
                theirs = reprint.as_printed_here(connection, scratch.reader, expected, built)
        if not scratch.plan.source.models.has_filters():
            return differences(theirs, built)
        with suppress(BuildError):
            metadata.load_models(build, scratch.plan.settings)
        return filtered(build, differences(theirs, built), [theirs, built])

    def from_empty(build: Build) -> list[Finding]:
        build.prepare()
        return as_of_its_revision(build)

    findings = differences(expected, actual)
    if is_behind:
        findings = scratch.on_top_of(None, as_of_its_revision)
    elif findings and (is_other_version or scratch.plan.source.models.has_filters()):
        findings = scratch.in_empty(from_empty)
    if is_behind:
        message = f"the {other.title} is at {', '.join(at)}, and was compared as of then. "
        message += f"It has {plural(len(pending), 'revision')} pending: {', '.join(pending)}"
        report.findings.append(
            replace(scratch.about(Check.AGAINST, "", "", message, ""), severity=NOTE)
        )
    advice = f"Bring the {other.title} up to date, or write a migration that matches it."
    report.findings.extend(
        replace(f, advice="" if f.severity == NOTE else advice) for f in findings
    )
    if is_other_version and findings:
        report.remarks.append(
            f"The {other.title} is from PostgreSQL {expected.postgres}, and migrations "
            f"ran on {actual.postgres}. Some expressions may read differently for that alone."
        )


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
    other = Other(title, scratch.reader.read(connection))
    for item in other.schema.items:
        if (item.kind, item.name) == ("column", "version_num"):
            query = sql.SQL("SELECT version_num::text FROM {} LIMIT 100")
            with suppress(psycopg.errors.InsufficientPrivilege), connection.transaction():
                connection.execute("SET TRANSACTION READ ONLY; SET LOCAL lock_timeout = '10s'")
                rows = connection.execute(query.format(sql.Identifier(item.schema, item.table)))
                other.versions.setdefault(item.table, []).extend(name for (name,) in rows)
    return other
