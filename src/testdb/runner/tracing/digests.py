"""How files and folders are summed up, the same way during a build and when checking it later."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterable

ABSENT = "absent"
# These variables differ between shells and runs, and say nothing of the schema.
VOLATILE = re.compile(
    r"_|(OLD)?PWD|SHLVL|PATH|HOME|TERM|COLUMNS|LINES|VIRTUAL_ENV|(_?TESTDB|PYTEST)_.*|PYTHON.*"
    r"|(TEST_)?DATABASE_URL|PG[A-Z]+|RANDOM|SECONDS|LINENO|BASH_\w+"
)


def of_text(text: str) -> str:
    return of_bytes(text.encode("utf-8", "surrogateescape"))


def of_variable(value: str | None) -> str:
    """Short, since others on the server can read it and it may stand for a secret."""
    return ABSENT if value is None else of_text(value)[:6]


def of_bytes(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def of_file(path: str | os.PathLike[str]) -> str:
    if not os.path.isfile(path):
        return ABSENT
    digest = hashlib.sha256()
    try:
        with open(path, "rb", buffering=0) as file:
            while block := file.read(1 << 18):
                digest.update(block)
    except OSError:
        return ABSENT
    return digest.hexdigest()[:16]


def names_in(folder: str | os.PathLike[str]) -> list[str]:
    """A folder's entries, without what Python and editors drop there."""
    try:
        names = os.listdir(folder)
    except OSError:
        return []
    return [n for n in names if not n.startswith((".", "#", "__pycache__")) and n[-1] != "~"]


def of_names(names: Iterable[str]) -> str:
    return of_text("\0".join(sorted(names)))
