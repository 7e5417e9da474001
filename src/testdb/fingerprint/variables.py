"""Which variables a build depends on, where its reads could not all be seen."""

import functools
import os
import re
import stat
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

_LARGEST = 1 << 20  # bytes; a larger file is data
_NAME = re.compile(r"(?<!\w)[A-Z][A-Z0-9_]+(?!\w)")
_QUOTED = re.compile(r"""["']([a-z][a-z0-9_]+)["']""")
_EXPANDED = re.compile(r"\$\{(\w+)")


def variables_read(trace: list[list[Any]]) -> set[str]:
    """Their names. One that ends in `*` stands for all that start that way."""

    def noted(kind: str) -> set[str]:
        return {entry[1] for entry in trace if entry[0] == kind}

    read = noted("file") | noted("code")
    names = noted("variable") | _found(
        _EXPANDED, (p for p in read if ".env" in os.path.basename(p))
    )
    mentioned = _found(_NAME, read)
    copiers = noted("copied environment")
    if not copiers:
        return names | (noted("variable if mentioned") & mentioned)
    # The code that made the copy may look its keys up in lower case.
    lower = _found(_QUOTED, copiers & read)
    mentioned |= lower | {name.upper() for name in lower}
    return names | {f"{name.upper()}*" if name.endswith("_") else name for name in mentioned}


def _found(pattern: re.Pattern[str], paths: Iterable[str]) -> set[str]:
    found: set[str] = set()
    for path in paths:
        with suppress(OSError):
            file = os.stat(path)
            if stat.S_ISREG(file.st_mode) and file.st_size <= _LARGEST:
                found |= _found_in(pattern, path, (file.st_ctime_ns, file.st_size))
    return found


@functools.lru_cache(maxsize=20_000)  # a build asks at each checkpoint
def _found_in(pattern: re.Pattern[str], path: str, version: object) -> set[str]:
    with open(path, encoding="utf-8", errors="replace") as file:
        text = file.read()
    return set() if "\0" in text else set(pattern.findall(text))
