"""What every kind of server offers."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from testdb.errors import ServerError
from testdb.settings import Settings
from testdb.state import Checkout
from testdb.urls import Address

SUPERUSER = "postgres"

_TUNING = {
    "fsync": "off",
    "synchronous_commit": "off",
    "full_page_writes": "off",
    "autovacuum": "off",
    "jit": "off",
    "max_connections": "300",
    "max_locks_per_transaction": "128",
    "shared_buffers": "64MB",  # every drop and checkpoint scans all of them
    "min_wal_size": "32MB",
    "max_wal_size": "128MB",
    "log_checkpoints": "off",
    "log_min_error_statement": "panic",  # statements can hold passwords
    "timezone": "UTC",
}


@dataclass(frozen=True)
class Endpoint:
    """A server that is, or should be, running."""

    kind: str
    address: Address
    private: bool = False  # testdb started it for this checkout alone
    main_name: str | None = None
    blank: str = "template0"  # what a database with no schema is copied from
    tools: Path | None = None  # where its own psql is


class Server(Protocol):
    """The defaults are for one whose data is not testdb's to keep or discard."""

    kind: str

    def find(self) -> Endpoint | None:
        """The server as it is now, if it is running. Starts nothing."""

    def has_data(self) -> bool:
        """Whether testdb holds data for it that a start would bring back."""
        return False

    def keeps_data(self) -> bool:
        """Whether its data outlasts a stop."""
        return True

    def start(self) -> Endpoint:
        """The server, running and as the settings describe it."""

    def stop(self, discard: bool) -> bool:
        """Stop it if testdb started it, and say whether there was anything to stop."""


def tuning(settings: Settings, carried: Mapping[str, str]) -> dict[str, str]:
    """The configuration of a server that testdb starts. `carried` is from the compose file."""
    chosen = {name.lower(): value for name, value in settings.postgres.items()}
    return {**_TUNING, **carried, **chosen}


def md5_verifier(user: str, password: str) -> str:
    """MD5 halves the cost of a connection, and 160 random bits cannot be guessed from it."""
    return "md5" + hashlib.md5((password + user).encode(), usedforsecurity=False).hexdigest()


def protect_snapshots(checkout: Checkout, doing: str) -> None:
    if names := checkout.read().get("snapshots"):
        raise ServerError(
            f"{doing} would discard saved snapshots: {', '.join(names)}",
            "Drop them with `testdb template drop NAME`, or all with `testdb down --force`.",
        )
