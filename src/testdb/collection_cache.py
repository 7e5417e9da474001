"""What `pytest --collect-only` needs to know, as the last full run found it.

Listing starts no server, so this is how it knows the development databases that only a build sees.
It also spares the import of the driver and the servers, a fifth of the time that an editor waits
after each save. Listing connects to nothing, so it is enough that the settings are the same.
"""

import os
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path

from testdb.runner.tracing import digests
from testdb.state import Checkout

_SETTINGS_FILES = (
    "testdb.toml",
    "pyproject.toml",
    ".env",
    "pytest.ini",
    "pytest.toml",
    "tox.ini",
    "setup.cfg",
)
_CHOOSES = re.compile("TESTDB_.*|DJANGO_SETTINGS_MODULE")


@dataclass(frozen=True)
class CollectionFacts:
    """What it takes to import a project's tests safely."""

    driver: str = "plain"
    development: list[str] = field(default_factory=list)  # databases
    left_alone: list[str] = field(default_factory=list)
    django: bool = False
    folder: str = ""
    further: dict[str, list[str]] = field(default_factory=dict)  # a driver, then databases

    @classmethod
    def recall(cls, root: Path) -> "CollectionFacts | None":
        known = Checkout(root).cached("outline", _key(root))
        return cls(**known) if known else None

    def remember(self, root: Path) -> None:
        if CollectionFacts.recall(root) != self:
            # An earlier release reads this too, and does not know of further databases.
            facts = {key: v for key, v in asdict(self).items() if v or key != "further"}
            Checkout(root).cache("outline", _key(root), facts)


def _key(root: Path) -> list[object]:
    chosen = {k: v for k, v in os.environ.items() if _CHOOSES.fullmatch(k) and "_URL" not in k}
    driver = os.environ.get("DATABASE_URL", "").partition("://")[0].partition("+")[2]
    return [chosen, driver, [digests.of_file(root / name) for name in _SETTINGS_FILES]]
