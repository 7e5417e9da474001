"""Tells the project's code from Python's, its libraries' and testdb's."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from types import FrameType

from ..guard import policy

TESTDB = os.path.dirname(os.path.dirname(os.path.abspath(__file__))) + os.sep
BOOT = os.path.join(TESTDB, "runner", "boot")

_STANDARD_LIBRARY = os.path.dirname(os.path.realpath(os.__file__)) + os.sep


def build() -> policy.Policy:
    """What testdb has said of the build that this process belongs to."""
    assert policy.current
    return policy.current


def library_of(path: str) -> str | None:
    """The top-level name under which an installed file is imported."""
    for marker in ("site-packages", "dist-packages"):
        _, found, rest = path.rpartition(f"{os.sep}{marker}{os.sep}")
        if found:
            return rest.split(os.sep)[0].removesuffix(".py")
    return None


def is_projects(path: str) -> bool:
    """Whether a file is neither installed, nor Python's, nor testdb's."""
    foreign = ("<", TESTDB, _STANDARD_LIBRARY, os.path.dirname(os.__file__) + os.sep)
    return not path.startswith(foreign) and library_of(path + os.sep) is None


def callers() -> Iterator[FrameType]:
    """The frames that led here, innermost first, without testdb's own."""
    frame: FrameType | None = sys._getframe(1)
    while frame:
        if not frame.f_code.co_filename.startswith(TESTDB):
            yield frame
        frame = frame.f_back
