"""Holds the template against a build from nothing, whenever a command has made one anyway."""

from collections.abc import Callable, Collection
from typing import TypeVar

from testdb.databases import cleanup
from testdb.databases.marks import Kind
from testdb.databases.project import DatabaseInfo, ProjectDatabases
from testdb.databases.templates import Template, Templates
from testdb.drift_check.schema.catalog import Reader
from testdb.drift_check.schema.items import Schema
from testdb.progress import first_three, log
from testdb.servers.connecting import connect_to

T = TypeVar("T", bound=Template)


def schema_of(databases: ProjectDatabases, entry: DatabaseInfo) -> Schema:
    """Of a copy, since a template takes no connections."""
    with databases.dropping_on_failure(databases.copy(entry)) as copy:
        with connect_to(databases.admin.endpoint, copy.name) as connection:
            schema = Reader().read(connection)
        databases.drop(copy, quiet=True)
    return schema


def differences(one: Schema, other: Schema, without: Collection[str] = ()) -> list[str]:
    ours, theirs = ({i.key: i for i in s.without_tables({*without}).items} for s in (one, other))
    changed = sorted(key for key in {*ours, *theirs} if ours.get(key) != theirs.get(key))
    return [
        f"{kind} {table}.{name}" if table not in ("", name) else f"{kind} {name}"
        for _, table, kind, name in changed
    ]


def replace(databases: ProjectDatabases, templates: Templates, build: Callable[[], T]) -> T:
    """`build` makes the template from nothing. None that was built in stages outlives it."""
    old = templates.current()
    before = schema_of(databases, old.entry) if old else None
    new = build()
    if before and (changed := differences(before, schema_of(databases, new.entry))):
        log.warning(
            "the template was STALE, and has been replaced: a build from nothing differs in %s. "
            "The build depends on something that testdb cannot see. Name it in `watch`, or set "
            "incremental = false",
            first_three(changed),
        )
    others = [e for e in databases.latest_first(Kind.TEMPLATE) if e.oid != new.entry.oid]
    doubtful = [
        e for e in others if (e.mark and e.mark.in_stages) or (old and e.oid == old.entry.oid)
    ]
    cleanup.sweep(databases, doubtful)
    return new
