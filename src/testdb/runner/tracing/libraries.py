"""Records which libraries the steps of a history use, out of all that the project loads."""

from __future__ import annotations

import sys
from types import CodeType, ModuleType
from typing import Any

from ...guard import policy
from .. import context
from ..protocol import EVERY_LIBRARY, USED_LIBRARY
from . import reads

_TOOL = 4  # one that Python has not set aside for debuggers, coverage or profilers
_WRITTEN_IN_C = ("psycopg2",)  # so it is never seen to run, and Django does not require it
_monitoring: Any = getattr(sys, "monitoring", None)  # from Python 3.12


def watch() -> None:
    """From now on, each library whose code runs counts. Where that cannot be seen, all do."""
    if _monitoring and _monitoring.get_tool(_TOOL) is None:
        _monitoring.use_tool_id(_TOOL, __name__)
        _monitoring.register_callback(_TOOL, _monitoring.events.PY_START, _started)
        _monitoring.set_events(_TOOL, _monitoring.events.PY_START)
        for name in _WRITTEN_IN_C:
            _note(name)
    elif not _monitoring or _monitoring.get_tool(_TOOL) != __name__:
        _note(EVERY_LIBRARY)


def count(module: object) -> None:
    """For one whose values a step can reach, whether or not its code ran."""
    if isinstance(module, ModuleType):
        count_file(place_of(module))


def count_file(path: str) -> None:
    if not path.startswith(context.TESTDB) and (library := context.library_of(path)):
        _note(library)


def place_of(module: object) -> str:
    members = vars(module) if isinstance(module, ModuleType) else {}
    place = members.get("__file__") or next(iter(members.get("__path__") or ()), None)
    return place if isinstance(place, str) else ""


def _started(code: CodeType, offset: int) -> Any:
    count_file(code.co_filename)
    return _monitoring.DISABLE  # for this function


def _note(library: str) -> None:
    with reads.paused():
        policy.note(USED_LIBRARY, library)
