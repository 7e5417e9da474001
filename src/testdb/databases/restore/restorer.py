"""Keeps one database equal to its template between tests: in place, or by a fresh clone."""

from contextlib import suppress
from dataclasses import dataclass, field

import psycopg

from testdb.databases.lease import Leases
from testdb.databases.restore import leaks
from testdb.databases.restore.inplace import InPlace, NeedsCopyError
from testdb.databases.restore.inventory import Inventory
from testdb.databases.restore.link import Link
from testdb.databases.restore.seeds import Place, Seeds
from testdb.databases.store import Entry
from testdb.errors import ServerError
from testdb.progress import log


@dataclass(frozen=True)
class Outcome:
    changed: bool  # something committed was undone
    leaks: list[str] = field(default_factory=list)
    copied: str = ""  # why a fresh clone took its place, which cuts every connection
    kept: Entry | None = None


class Restorer:
    def __init__(self, leases: Leases, entry: Entry, always_copy: bool = False) -> None:
        self.entry = entry
        self._leases, self._always_copy = leases, always_copy
        self._admin = leases.store.admin
        self._link: Link | None = None
        self._in_place: InPlace | None = None
        self._reference: tuple[Entry, Link] | None = None
        self._inventories: dict[int, Inventory] = {}  # by the template's oid
        self._originals: dict[tuple[int, int], dict[Place, str]] = {}

    def watch(self) -> None:
        """Start from the database as it is, which must be untouched."""
        self._in_place = None
        with suppress(psycopg.Error):  # then every restore is a copy
            self._link = link = self._connect(self.entry)
            superuser, origin = self._admin.superuser, self.entry.origin
            horizon = link.rows("SELECT pg_current_xact_id()::xid::text", once=True)[0][0]
            if origin not in self._inventories:
                self._drop_reference()
                self._originals = {}
                self._inventories = {origin: Inventory.take(link, horizon, superuser)}
            seeds = Seeds(link, horizon, self._reference_link, self._originals)
            version = self._admin.version // 10000
            known = self._inventories[origin]
            self._in_place = InPlace(link, self.entry.oid, known, seeds, version, superuser)

    def restore(self, keep: bool = False) -> Outcome:
        """With `keep`, the database as it stands is set aside under another name."""
        in_place = self._in_place
        try:
            if keep or not in_place:
                ended = leaks.end(self._link, self.entry.oid) if self._link else []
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
        if self._link:
            self._link.close()
        self._link = None
        self.entry, kept = self._leases.renew(self.entry, keep)
        self.watch()
        return Outcome(changed, ended, reason, kept)

    def _connect(self, entry: Entry) -> Link:
        return Link(self._admin.endpoint, entry.name, self._admin.superuser)

    def _reference_link(self) -> Link:
        if self._reference and not self._reference[1].alive:
            self._drop_reference()
        if not self._reference:
            entry = self._leases.copy()
            self._reference = entry, self._connect(entry)
        if self._reference[0].origin != self.entry.origin:
            raise NeedsCopyError("the template was built anew", changed=False)
        return self._reference[1]

    def _drop_reference(self) -> None:
        if self._reference:
            self._reference[1].close()
            self._leases.release(self._reference[0])
        self._reference = None

    def close(self) -> None:
        if self._link:
            self._link.close()
        with suppress(ServerError):
            self._drop_reference()
