"""PostgreSQL's programs for a checkout: those at hand, or else conda-forge's."""

import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from testdb.errors import ServerError
from testdb.servers import binaries
from testdb.servers.binaries import Binaries
from testdb.servers.conda import installing, packages, shelf
from testdb.settings import Settings
from testdb.state import Checkout


@dataclass(frozen=True)
class Needs:
    version: int | None
    extensions: tuple[str, ...]

    def __str__(self) -> str:
        return shelf.describe(self.version, self.extensions)

    def also(self, *extensions: str) -> "Needs":
        return Needs(self.version, tuple(dict.fromkeys([*self.extensions, *extensions])))


@dataclass
class Supply:
    settings: Settings
    checkout: Checkout
    _has_failed: bool = False  # a download, which this command will not wait for again

    @property
    def learned(self) -> list[str]:
        """The extensions that a build has failed for want of."""
        return list(self.checkout.read().get("extensions", []))

    def learn(self, extensions: list[str]) -> None:
        if extensions != self.learned:
            self.checkout.update(extensions=extensions)

    def at_hand(self, needs: Needs) -> Binaries:
        if sys.platform == "win32":
            raise ServerError("testdb cannot start a local server on Windows")
        settings = replace(self.settings, extensions=needs.extensions)
        return binaries.choose(settings, self.checkout.root, needs.version)

    def if_at_hand(self, needs: Needs) -> Binaries | None:
        with suppress(ServerError):
            return self.at_hand(needs)
        return None

    def can_fetch(self, needs: Needs) -> bool:
        is_allowed = self.settings.install and not self.settings.pg_bin and not self._has_failed
        return is_allowed and not packages.lacking(needs.extensions) and installing.is_available()

    def can_meet(self, needs: Needs) -> bool:
        return self.can_fetch(needs) or bool(self.if_at_hand(needs))

    def fetch(self, needs: Needs) -> Binaries:
        self._has_failed = True
        fetched = Binaries(install(needs).programs)
        self._has_failed = False
        return fetched


def install(needs: Needs) -> shelf.Installation:
    def objection(programs: Path) -> str | None:
        if not (programs / "initdb").is_file():
            return f"{programs} holds no initdb"
        return Binaries(programs).objection(needs.version, needs.extensions)

    found = installing.install(needs.version, needs.extensions, lambda path: not objection(path))
    if reason := objection(found.programs):
        raise ServerError(
            f"conda-forge's {found} cannot serve",
            f"{reason}.",
            "Try another version, or use Docker or the system's PostgreSQL.",
        )
    return found
