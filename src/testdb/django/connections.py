"""Lets Django's connections get over a swap, whichever thread each belongs to."""

from __future__ import annotations

import sys
from typing import Any

from ..guard.patching import patch
from . import keepers

_WRAPPER = "django.db.backends.base.base:BaseDatabaseWrapper"
_swaps = 0


def install() -> None:
    patch(f"{_WRAPPER}.connect", _stamping)
    patch(f"{_WRAPPER}.ensure_connection", _renewing)


def note_swap() -> None:
    """Every session was cut. Only its own thread may close a connection, so each does on use."""
    global _swaps
    _swaps += 1


def close_all() -> None:
    """Those of this thread. Django opens them again when it needs them."""
    for connection in sys.modules["django.db"].connections.all(initialized_only=True):
        if keepers.of(connection) and not connection.in_atomic_block:
            connection.close()


def close(connection: Any) -> None:
    connection.close()
    if connection.alias in getattr(connection, "_connection_pools", ()):
        connection.close_pool()


def _stamping(original: Any) -> Any:
    def connect(self: Any) -> None:
        pool = getattr(self, "_connection_pools", {}).get(self.alias)
        if pool and vars(pool).get("_testdb_swaps", 0) != _swaps and keepers.of(self):
            self.close_pool()
        self._testdb_swaps = _swaps
        if pool := getattr(self, "pool", None):
            pool._testdb_swaps = _swaps
        original(self)

    return connect


def _renewing(original: Any) -> Any:
    def ensure_connection(self: Any) -> None:
        is_old = self.connection is not None and vars(self).get("_testdb_swaps", 0) != _swaps
        if is_old and not self.in_atomic_block and keepers.of(self):
            self.close()
        original(self)

    return ensure_connection
