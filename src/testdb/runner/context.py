"""What testdb tells the processes of a build, and the trace through which they answer."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import FrameType, SimpleNamespace
from typing import Any

VARIABLE = "_TESTDB_BUILD"
RUNNER = os.path.dirname(os.path.abspath(__file__)) + os.sep

# root, trace, shims, roles, and the target: host, port, user, password, database, options.
current: Any = None
# The revision or hook that is running in this process, if any.
running: str | None = None

_noted: set[str] = set()
_STANDARD_LIBRARY = os.path.dirname(os.path.realpath(os.__file__)) + os.sep


class RefusedError(RuntimeError):
    """The project tried something that could change another database."""


class AdviceError(Exception):
    """A failure whose arguments are a summary and the lines that explain it."""


def load() -> None:
    global current
    current = SimpleNamespace(**json.loads(os.environ[VARIABLE]), json=os.environ[VARIABLE])


def note(*entry: object) -> None:
    """Append to the trace. Subprocesses share it, and it survives `os._exit`."""
    line = json.dumps(entry) + "\n"
    if line not in _noted:
        _noted.add(line)
        with suppress(FileNotFoundError), open(current.trace, "ab", buffering=0) as trace:
            trace.write(line.encode())


def refuse(what: str) -> RefusedError:
    note("refused", what)  # fails the build even if the project swallows the exception
    return RefusedError(f"testdb refused {what}")


def library_of(path: str) -> str | None:
    """The top-level name under which an installed file is imported."""
    for marker in ("site-packages", "dist-packages"):
        _, found, rest = path.rpartition(f"{os.sep}{marker}{os.sep}")
        if found:
            return rest.split(os.sep)[0].removesuffix(".py")
    return None


def is_projects(path: str) -> bool:
    """Whether a file is neither installed, nor Python's, nor testdb's."""
    foreign = ("<", RUNNER, _STANDARD_LIBRARY, os.path.dirname(os.__file__) + os.sep)
    return not path.startswith(foreign) and library_of(path + os.sep) is None


def callers() -> Iterator[FrameType]:
    """The frames that led here, innermost first, without the runner's own."""
    frame: FrameType | None = sys._getframe(1)
    while frame:
        if not frame.f_code.co_filename.startswith(RUNNER):
            yield frame
        frame = frame.f_back
