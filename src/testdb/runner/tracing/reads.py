"""Records what a build reads: files, folder listings, missing files and libraries."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from types import FunctionType
from typing import Any

from ...guard import policy
from ...guard.patching import patch
from .. import context
from . import digests, usage

_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/", "/lib", "/run/", "/System/", "/Library/")
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT
_EVENTS = {"open", "os.listdir", "os.scandir", "os.mkdir", "os.rename", "sqlite3.connect"}

_seen: set[tuple[str, str]] = set()
_thread = threading.local()


def install() -> None:
    for name, module in list(sys.modules.items()):
        if "." not in name and not name.startswith("_"):  # as `.pth` files load `_distutils_hack`
            _note_library(getattr(module, "__file__", None) or "")
    patch("importlib.metadata:entry_points", _watching_entry_points)
    for name in ("stat", "lstat", "access"):
        patch(f"os:{name}", _watching_looks)
    if not isinstance(os.path.exists, FunctionType):  # on Windows, from Python 3.12
        for name in ("exists", "lexists", "isfile", "isdir"):
            patch(f"os.path:{name}", _watching_looks)
    sys.meta_path.append(_MissingModules())
    sys.addaudithook(_audit)


def is_paused() -> bool:
    return getattr(_thread, "paused", False)


@contextmanager
def paused() -> Iterator[None]:
    before, _thread.paused = is_paused(), True
    try:
        yield
    finally:
        _thread.paused = before


def is_inside(path: str) -> bool:
    return (path + os.sep).startswith(os.path.join(context.build().root, ""))


def _matters(path: str) -> bool:
    if not context.is_projects(path) or "__pycache__" in path:
        return False
    if is_inside(path) or path.endswith(".py"):
        return not path.startswith(os.path.join(sys.prefix, "bin", ""))
    # A project that itself lives in /usr/src or ~/.cache can have neighbours there.
    system = (*_SYSTEM, os.path.expanduser("~/."), sys.prefix, sys.base_prefix)
    root = context.build().root
    return not any(path.startswith(s) and not root.startswith(s) for s in system)


def _note_library(path: str) -> None:
    library = context.library_of(path)
    if library and not path.startswith(context.TESTDB) and not library.endswith("-info"):
        policy.note("library", library)


def _record(kind: str, target: Any) -> None:
    if is_paused() or not isinstance(target, (str, bytes, os.PathLike)):
        return
    with paused(), suppress(OSError, ValueError):
        path = os.path.abspath(os.fsdecode(target))
        usage.add(kind, path)
        if (kind, path) in _seen or path.startswith(os.path.dirname(context.build().trace)):
            return
        _seen.add((kind, path))
        if not _matters(path):
            if kind == "file":
                _note_library(path)
        elif kind == "file":
            policy.note(kind, path, digests.of_file(path))
        elif kind == "folder":
            policy.note(kind, path, digests.names_in(path))
        elif kind == "exists":
            if not os.path.exists(path) or is_inside(path):
                policy.note(kind, path, os.path.exists(path))
        else:
            policy.note(kind, path)


def read_if_projects(path: str) -> None:
    with paused(), suppress(ValueError):
        if not (os.path.isfile(path) and is_inside(os.path.abspath(path))):
            return
    _record("file", path)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or is_paused():
        return
    if event == "open":
        if not _is_quoting_a_line(arguments[0]):
            _record("wrote" if arguments[2] & _WRITING else "file", arguments[0])
    elif event == "sqlite3.connect":
        _record("file", arguments[0])
    elif event in ("os.mkdir", "os.rename"):
        _record("wrote", arguments[event == "os.rename"])
    elif not _is_import_system():
        _record("folder", arguments[0] or ".")


def _is_quoting_a_line(path: Any) -> bool:
    """Warnings and tracebacks read a module only to show it."""
    if not isinstance(path, str) or not path.endswith(".py"):
        return False
    names = [frame.f_globals.get("__name__") for frame in islice(context.callers(), 8)]
    return "linecache" in names and not {"warnings", "_py_warnings", "traceback"}.isdisjoint(names)


def _is_import_system() -> bool:
    """It lists every folder on the path, which would make any new file a change."""
    caller = next(context.callers(), None)
    name = caller.f_globals.get("__name__", "") if caller else ""
    return name.startswith(("importlib._", "_frozen_", "importlib.metadata", "importlib_metadata"))


class _MissingModules:
    """Last on the meta path, so it hears of `try: import local_settings` that finds nothing."""

    def find_spec(self, name: str, path: Any = None, target: object = None) -> None:
        asking = (f for f in context.callers() if "importlib" not in f.f_code.co_filename)
        caller = next(asking, None)
        # Libraries try many optional imports, but look inside a package only on its behalf.
        if path is None and not (caller and context.is_projects(caller.f_code.co_filename)):
            return
        for folder in sys.path if path is None else path:
            stem = os.path.abspath(os.path.join(folder, name.rpartition(".")[2]))
            if is_inside(stem) and context.is_projects(stem):
                _record("exists", stem)
                _record("exists", f"{stem}.py")


class _Look:
    """An object, not a function, because pathlib and glob keep these as class attributes."""

    def __init__(self, original: Callable[..., Any]) -> None:
        self._original = original

    def __call__(self, path: Any, *arguments: Any, **keywords: Any) -> Any:
        if keywords.get("dir_fd") is None:
            _record("exists", path)
        return self._original(path, *arguments, **keywords)


def _watching_looks(original: Any) -> Any:
    """No audit event tells of `os.path.exists`, or of the last step of a `glob`."""
    import glob
    import pathlib

    look: Any = _Look(original)
    abilities = (os.supports_fd, os.supports_dir_fd, os.supports_follow_symlinks)
    for able in (*abilities, os.supports_effective_ids):
        if original in able:
            able.add(look)
    for holder in (getattr(pathlib, "_NormalAccessor", 0), getattr(glob, "_StringGlobber", 0)):
        for name in ("stat", "lstat", "lexists"):
            if getattr(holder, name, None) is original:
                setattr(holder, name, look)
    return look


def _watching_entry_points(original: Any) -> Any:
    """A project that looks for plugins depends on which libraries are installed at all."""

    def entry_points(*arguments: Any, **keywords: Any) -> Any:
        if context.is_projects(next(context.callers()).f_code.co_filename):
            policy.note("plugins", "installed")
        return original(*arguments, **keywords)

    return entry_points
