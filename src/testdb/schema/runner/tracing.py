"""Records what a build reads: files, folder listings, missing files, variables and libraries."""

from __future__ import annotations

import functools
import importlib.machinery
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from . import context, digests
from .patching import after_import

_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/", "/lib", "/run/", "/System/", "/Library/")
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT
_READS_VARIABLES = ("decouple", "environ", "environs", "starlette", "dynaconf", "envparse")
_EVENTS = {"open", "os.listdir", "os.scandir", "os.mkdir", "os.rename", "sqlite3.connect"}

unset_variables: list[str] = []  # that the project asked for, in order
field_variables: dict[str, str] = {}  # the variable behind each field of a settings class
_seen: set[tuple[str, str]] = set()
_thread = threading.local()


def install() -> None:
    for name, module in list(sys.modules.items()):
        if "." not in name and not name.startswith("_"):  # as `.pth` files load `_distutils_hack`
            _note_library(getattr(module, "__file__", None) or "")
    _compile_from_source()
    _watch_stat()
    _watch_variables()
    sys.meta_path.append(_MissingModules())
    sys.addaudithook(_audit)


@contextmanager
def paused() -> Iterator[None]:
    before, _thread.paused = getattr(_thread, "paused", False), True
    try:
        yield
    finally:
        _thread.paused = before


def _inside(path: str) -> bool:
    return (path + os.sep).startswith(os.path.join(context.current.root, ""))


def _matters(path: str) -> bool:
    if not context.is_projects(path) or "__pycache__" in path:
        return False
    if _inside(path) or path.endswith(".py"):
        return not path.startswith(os.path.join(sys.prefix, "bin", ""))
    # A project that itself lives in /usr/src or ~/.cache can have neighbours there.
    system = (*_SYSTEM, os.path.expanduser("~/."), sys.prefix, sys.base_prefix)
    root = context.current.root
    return not any(path.startswith(s) and not root.startswith(s) for s in system)


def _note_library(path: str) -> None:
    library = context.library_of(path)
    if library and not path.startswith(context.RUNNER) and not library.endswith("-info"):
        context.note("library", library)


def _record(kind: str, target: Any) -> None:
    if getattr(_thread, "paused", False) or not isinstance(target, (str, bytes, os.PathLike)):
        return
    with paused(), suppress(OSError, ValueError):
        path = os.path.abspath(os.fsdecode(target))
        if (kind, path) in _seen or path.startswith(os.path.dirname(context.current.trace)):
            return
        _seen.add((kind, path))
        if not _matters(path):
            if kind == "file":
                _note_library(path)
        elif kind == "file":
            context.note(kind, path, digests.of_file(path))
        elif kind == "folder":
            context.note(kind, path, digests.names_in(path))
        elif kind == "exists":
            if not os.path.exists(path) or _inside(path):
                context.note(kind, path, os.path.exists(path))
        else:
            context.note(kind, path)


def read_if_projects(path: str) -> None:
    with paused(), suppress(ValueError):
        if not (os.path.isfile(path) and _inside(os.path.abspath(path))):
            return
    _record("file", path)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or getattr(_thread, "paused", False):
        return
    if event == "open":
        _record("wrote" if arguments[2] & _WRITING else "file", arguments[0])
    elif event == "sqlite3.connect":
        _record("file", arguments[0])
    elif event in ("os.mkdir", "os.rename"):
        _record("wrote", arguments[event == "os.rename"])
    elif not _is_import_system():
        _record("folder", arguments[0] or ".")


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
        if not caller or not context.is_projects(caller.f_code.co_filename):
            return
        for folder in sys.path if path is None else path:
            stem = os.path.abspath(os.path.join(folder, name.rpartition(".")[2]))
            if _inside(stem):
                _record("exists", stem)
                _record("exists", f"{stem}.py")


def _compile_from_source() -> None:
    """A .pyc passes as current after an edit that keeps the file's size and second."""
    loader: Any = importlib.machinery.SourceFileLoader
    original = loader.get_code

    def get_code(self: Any, name: str) -> Any:
        if not context.is_projects(self.path):
            return original(self, name)
        return self.source_to_code(self.get_data(self.path), self.path)

    loader.get_code = get_code


class _Stat:
    """An object, not a function, because pathlib in Python 3.9 keeps it as a class attribute."""

    def __init__(self) -> None:
        self._original = os.stat

    def __call__(self, path: Any, *arguments: Any, **keywords: Any) -> os.stat_result:
        if keywords.get("dir_fd") is None:
            _record("exists", path)
        return self._original(path, *arguments, **keywords)


def _watch_stat() -> None:
    """No audit event tells of `if os.path.exists(...)`."""
    wrapper: Any = _Stat()
    for able in (os.supports_fd, os.supports_dir_fd, os.supports_follow_symlinks):
        if os.stat in able:
            able.add(wrapper)
    os.stat = wrapper
    accessor = getattr(sys.modules.get("pathlib"), "_NormalAccessor", None)
    if accessor:
        accessor.stat = wrapper


def _watch_variables() -> None:
    environ: Any = type(os.environ)
    get, iterate = environ.__getitem__, environ.__iter__
    copying: set[tuple[object, int]] = set()  # instructions that go through all of os.environ

    def asker() -> Any:
        plumbing = ("os", "collections.abc", "_collections_abc", "posixpath")
        frames = (f for f in context.callers() if f.f_globals.get("__name__") not in plumbing)
        return next(frames, None)

    def __iter__(self: Any) -> Any:
        if frame := asker():
            copying.add((frame.f_code, frame.f_lasti))
        return iterate(self)

    def __getitem__(self: Any, name: Any) -> Any:
        frame = sys._getframe(1)
        direct = not frame.f_code.co_filename.startswith(context.RUNNER)
        direct &= frame.f_code.co_name != "__iter__" and not getattr(_thread, "paused", False)
        if direct and isinstance(name, str) and (frame := asker()):
            package = frame.f_globals.get("__name__", "").partition(".")[0]
            theirs = context.is_projects(frame.f_code.co_filename) or package in _READS_VARIABLES
            if theirs and (frame.f_code, frame.f_lasti) not in copying:
                with paused():
                    context.note("variable", name)
                    if name not in self:
                        unset_variables.append(name)
        return get(self, name)

    environ.__iter__, environ.__getitem__ = __iter__, __getitem__
    for module in ("pydantic_settings.main", "pydantic.env_settings"):
        after_import(module, _watch_settings_classes)


def _watch_settings_classes(module: Any) -> None:
    """pydantic copies all of the environment, so take the names from the fields."""
    original = getattr(module, "BaseSettings", None) and module.BaseSettings.__init__
    if not original:
        return

    @functools.wraps(original)
    def initialise(self: Any, /, *arguments: Any, **keywords: Any) -> None:
        for name, variables in _variables_of(type(self)).items():
            for variable in variables:
                context.note("variable", variable)
            field_variables[name.lower()] = variables[0]
        original(self, *arguments, **keywords)

    module.BaseSettings.__init__ = initialise


def _variables_of(settings: Any) -> dict[str, list[str]]:
    config = getattr(settings, "model_config", None) or vars(getattr(settings, "Config", object))
    fields = getattr(settings, "model_fields", None)
    found = {}
    for name, field in (getattr(settings, "__fields__", {}) if fields is None else fields).items():
        alias = getattr(field, "validation_alias", None)
        aliases = [a for a in getattr(alias, "choices", [alias]) if isinstance(a, str)]
        names = aliases or [config.get("env_prefix", "") + name]
        found[name] = names if config.get("case_sensitive") else [n.upper() for n in names]
    return found
