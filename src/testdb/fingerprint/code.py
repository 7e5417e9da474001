"""Whether an edit to a module could have changed what a build made of it."""

import os
import time
import warnings
import zlib
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from testdb.runner.tracing import digests

_KEPT_FOR = 30 * 86400  # seconds since a build last used it


def is_same(sources: Path, digest: str, path: Path, ran: Collection[str]) -> bool:
    """`sources` holds the text that had this digest, unless another machine made the build."""
    try:
        new = path.read_bytes()
        verdict = sources / digests.of_names([digest, f"to {digests.of_bytes(new)}", *ran])
        if verdict.exists():
            return True
        from testdb.runner.tracing import syntax

        old = zlib.decompress((sources / digest).read_bytes())
        with warnings.catch_warnings(action="ignore"):
            if syntax.outline(old, ran) != syntax.outline(new, ran):
                return False
            compile(new, path, "exec", dont_inherit=True)  # which finds more faults than parsing
    except (OSError, SyntaxError, ValueError, RecursionError, zlib.error):
        return False
    with suppress(OSError):
        verdict.touch()
    return True


def prune(sources: Path) -> None:
    with suppress(OSError):
        for entry in os.scandir(sources):
            if time.time() - entry.stat().st_mtime > _KEPT_FOR:
                os.unlink(entry)
