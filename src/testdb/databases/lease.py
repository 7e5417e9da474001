"""Databases that live as long as this process, or less: those of a test run."""

from contextlib import suppress

from testdb.databases import cleanup
from testdb.databases.names import Names
from testdb.databases.pool import Pool
from testdb.databases.store import Entry, Store
from testdb.databases.templates import Template
from testdb.errors import ServerError


class Leases:
    def __init__(self, store: Store, names: Names, template: Template | None) -> None:
        self.store, self._names = store, names
        self._pool = Pool(store, template.entry) if template else None
        self._mark = store.mark(
            "run", owner=store.admin.owner, **(template.lineage if template else {})
        )
        self._held: dict[int, Entry] = {}

    def clone(self, label: str = "") -> Entry:
        return self._hold(self.copy(), self._names.generated(label))

    def clone_ahead(self, name: str | None = None) -> Entry:
        """Like `clone`, and the next ones are made while this one is in use."""
        assert self._pool
        name = name or self._names.generated()
        try:
            entry = self._hold(self._pool.take(), name)
        except ServerError:  # a test ended this run's sessions, and its copies may be swept away
            entry = self._hold(self.copy(), name)
        self._pool.refill()
        return entry

    def copy(self) -> Entry:
        assert self._pool
        self.store.admin.revive()
        return self._pool.copy_now(self.store)

    def empty(self) -> Entry:
        self.store.admin.revive()
        return self._hold(self.store.blank(), self._names.generated("empty"))

    def _hold(self, scratch: Entry, name: str) -> Entry:
        self._held[scratch.oid] = entry = self.store.hand_over(scratch, name, self._mark)
        return entry

    def renew(self, entry: Entry, keep: bool = False) -> tuple[Entry, Entry | None]:
        """Put a fresh clone under the same name. Returns it, and the old one if that is kept."""
        kept = self.release(entry, keep)
        return self.clone_ahead(entry.name), kept

    def release(self, entry: Entry, keep: bool = False, room: int = 0) -> Entry | None:
        """Drop a database, or with `keep` leave it for a person, among at least `room` others."""
        self.store.admin.revive()
        # By oid, as it is known to be ours whatever a test did to its name or its comment.
        aside = self.store.retire(entry)
        self._held.pop(entry.oid, None)
        if aside and keep:
            return self._keep(aside, entry, room)
        if self._pool:
            self._pool.discard(aside)
        elif aside:
            self.store.drop(aside, quiet=True)
        return None

    def _keep(self, scratch: Entry, origin: Entry, room: int) -> Entry:
        admin = self.store.admin
        expires = None if admin.endpoint.private else admin.now() + cleanup.DAY
        template = origin.mark.template if origin.mark else ""
        mark = self.store.mark("kept", template=template, expires=expires)
        kept = self.store.publish(scratch, self._names.generated("kept"), mark)
        cleanup.sweep(self.store, cleanup.surplus_failures(self.store, room))
        return kept

    def close(self) -> None:
        with suppress(ServerError):  # with the server gone, the next command clears up
            for entry in list(self._held.values()):
                self.release(entry)
            if self._pool:
                self._pool.close()
