"""Data that was committed on top of the baseline, and belongs to it until it is released."""

from dataclasses import dataclass, field

from testdb.databases.project import DatabaseInfo
from testdb.errors import TestdbError
from testdb.isolation.restore.inplace import Delta
from testdb.isolation.restore.leaks import BusySession


@dataclass(eq=False)
class Layer:
    """Rows and sequences are kept in memory. For anything more, a whole database is set aside."""

    name: str
    delta: Delta = field(default_factory=Delta)
    copy: DatabaseInfo | None = None
    copied: str = ""  # why it had to be a copy, which cut every connection
    sessions: list[BusySession] = field(default_factory=list)  # that were busy when it was held
    temporary: set[int] = field(default_factory=set)  # its sessions' temporary tables
    released: bool = False

    @property
    def has_data(self) -> bool:
        return bool(self.copy or self.delta)


def from_first_released(layers: list[Layer]) -> list[Layer]:
    """Those that have to come off, for the released ones to go."""
    with_data = [layer for layer in layers if layer.has_data]
    first = next((n for n, layer in enumerate(with_data) if layer.released), len(with_data))
    return with_data[first:]


def check_separable(layers: list[Layer]) -> None:
    """Whether the live ones among these can be put back on without the released ones."""
    live = [layer for layer in layers if not layer.released]
    if live and (copy := next((layer for layer in layers if layer.copy), None)):
        raise entangled(layers, f"{copy.name} cannot be undone row by row, as {copy.copied}")
    ending = (layer.delta.gained for layer in layers if layer.released)
    gone = {row for gained in ending for rows in gained.values() for row in rows}
    for layer in live:
        for table, rows in layer.delta.lost.items():
            if not gone.isdisjoint(rows):
                raise entangled(layers, f"both changed the same rows of {table.name}")


def entangled(layers: list[Layer], reason: str) -> TestdbError:
    ended = ", ".join(dict.fromkeys(layer.name for layer in layers if layer.released))
    live = ", ".join(dict.fromkeys(layer.name for layer in layers if not layer.released))
    return TestdbError(
        f"cannot take the data of {ended} away from under that of {live}",
        f"The second began later and lasts longer, and {reason}.",
        "Have the first ask for the second as an argument, or give them the same scope.",
    )
