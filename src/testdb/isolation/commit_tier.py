"""The engines behind the session and connection fixtures.

Each test that commits gets new server sessions, since a used one can keep custom settings even
after DISCARD ALL.
"""

import operator
from collections.abc import Callable
from contextlib import suppress

from sqlalchemy import Engine

WithDriver = Callable[[Callable[[], object]], object]


class CommitTier:
    """Commits are real, and a restore undoes them."""

    def __init__(self, engine: Engine, with_driver: WithDriver = operator.call) -> None:
        """`with_driver` calls what uses the driver, which an async one needs done in its loop."""
        self.engine, self._with_driver = engine, with_driver
        self._discarders: list[Callable[[], object]] = []  # one for each fixture that uses it

    def join(self, discard: Callable[[], object]) -> None:
        self._discarders.append(discard)

    def leave(self, close: Callable[[], object]) -> None:
        """The last fixture to leave takes the connections with it."""
        self._discarders.pop()
        with suppress(Exception):  # a test may have broken it
            close()
        if not self._discarders:
            self._vacate()

    def restore(self) -> None:
        """Discard the work that the fixtures have open, back to the latest `hold`."""
        for discard in self._discarders:
            discard()

    def hold(self) -> None:
        pass

    def release(self) -> None:
        pass

    def close(self) -> None:
        with suppress(Exception):
            self._with_driver(self.engine.dispose)

    def _vacate(self) -> None:
        self.close()
