"""Databases that live as long as this process, or less: those of a test run."""

from contextlib import suppress
from functools import partial

import psycopg

from testdb import threads
from testdb.databases import cleanup, tidying
from testdb.databases.marks import Kind
from testdb.databases.names import Names
from testdb.databases.opening import HandleFactory
from testdb.databases.project import DatabaseInfo, ProjectDatabases
from testdb.databases.templates import Template
from testdb.errors import ServerError
from testdb.isolation.ready_clones import ReadyClones
from testdb.isolation.restore.inventory import FORMAT
from testdb.isolation.restore.origin import InventoryCache, Origin
from testdb.servers.connecting import connect_to
from testdb.state import Checkout

_WAL_POSITION = "SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint"


class Clones:
    def __init__(
        self,
        databases: ProjectDatabases,
        names: Names,
        handles: HandleFactory,
        template: Template | None,
        checkout: Checkout,
        vacuums_empty_tables: bool,
    ) -> None:
        self._checkout, self._vacuums_empty_tables = checkout, vacuums_empty_tables
        self.databases, self._names, self.handles = databases, names, handles
        self.template = template
        self.name = "default"  # of its database, within the project's set
        self.further: dict[str, Clones] = {}  # the same for each of the others
        self._ready = ReadyClones(databases, template.entry) if template else None
        self._mark = databases.mark(
            Kind.RUN, owner=databases.admin.owner, **(template.lineage if template else {})
        )
        self._held: dict[int, DatabaseInfo] = {}
        self._turn = threads.Lock()  # a run's databases are reset side by side
        self._names_used: set[str] = set()
        self._origins: dict[int, Origin] = {}  # by the oid of what was copied
        self._wal_starts: dict[int, int] = {}

    def clone(self, label: str = "") -> DatabaseInfo:
        return self._hold(self.copy(), self._names.generated(label))

    def clone_named(self, name: str, source: DatabaseInfo | None = None) -> DatabaseInfo:
        """Of the template, or of a database that was set aside."""
        with self._turn:
            return self._hold(self.databases.copy(source) if source else self.copy(), name)

    def take_ready(self, name: str | None = None) -> DatabaseInfo:
        """Like `clone`, and the next ones are made while this one is in use."""
        assert self._ready
        name = name or self._names.generated()
        try:
            entry = self._hold(self._ready.take(), name)
        except ServerError:  # a test ended this run's sessions, and its copies may be swept away
            entry = self._hold(self.copy(), name)
        self._ready.refill()
        return entry

    def copy(self) -> DatabaseInfo:
        assert self._ready
        self.databases.admin.revive()
        return self._ready.copy_now(self.databases)

    def empty(self) -> DatabaseInfo:
        self.databases.admin.revive()
        return self._hold(self.databases.blank(), self._names.generated("empty"))

    def _hold(self, scratch: DatabaseInfo, name: str) -> DatabaseInfo:
        self._names_used.add(name)
        if scratch.origin and scratch.origin not in self._origins:
            self._origins[scratch.origin] = self._origin(scratch.origin)
        if self.databases.admin.superuser:
            self._wal_starts[scratch.oid] = self.databases.admin.value(_WAL_POSITION)
        self._held[scratch.oid] = entry = self.databases.hand_over(scratch, name, self._mark)
        return entry

    def _origin(self, oid: int) -> Origin:
        admin, cache = self.databases.admin, None
        if self.template and self.template.entry.oid == oid:
            viewer = [admin.endpoint.address.user, admin.superuser]
            cache = InventoryCache(self._checkout, [oid, self.template.lineage, *viewer, FORMAT])
        return Origin(self.databases, oid, self.copy, cache)

    def renew(
        self, entry: DatabaseInfo, keep: bool, source: DatabaseInfo | None
    ) -> tuple[DatabaseInfo, DatabaseInfo | None]:
        """Put a fresh copy of the template, or of `source`, under the same name.

        Returns it, and the old one if that is kept.
        """
        with self._turn:
            kept = self.release(entry, keep)
            if source:
                return self._hold(self.databases.copy(source), entry.name), kept
            return self.take_ready(entry.name), kept

    def set_aside(self, entry: DatabaseInfo) -> tuple[DatabaseInfo, DatabaseInfo]:
        """Keep a database as it is now, for copying. Returns it, and the copy that has its name."""
        admin = self.databases.admin
        admin.revive()
        aside = self.databases.retire(entry)
        if not aside:
            raise ServerError(f'the database "{entry.name}" is gone', "Its tests must not drop it.")
        self._held[aside.oid] = aside
        with suppress(psycopg.Error), connect_to(admin.endpoint, aside.name) as connection:
            tidying.tidy(connection, self._vacuums_empty_tables)
        self._origins[aside.oid] = Origin(
            self.databases, aside.oid, partial(self.databases.copy, aside)
        )
        return aside, self._hold(self.databases.copy(aside), entry.name)

    def drop_set_aside(self, aside: DatabaseInfo) -> None:
        self._origins.pop(aside.oid).close()
        self.release(aside)

    def origin_of(self, entry: DatabaseInfo) -> Origin:
        return self._origins[entry.origin]

    def wal_start(self, entry: DatabaseInfo) -> int | None:
        """Where the log stood before anybody could connect to it."""
        return self._wal_starts.get(entry.oid)

    def release(
        self, entry: DatabaseInfo, keep: bool = False, room: int = 0
    ) -> DatabaseInfo | None:
        """Drop a database, or with `keep` leave it for a person, among at least `room` others."""
        self.databases.admin.revive()
        # By oid, as it is known to be ours whatever a test did to its name or its comment.
        aside = self.databases.retire(entry)
        self._held.pop(entry.oid, None)
        self._wal_starts.pop(entry.oid, None)
        if aside and keep:
            return self._keep(aside, entry, room)
        if aside and self._ready:
            self._ready.discard(aside)
        elif aside:
            self.databases.drop(aside, quiet=True)
        return None

    def _keep(self, scratch: DatabaseInfo, origin: DatabaseInfo, room: int) -> DatabaseInfo:
        admin = self.databases.admin
        expires = None if admin.endpoint.private else admin.now() + cleanup.DAY
        template = origin.mark.template if origin.mark else ""
        mark = self.databases.mark(Kind.KEPT, template=template, expires=expires)
        kept = self.databases.publish(scratch, self._names.generated("kept"), mark)
        cleanup.sweep(self.databases, cleanup.surplus_failures(self.databases, room))
        return kept

    def close(self) -> None:
        self.handles.close()
        with suppress(ServerError):  # with the server gone, the next command clears up
            self.databases.admin.revive()
            cleanup.collect_derived(self.databases, self._names_used, self._held)
            for origin in self._origins.values():
                origin.close()
            for entry in list(self._held.values()):
                self.release(entry)
            if self._ready:
                self._ready.close()
