"""`Database.restore` and `Database.hold`: the baseline in the hands of the test itself."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from testdb.isolation.restore.leaks import Spare
from testdb.isolation.sets import IsolatedSet

if TYPE_CHECKING:
    from testdb.isolation.commit_tier import CommitTier


class ManualBaseline:
    def __init__(
        self,
        isolated: IsolatedSet,
        tiers: Callable[[], Sequence["CommitTier"]] = tuple,
        on_swap: Callable[[str], None] = lambda _: None,
    ) -> None:
        """`tiers` gives those that the test's session fixtures use, whose work goes back too."""
        self._isolated, self._tiers, self._on_swap = isolated, tiers, on_swap

    def restore(self) -> None:
        for tier in self._tiers():
            tier.restore()
        if reason := self._isolated.restore(Spare.ALIVE).copied:
            self._on_swap(reason)

    @contextmanager
    def hold(self) -> Iterator[None]:
        tiers = list(self._tiers())
        for tier in tiers:
            tier.hold()
        layer = self._isolated.hold("a `hold` block")
        if layer.copied:
            self._on_swap(layer.copied)
        try:
            yield
        finally:
            for tier in tiers:
                tier.release()
            self._isolated.release(layer)
            # In a fixture, the fixture's own layer lies on top, and is about to go as well.
            if not self._isolated.is_under_live_data(layer):
                self.restore()
