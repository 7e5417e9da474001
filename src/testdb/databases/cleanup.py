"""Which databases are left over."""

from collections.abc import Collection
from contextlib import suppress

from testdb.databases.admin import template_lock
from testdb.databases.marks import Kind
from testdb.databases.project import DatabaseInfo, ProjectDatabases
from testdb.errors import ServerError
from testdb.progress import log

_KEPT = {Kind.TEMPLATE: 5, Kind.CHECKPOINT: 10}
FAILURES_KEPT = 5
DAY = 86400
_DERIVED = """
    SELECT oid, datname FROM pg_database
    WHERE EXISTS (SELECT FROM unnest(%s::text[]) n WHERE datname <> n AND strpos(datname, n) > 0)
      AND coalesce(shobj_description(oid, 'pg_database'), '') !~ '^testdb:'
"""


def split_by_owner(databases: ProjectDatabases) -> tuple[list[DatabaseInfo], list[DatabaseInfo]]:
    """Databases that belong to a running process, and those whose process has ended."""
    entries = databases.all()  # before the locks: an owner takes its lock first
    held = databases.admin.holders()
    owned = [(e, int(e.mark.owner, 16) in held) for e in entries if e.mark and e.mark.owner]
    return [e for e, alive in owned if alive], [e for e, alive in owned if not alive]


def abandoned(databases: ProjectDatabases) -> list[DatabaseInfo]:
    half_dropped = [e for e in databases.all() if e.half_dropped and e.mark and not e.mark.owner]
    return split_by_owner(databases)[1] + half_dropped


def expired(databases: ProjectDatabases) -> list[DatabaseInfo]:
    now = databases.admin.now()
    busy = {oid for (oid,) in databases.admin.rows("SELECT datid FROM pg_stat_activity")}
    due = [e for e in databases.all() if e.mark and e.mark.expires and e.mark.expires < now]
    further = (e for e in (databases.with_further() if due else []) if e.oid in busy)
    in_use = {entry.mark.goes_with for entry in further if entry.mark}
    return [entry for entry in due if entry.oid not in busy and entry.name not in in_use]


def old_templates(databases: ProjectDatabases) -> list[DatabaseInfo]:
    """And checkpoints: beyond the latest few, unless one is in use, or lately was elsewhere."""
    entries, now, held = databases.all(), databases.admin.now(), databases.admin.holders()
    marks = {entry.oid: entry.mark for entry in entries if entry.mark}
    in_use = {mark.template for mark in marks.values() if mark.kind == Kind.MAIN}
    surplus = [e for kind, kept in _KEPT.items() for e in databases.latest_first(kind)[kept:]]
    return [
        entry
        for entry in surplus
        if entry.oid in marks
        and entry.name not in in_use
        and template_lock(entry.name) not in held
        and (marks[entry.oid].checkout == databases.checkout or now - marks[entry.oid].used > DAY)
    ]


def stale(databases: ProjectDatabases) -> list[DatabaseInfo]:
    found = abandoned(databases) + expired(databases) + old_templates(databases)
    return list({entry.oid: entry for entry in found}.values())


def surplus_failures(databases: ProjectDatabases, room: int) -> list[DatabaseInfo]:
    marks = {
        e.oid: e.mark for e in databases.all() if e.mark and e.mark.checkout == databases.checkout
    }
    kept = [e for e in databases.all() if e.kind == Kind.KEPT and e.oid in marks]
    return sorted(kept, key=lambda entry: -marks[entry.oid].used)[max(room, FAILURES_KEPT) :]


def drop_unless_claimed(databases: ProjectDatabases, entry: DatabaseInfo) -> bool:
    """Drop a leftover, unless it has come back into use since it was listed."""
    key = template_lock(entry.name)
    if not databases.admin.try_lock(key):
        return False
    try:
        now = databases.named(entry.name)
        if now and now.mark == entry.mark:
            if entry.kind == Kind.RUN:
                collect_derived(databases, [entry.name])
            databases.drop(entry, quiet=True)
            return True
        return False
    finally:
        databases.admin.unlock(key)


def collect_derived(databases: ProjectDatabases, run_names: Collection[str]) -> None:
    """Databases that a suite made for itself, such as `{DB_NAME}_test`.

    A run's name ends in random digits, so a name that contains it belongs to that run.
    """
    admin = databases.admin
    for oid, name in admin.rows(_DERIVED, [list(run_names)]):
        if admin.endpoint.private:
            databases.drop(databases.adopt(oid, name), quiet=True)
        else:
            log.warning(
                'the tests left the database "%s" behind. testdb did not create it, so on this '
                "server it is yours to drop.",
                name,
            )


def sweep(databases: ProjectDatabases, entries: list[DatabaseInfo]) -> None:
    """Housekeeping on the way to something else, so a failure is no reason to stop."""
    for entry in entries:
        with suppress(ServerError):
            if drop_unless_claimed(databases, entry):
                log.debug('dropped the leftover "%s"', entry.name)
