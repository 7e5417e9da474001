"""Keeps one database equal to its template between tests: in place, or by a fresh clone."""

from contextlib import suppress
from dataclasses import dataclass, field

import psycopg

from testdb.databases.project import DatabaseInfo
from testdb.errors import ServerError
from testdb.isolation.clones import Clones
from testdb.isolation.restore import leaks
from testdb.isolation.restore.connection import RestoreConnection
from testdb.isolation.restore.inplace import InPlace, NeedsCopyError
from testdb.isolation.restore.inventory import Inventory
from testdb.isolation.restore.seeds import Place, Seeds
from testdb.progress import log


@dataclass(frozen=True)
class Outcome:
    changed: bool  # something committed was undone
    leaks: list[str] = field(default_factory=list)
    copied: str = ""  # why a fresh clone took its place, which cuts every connection
    kept: DatabaseInfo | None = None


class Restorer:
    def __init__(self, clones: Clones, entry: DatabaseInfo, always_copy: bool = False) -> None:
        self.entry = entry
        self._clones, self._always_copy = clones, always_copy
        self._admin = clones.databases.admin
        self._connection: RestoreConnection | None = None
        self._in_place: InPlace | None = None
        self._reference: tuple[DatabaseInfo, RestoreConnection] | None = None
        self._inventories: dict[int, Inventory] = {}  # by the template's oid
        self._originals: dict[tuple[int, int], dict[Place, str]] = {}

    def watch(self) -> None:
        """Start from the database as it is, which must be untouched."""
        self._in_place = None
        with suppress(psycopg.Error):  # then every restore is a copy
            self._connection = connection = self._connect(self.entry)
            superuser, origin = self._admin.superuser, self.entry.origin
            horizon = connection.rows("SELECT pg_current_xact_id()::xid::text", once=True)[0][0]
            if origin not in self._inventories:
                self._drop_reference()
                self._originals = {}
                self._inventories = {origin: Inventory.take(connection, horizon, superuser)}
            seeds = Seeds(connection, horizon, self._reference_connection, self._originals)
            version = self._admin.version // 10000
            known = self._inventories[origin]
            self._in_place = InPlace(connection, self.entry.oid, known, seeds, version, superuser)

    def restore(self, keep: bool = False) -> Outcome:
        """With `keep`, the database as it stands is set aside under another name."""
        in_place = self._in_place
        try:
            if keep or not in_place:
                ended = leaks.end(self._connection, self.entry.oid) if self._connection else []
                return self._copy("nothing to compare with", False, ended, keep)
            changed = in_place.restore()
            if self._always_copy:
                return self._copy('restore = "copy"', changed, in_place.leaks)
            return Outcome(changed, in_place.leaks)
        except (NeedsCopyError, psycopg.Error) as error:
            changed = isinstance(error, NeedsCopyError) and error.changed
            return self._copy(str(error), changed, in_place.leaks if in_place else [], keep)

    def _copy(self, reason: str, changed: bool, ended: list[str], keep: bool = False) -> Outcome:
        log.debug("swapping in a fresh clone: %s", reason)
        if self._connection:
            self._connection.close()
        self._connection = None
        self.entry, kept = self._clones.renew(self.entry, keep)
        self.watch()
        return Outcome(changed, ended, reason, kept)

    def _connect(self, entry: DatabaseInfo) -> RestoreConnection:
        return RestoreConnection(self._admin.endpoint, entry.name, self._admin.superuser)

    def _reference_connection(self) -> RestoreConnection:
        if self._reference and not self._reference[1].alive:
            self._drop_reference()
        if not self._reference:
            entry = self._clones.copy()
            self._reference = entry, self._connect(entry)
        if self._reference[0].origin != self.entry.origin:
            raise NeedsCopyError("the template was built anew", changed=False)
        return self._reference[1]

    def _drop_reference(self) -> None:
        if self._reference:
            self._reference[1].close()
            self._clones.release(self._reference[0])
        self._reference = None

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        with suppress(ServerError):
            self._drop_reference()
