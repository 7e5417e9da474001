"""What the copies of one database hold when they are fresh: a template's, or a layer's."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from testdb import threads
from testdb.databases.project import DatabaseInfo, ProjectDatabases
from testdb.errors import ServerError
from testdb.isolation.restore.connection import RestoreConnection
from testdb.isolation.restore.errors import NeedsCopyError
from testdb.isolation.restore.inventory import Inventory, Table
from testdb.state import Checkout

Place = tuple[int, int]  # a row's page, and its slot there
PAGE_OF_ROW = "(ctid::text::point)[0]::int"


@dataclass(frozen=True, eq=False)
class Row:
    """A row of the baseline. Two with the same values are still two rows."""

    text: str
    layer: int  # 0 for the origin's rows, and then in the order in which layers were held
    first_place: Place


@dataclass(frozen=True)
class InventoryCache:
    """Where a template's inventory is kept from one run to the next.

    With 300 tables, taking it costs a run about seven times as much as the rest of `watch`.
    """

    checkout: Checkout
    key: list[object]  # tells the template from every other, and says who looks at it


class Origin:
    """What a restore needs is read once, and only when needed, from a copy that nobody uses."""

    def __init__(
        self,
        databases: ProjectDatabases,
        oid: int,
        copy: Callable[[], DatabaseInfo],
        cache: InventoryCache | None = None,
    ) -> None:
        self._cache = cache
        self._databases, self._oid, self._copy = databases, oid, copy
        # Every row of the origin is older than this transaction, and every later write is newer.
        self.horizon = str(databases.admin.value("SELECT pg_current_xact_id()::xid::text"))
        self._turn = threads.Lock()  # its copies may be restored side by side
        self._inventory: Inventory | None = None
        self._untouched: DatabaseInfo | None = None
        self._connection: RestoreConnection | None = None
        self._rows: dict[tuple[int, int], dict[int, Row]] = {}  # by table and page, then slot
        self._counts: dict[int, dict[int, int]] = {}  # by table, then page

    def inventory(self, fresh: RestoreConnection | None = None) -> Inventory:
        """`fresh` is a connection to a copy that is still untouched, if there is one."""
        if not self._inventory:
            with self._turn:
                self._inventory = self._inventory or self._recall_or_take(fresh)
        return self._inventory

    def _recall_or_take(self, fresh: RestoreConnection | None) -> Inventory:
        if self._cache and (known := self._cache.checkout.cached("inventory", self._cache.key)):
            return Inventory.from_json(known)
        taken = Inventory.take(fresh or self._reference(), self.horizon)
        if self._cache:
            self._cache.checkout.cache("inventory", self._cache.key, taken.as_json())
        return taken

    def rows(self, table: Table, pages: Iterable[int]) -> dict[int, dict[int, Row]]:
        seeded = {page for page in pages if page < table.pages}
        if unread := {page for page in seeded if (table.oid, page) not in self._rows}:
            query = select_pages("ctid::text, (t.*)::text", table, unread)
            found = self._read(query)
            read: dict[int, dict[int, Row]] = {page: {} for page in unread}
            for ctid, text in found:
                page, slot = place = place_of(ctid)
                read[page][slot] = Row(text, 0, place)
            for page, rows in read.items():
                self._rows.setdefault((table.oid, page), rows)
        return {page: self._rows[table.oid, page] for page in seeded}

    def count(self, table: Table) -> int:
        counts = self.inventory().counts
        if table.pages and table.name not in counts:
            query = f"SELECT count(*) FROM ONLY {table.name}"
            counts[table.name] = self._read(query)[0][0]
        return counts.get(table.name, 0)

    def counts_by_page(self, table: Table) -> dict[int, int]:
        if table.pages and table.oid not in self._counts:
            query = f"SELECT {PAGE_OF_ROW}, count(*) FROM ONLY {table.name} GROUP BY 1"
            self._counts[table.oid] = dict(self._read(query))
        return self._counts.get(table.oid, {})

    def _read(self, query: str) -> list[Any]:
        with self._turn:
            return self._reference().rows(query, once=True)

    def _reference(self) -> RestoreConnection:
        if self._connection and self._connection.alive:
            return self._connection
        self.close()
        self._untouched = self._copy()
        if self._untouched.origin != self._oid:
            raise NeedsCopyError("the template was built anew", changed=False)
        admin = self._databases.admin
        self._connection = RestoreConnection(admin.endpoint, self._untouched.name, admin.superuser)
        return self._connection

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        if self._untouched:
            with suppress(ServerError):
                self._databases.drop(self._untouched, quiet=True)
        self._connection = self._untouched = None


def place_of(ctid: str) -> Place:
    page, _, slot = ctid[1:-1].partition(",")
    return int(page), int(slot)


def select_pages(columns: str, table: Table, pages: set[int]) -> str:
    """Reads only these pages, however large the table is."""
    firsts = sorted(page for page in pages if page - 1 not in pages)
    lasts = sorted(page for page in pages if page + 1 not in pages)
    return " UNION ALL ".join(
        f"SELECT {columns} FROM ONLY {table.name} t WHERE ctid > '({a},0)' AND ctid < '({b + 1},0)'"
        for a, b in zip(firsts, lasts, strict=True)
    )
