"""Which of a project's databases are left over, its further ones included."""

from collections.abc import Collection
from contextlib import suppress

from testdb.databases.admin import template_lock
from testdb.databases.marks import Kind, Mark
from testdb.databases.project import DatabaseInfo, ProjectDatabases
from testdb.databases.sets import MAIN
from testdb.errors import ServerError
from testdb.progress import log

_KEPT = {Kind.TEMPLATE: 5, Kind.CHECKPOINT: 10}
FAILURES_KEPT = 5
DAY = 86400
_DERIVED = """
    SELECT oid, datname FROM pg_database
    WHERE EXISTS (SELECT FROM unnest(%s::text[]) n WHERE strpos(datname, n) > 0)
      AND oid <> ALL (%s::oid[])
      AND coalesce(shobj_description(oid, 'pg_database'), '') !~ '^testdb:'
"""


def _marked(databases: ProjectDatabases) -> list[tuple[DatabaseInfo, Mark]]:
    return [(entry, entry.mark) for entry in databases.with_further() if entry.mark]


def in_runs(databases: ProjectDatabases) -> list[DatabaseInfo]:
    """Databases that belong to a running process."""
    entries = databases.all()  # before the locks: an owner takes its lock first
    held = databases.admin.holders()
    return [e for e in entries if e.mark and e.mark.owner and int(e.mark.owner, 16) in held]


def abandoned(databases: ProjectDatabases) -> list[DatabaseInfo]:
    """Those whose process has ended, whose drop was interrupted, or whose main one is gone."""
    marked = _marked(databases)  # before the locks, as above
    held, names = databases.admin.holders(), {"", *(entry.name for entry, _ in marked)}
    ended = [entry for entry, mark in marked if mark.owner and int(mark.owner, 16) not in held]
    unowned = [(entry, mark) for entry, mark in marked if not mark.owner]
    return ended + [e for e, mark in unowned if e.half_dropped or mark.goes_with not in names]


def expired(databases: ProjectDatabases) -> list[DatabaseInfo]:
    now = databases.admin.now()
    busy = {oid for (oid,) in databases.admin.rows("SELECT datid FROM pg_stat_activity")}
    marked = _marked(databases)
    in_use = {mark.goes_with or entry.name for entry, mark in marked if entry.oid in busy}
    due = (entry for entry, mark in marked if mark.expires and mark.expires < now)
    return [entry for entry in due if entry.name not in in_use]


def old_templates(databases: ProjectDatabases) -> list[DatabaseInfo]:
    """And checkpoints: beyond the latest few, unless one is in use, or lately was elsewhere."""
    marked, now, held = _marked(databases), databases.admin.now(), databases.admin.holders()
    marks = {entry.oid: mark for entry, mark in marked if not mark.goes_with}
    in_use = {mark.template for _, mark in marked if mark.kind == Kind.MAIN}
    each = map(databases.of, dict.fromkeys(mark.further for mark in marks.values()))
    surplus = [e for own in each for kind, n in _KEPT.items() for e in own.latest_first(kind)[n:]]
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
    return with_theirs(databases, found)


def with_theirs(databases: ProjectDatabases, entries: list[DatabaseInfo]) -> list[DatabaseInfo]:
    """Each of these once, and then the further databases that go with them."""
    names = {entry.name for entry in entries}
    theirs = [e for e, mark in _marked(databases) if mark.goes_with in names] if names else []
    return list({entry.oid: entry for entry in entries + theirs}.values())


def surplus_failures(databases: ProjectDatabases, room: int) -> list[DatabaseInfo]:
    marks = {
        e.oid: e.mark for e in databases.all() if e.mark and e.mark.checkout == databases.checkout
    }
    kept = [e for e in databases.all() if e.kind == Kind.KEPT and e.oid in marks]
    return sorted(kept, key=lambda entry: -marks[entry.oid].used)[max(room, FAILURES_KEPT) :]


def drop_unless_claimed(databases: ProjectDatabases, entry: DatabaseInfo) -> bool:
    """Drop a leftover, unless it has come back into use, or its main one has stayed."""
    assert entry.mark
    if entry.mark.goes_with and not entry.half_dropped:
        main = databases.of(MAIN).named(entry.mark.goes_with)
        if main and main.mark:
            return False
    databases = databases.of(entry.mark.further)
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


def collect_derived(
    databases: ProjectDatabases, run_names: Collection[str], held: Collection[int] = ()
) -> None:
    """Databases that a suite made for itself, such as `{DB_NAME}_test`, or in place of the run's.

    A run's name ends in random digits, so a name that contains it belongs to that run.
    """
    admin = databases.admin
    for oid, name in admin.rows(_DERIVED, [list(run_names), list(held)]):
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
    for entry in with_theirs(databases, entries):
        with suppress(ServerError):
            if drop_unless_claimed(databases, entry):
                log.debug('dropped the leftover "%s"', entry.name)
