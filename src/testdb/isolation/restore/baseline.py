"""Where each row of the baseline lies in one clone, and which transaction put it there."""

from collections import Counter
from collections.abc import Iterable

from testdb.databases.tidying import ORDERED_PAGES, ORDERED_ROWS
from testdb.isolation.restore.inventory import Table
from testdb.isolation.restore.origin import Origin, Place, Row

AS_CLONED = ""  # in place of a transaction, for a row that has never moved


class TableBaseline:
    """A page is as in the origin until it is first looked at, so large tables cost nothing."""

    def __init__(self, table: Table, origin: Origin) -> None:
        self.table, self._origin = table, origin
        self._pages: dict[int, dict[int, tuple[str, Row]]] = {}
        self._moved: dict[Row, Place] = {}
        self._gained = 0
        self.transactions: Counter[str] = Counter()

    @property
    def count(self) -> int:
        return self._origin.count(self.table) + self._gained

    @property
    def is_empty(self) -> bool:
        return not self._moved and (not self.table.pages or not self.count)

    @property
    def end(self) -> int:
        """The number of pages that hold its rows."""
        return max([self.table.pages, *(page + 1 for page, rows in self._pages.items() if rows)])

    @property
    def keeps_order(self) -> bool:
        """Whether it is small enough to be written anew after each change."""
        return self.table.pages <= ORDERED_PAGES and self.count <= ORDERED_ROWS

    def on(self, pages: Iterable[int]) -> dict[Place, tuple[str, Row]]:
        """In the order in which they lie."""
        wanted = sorted(pages)
        self._load(wanted)
        return {
            (page, slot): entry
            for page in wanted
            for slot, entry in sorted(self._pages.get(page, {}).items())
        }

    def everything(self) -> dict[Place, tuple[str, Row]]:
        return self.on(range(self.end))

    def counts_by_page(self) -> dict[int, int]:
        known = {page: len(rows) for page, rows in self._pages.items()}
        return self._origin.counts_by_page(self.table) | known

    def add(self, row: Row, place: Place, transaction: str) -> None:
        self._load([place[0]])
        self._pages.setdefault(place[0], {})[place[1]] = (transaction, row)
        self._moved[row] = place
        self._gained += 1
        self.transactions[transaction] += 1

    def remove(self, row: Row) -> Place:
        """Returns where it lay."""
        page, slot = self._moved.pop(row, row.first_place)
        self._load([page])
        transaction, _ = self._pages[page].pop(slot)
        self._gained -= 1
        self.transactions[transaction] -= 1
        if self.transactions[transaction] <= 0:
            del self.transactions[transaction]
        return page, slot

    def _load(self, pages: list[int]) -> None:
        unknown = (page for page in pages if page not in self._pages)
        for page, rows in self._origin.rows(self.table, unknown).items():
            self._pages[page] = {slot: (AS_CLONED, row) for slot, row in rows.items()}
