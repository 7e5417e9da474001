"""Where the installations are kept, for all of a user's projects.

Each is a folder such as `17.10+pgvector`, which gets its name only once it is whole.
"""

import hashlib
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path

from testdb import state

_NAME = re.compile(r"(\d+(?:\.\d+)*)((?:\+[a-z]+)*)")


@dataclass(frozen=True)
class Installation:
    folder: Path
    version: str
    packages: tuple[str, ...]  # beside the server's own

    def __str__(self) -> str:
        return describe(self.version, self.packages)

    @property
    def major(self) -> int:
        return int(self.version.partition(".")[0])

    @property
    def programs(self) -> Path:
        return self.folder / "bin"


def describe(version: object, packages: tuple[str, ...] | list[str]) -> str:
    more = f" with {' and '.join(packages)}" if packages else ""
    return f"PostgreSQL {version or ''}".strip() + more


def downloads() -> Path:
    return state.home() / "downloads"


def folder() -> Path:
    """Root runs the server as another account, and conda's build does not run from a copy."""
    if sys.platform == "win32" or os.geteuid() != 0:
        return state.home() / "postgresql"
    of_home = hashlib.sha256(os.fsencode(state.home())).hexdigest()[:12]
    return Path("/var/tmp/testdb-0", f"postgresql-{of_home}")


def installations() -> list[Installation]:
    """The newest first."""
    shelf = folder()
    is_shared = not shelf.is_relative_to(state.home())
    if not shelf.is_dir() or (is_shared and shelf.parent.lstat().st_uid != 0):
        return []
    found = [
        Installation(path, name[1], tuple(name[2].split("+")[1:]))
        for path in sorted(shelf.iterdir())
        if (name := _NAME.fullmatch(path.name))
    ]
    return sorted(found, key=lambda each: [-int(part) for part in each.version.split(".")])
