"""Tells a table's seed rows from a test's, page by page, and puts missing ones back."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from testdb.isolation.restore.connection import RestoreConnection
from testdb.isolation.restore.inventory import Table

Place = tuple[int, int]  # a row's page, and its slot there


@dataclass(frozen=True)
class Damage:
    table: Table
    added: list[Place]  # inserted rows, and the new versions of updated ones
    lost: list[Place]  # where in the template the deleted and updated ones are


@dataclass
class Seeds:
    """The seed rows of one clone. They lie where they do in the template until one is put back."""

    connection: RestoreConnection
    horizon: str  # every row of the template is older than this transaction
    reference: Callable[[], RestoreConnection]  # to a clone that nobody writes to
    originals: dict[tuple[int, int], dict[Place, str]]  # read so far, by table and page
    # By table: each row that was put back, with where it is now and which transaction put it there.
    moved: defaultdict[int, dict[Place, tuple[Place, str]]] = field(
        default_factory=lambda: defaultdict(dict)
    )

    def restores(self) -> list[str]:
        return list({xid for rows in self.moved.values() for _, xid in rows.values()})

    def inspect(self, table: Table, pages: set[int]) -> Damage:
        columns = "ctid::text, xmin::text, age(xmin) <= age($1::text::xid)"
        rows = self.connection.rows(_select(columns, table, pages), [self.horizon], once=True)
        untouched = {_place(ctid) for ctid, _, is_new in rows if not is_new}
        newer = {(_place(ctid), xid) for ctid, xid, is_new in rows if is_new}
        moved = self.moved[table.oid]
        expected = {now: original for original, now in moved.items() if now[0][0] in pages}
        lost = [original for now, original in expected.items() if now not in newer]
        lost += [p for p in self._originals(table, pages) if p not in untouched and p not in moved]
        return Damage(table, [place for place, _ in newer - expected.keys()], sorted(lost))

    def put_back(self, damage: Damage) -> str:
        """Returns the transaction that did it."""
        table = damage.table
        texts = [self.originals[table.oid, place[0]][place] for place in damage.lost]
        rows = self.connection.rows(
            f"INSERT INTO {table.name} ({table.columns}) OVERRIDING SYSTEM VALUE"
            f" SELECT {table.columns} FROM unnest($1::text[]::{table.name}[])"
            " RETURNING ctid::text, xmin::text",
            [texts],
        )
        for original, (ctid, xid) in zip(damage.lost, rows, strict=True):
            self.moved[table.oid][original] = (_place(ctid), xid)
        return str(rows[0][1])

    def _originals(self, table: Table, pages: set[int]) -> Iterable[Place]:
        pages = {page for page in pages if page < table.pages}
        if unread := {page for page in pages if (table.oid, page) not in self.originals}:
            rows = self.reference().rows(
                _select("ctid::text, (t.*)::text", table, unread), once=True
            )
            self.originals.update({(table.oid, page): {} for page in unread})
            for ctid, text in rows:
                self.originals[table.oid, _place(ctid)[0]][_place(ctid)] = text
        return (place for page in pages for place in self.originals[table.oid, page])


def _place(ctid: str) -> Place:
    page, _, slot = ctid[1:-1].partition(",")
    return int(page), int(slot)


def _select(columns: str, table: Table, pages: set[int]) -> str:
    """Reads only these pages, however large the table is."""
    firsts = sorted(page for page in pages if page - 1 not in pages)
    lasts = sorted(page for page in pages if page + 1 not in pages)
    return " UNION ALL ".join(
        f"SELECT {columns} FROM ONLY {table.name} t WHERE ctid > '({a},0)' AND ctid < '({b + 1},0)'"
        for a, b in zip(firsts, lasts, strict=True)
    )
