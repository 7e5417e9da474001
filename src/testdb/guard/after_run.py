"""Keeps the guard on what a run leaves behind in a program that goes on, as after `pytest.main()`.

The run's rules stay in force for its threads, exit handlers, signal handlers and finalizers. They
lead to a database that is gone, so such a connection fails. The calling program is let through.
"""

from __future__ import annotations

import gc
import os
import signal
import sys
import threading
import weakref
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any

from . import policy
from .patching import patch
from .policy import Policy

_rules: Policy | None = None  # of the latest run that has ended
_variables: Mapping[str, str] = {}  # that it had set
_callers_modules = {"__main__"}
_callers_threads: weakref.WeakSet[threading.Thread] = weakref.WeakSet()
_runs_threads: weakref.WeakSet[threading.Thread] = weakref.WeakSet()
_signal_handlers: set[object] = set()  # the code of those that runs have set
_collecting: FrameType | None = None  # the frame that the garbage collector has interrupted


class Watch:
    """Made as a run begins, when all that is there belongs to the calling program."""

    def __init__(self) -> None:
        names = (str(frame.f_globals.get("__name__")) for frame in _frames())
        shared = {"testdb", *getattr(sys, "stdlib_module_names", ())}
        _callers_modules.update(name for name in names if name.partition(".")[0] not in shared)
        _callers_threads.update(t for t in threading.enumerate() if t not in _runs_threads)
        self._handlers = _handlers()
        patch("threading:Thread.start", _sorting_threads)

    def end(self, rules: Policy, variables: Mapping[str, str]) -> None:
        global _rules, _variables
        earlier = _rules.development if _rules else []
        _rules = rules._replace(development=list(dict.fromkeys([*rules.development, *earlier])))
        _variables = variables
        _signal_handlers.update(_handlers() - self._handlers)
        if _note_collection not in gc.callbacks:
            gc.callbacks.append(_note_collection)
        patch("os:system", _refusing)
        patch("multiprocessing.util:spawnv_passfds", _refusing)
        policy.of_leftovers = _rules_here


def as_in_the_run(environment: dict[str, str]) -> dict[str, str]:
    """For a leftover's subprocess: what it takes from `os.environ` is the caller's by now."""
    if policy.current:
        return environment
    inherited = [name for name in _variables if environment.get(name) == os.environ.get(name)]
    return {**environment, **{name: _variables[name] for name in inherited}}


def _rules_here() -> Policy | None:
    return _rules if _is_leftover() else None


def _is_leftover() -> bool:
    thread = threading.current_thread()
    if thread in _runs_threads:
        return True
    for frame in _frames():
        module, code = frame.f_globals.get("__name__"), frame.f_code
        if frame is _collecting or code in _signal_handlers:
            return True
        if module in _callers_modules:
            return False
        if module == "weakref" or code.co_name == "__del__":
            return True
    # With none of the caller's code below it, the main thread is running exit handlers.
    return thread is threading.main_thread() or thread not in _callers_threads


def _frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame:
        yield frame
        frame = frame.f_back


def _handlers() -> set[object]:
    return {getattr(signal.getsignal(each), "__code__", None) for each in signal.valid_signals()}


def _note_collection(phase: str, info: object) -> None:
    global _collecting
    _collecting = sys._getframe().f_back if phase == "start" else None


def _sorting_threads(original: Any) -> Any:
    def start(self: threading.Thread) -> None:
        (_runs_threads if policy.in_force() else _callers_threads).add(self)
        original(self)

    return start


def _refusing(original: Any) -> Any:
    """These take no environment, and the process's own no longer carries the guard."""

    def start(*arguments: Any, **keywords: Any) -> Any:
        if not policy.current and _is_leftover():
            raise policy.RefusedError("testdb refused to start a program for a run that has ended")
        return original(*arguments, **keywords)

    return start
