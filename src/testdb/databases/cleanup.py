"""Which databases are left over."""

from contextlib import suppress

from testdb.databases.store import Entry, Store
from testdb.databases.templates import template_lock
from testdb.errors import ServerError
from testdb.progress import log

TEMPLATES_KEPT = 5
FAILURES_KEPT = 5
DAY = 86400


def split_by_owner(store: Store) -> tuple[list[Entry], list[Entry]]:
    """Databases that belong to a running process, and those whose process has ended."""
    entries = store.entries()  # before the locks: an owner takes its lock first
    held = store.admin.holders()
    owned = [(e, int(e.mark.owner, 16) in held) for e in entries if e.mark and e.mark.owner]
    return [e for e, alive in owned if alive], [e for e, alive in owned if not alive]


def abandoned(store: Store) -> list[Entry]:
    half_dropped = [e for e in store.entries() if e.half_dropped and e.mark and not e.mark.owner]
    return split_by_owner(store)[1] + half_dropped


def expired(store: Store) -> list[Entry]:
    now = store.admin.now()
    busy = {oid for (oid,) in store.admin.rows("SELECT datid FROM pg_stat_activity")}
    due = [e for e in store.entries() if e.mark and e.mark.expires and e.mark.expires < now]
    return [entry for entry in due if entry.oid not in busy]


def old_templates(store: Store) -> list[Entry]:
    """Beyond the latest few, unless a process uses one or another checkout lately did."""
    entries, now, held = store.entries(), store.admin.now(), store.admin.holders()
    marks = {entry.oid: entry.mark for entry in entries if entry.mark}
    in_use = {mark.template for mark in marks.values() if mark.kind == "main"}
    templates = sorted(
        (e for e in entries if e.kind == "template"), key=lambda e: -marks[e.oid].used
    )
    return [
        entry
        for entry in templates[TEMPLATES_KEPT:]
        if entry.name not in in_use
        and template_lock(entry.name) not in held
        and (marks[entry.oid].checkout == store.checkout or now - marks[entry.oid].used > DAY)
    ]


def stale(store: Store) -> list[Entry]:
    found = abandoned(store) + expired(store) + old_templates(store)
    return list({entry.oid: entry for entry in found}.values())


def surplus_failures(store: Store, room: int) -> list[Entry]:
    marks = {e.oid: e.mark for e in store.entries() if e.mark and e.mark.checkout == store.checkout}
    kept = [e for e in store.entries() if e.kind == "kept" and e.oid in marks]
    return sorted(kept, key=lambda entry: -marks[entry.oid].used)[max(room, FAILURES_KEPT) :]


def drop_unless_claimed(store: Store, entry: Entry) -> bool:
    """Drop a leftover, unless it has come back into use since it was listed."""
    key = template_lock(entry.name)
    if not store.admin.try_lock(key):
        return False
    try:
        now = store.named(entry.name)
        if now and now.mark == entry.mark:
            store.drop(entry, quiet=True)
            return True
        return False
    finally:
        store.admin.unlock(key)


def sweep(store: Store, entries: list[Entry]) -> None:
    """Housekeeping on the way to something else, so a failure is no reason to stop."""
    for entry in entries:
        with suppress(ServerError):
            if drop_unless_claimed(store, entry):
                log.debug('dropped the leftover "%s"', entry.name)
