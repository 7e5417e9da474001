"""Keeps this process as it is now, in a fork, to sum up values that are only named later.

Which values the steps reach is known once they have run, and by then they may have changed some.
"""

from __future__ import annotations

import ast
import functools
import gc
import importlib
import inspect
import json
import os
import signal
import stat
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import FunctionType, MemberDescriptorType, ModuleType, SimpleNamespace
from typing import Any

from ...guard import policy
from .. import context
from ..protocol import INCOMPARABLE
from ..tracing import digests, functions, reads
from . import listeners, references, values

_PATIENCE = 60  # seconds
# From before the project is loaded, since gevent's `close` and `waitpid` wait for its event loop.
_os = SimpleNamespace(**vars(os))

# For each kind of key that a framework adds: the value that a name stands for.
Lookups = Mapping[str, Callable[[str], Any]]


class _AbsentError(Exception):
    pass


class Snapshot:
    def __init__(self, lookups: Lookups) -> None:
        self._lookups = lookups
        self._pipes = None
        if hasattr(os, "fork"):
            (asked, asking), (answered, answering) = os.pipe(), os.pipe()
            if not _fork():
                try:
                    _os.close(asking)
                    self._serve(asked, answering)
                finally:
                    os._exit(0)
            _os.close(asked)
            _os.close(answering)
            self._pipes = os.fdopen(asking, "w"), os.fdopen(answered)

    def digests(self, keys: list[str]) -> dict[str, str]:
        """As the values were when the snapshot was taken."""
        answer = {}
        if self._pipes:
            with suppress(OSError, ValueError):
                print(json.dumps(keys), file=self._pipes[0], flush=True)
                answer = json.loads(self._pipes[1].readline())
        return {key: answer.get(key, INCOMPARABLE) for key in keys}

    def digests_now(self, keys: list[str]) -> dict[str, str]:
        answer = {}
        if self._pipes:
            with suppress(ValueError):
                answer = json.loads(self._in_a_fork(keys))
        return {key: answer.get(key, INCOMPARABLE) for key in keys}

    def _serve(self, asked: int, answering: int) -> None:
        _cut_connections()
        with os.fdopen(asked) as requests, os.fdopen(answering, "w") as answers:
            for line in requests:
                print(self._in_a_fork(json.loads(line)) or "{}", file=answers, flush=True)

    def _in_a_fork(self, keys: list[str]) -> str:
        """Looking at values imports modules and wakes lazy objects, which must leave no trace."""
        reading, writing = os.pipe()
        if not (child := _fork()):
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(_PATIENCE)
                gc.disable()
                _cut_connections()
                answer = json.dumps(_evaluate(keys, self._lookups))
                with os.fdopen(writing, "w") as pipe:
                    pipe.write(answer)
            finally:
                os._exit(0)
        _os.close(writing)
        with os.fdopen(reading) as pipe:
            answer = pipe.read()
        with suppress(ChildProcessError):
            _os.waitpid(child, 0)
        return answer


def _fork() -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the other thread only waits for testdb, with no lock
        return int(_os.fork())


def _cut_connections() -> None:
    """The sessions are the build's. A new one fails, since the address is no longer a server's."""
    policy.current = context.build()._replace(options={"connect_timeout": "1"}, host="/nowhere")
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in range(3, 1024):
        with suppress(OSError):
            if stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                os.dup2(nothing, descriptor)


def _evaluate(keys: list[str], lookups: Lookups) -> dict[str, str]:
    sys.setrecursionlimit(5000)
    kinds: Lookups = {
        "import": lambda name: bool(importlib.import_module(name)),
        "function": _function,
        "value": lambda path: _follow(*json.loads(path)),
        "module": lambda path: _follow(*json.loads(path)).__name__,
        "environ": _variable,
        "listeners": lambda _: listeners.everywhere(),
        **lookups,
        "mentioned": lambda names: _mentioned(names, "copied:" in keys),
    }
    found = {}
    for kind, look_up in kinds.items():  # imports come first, and what is mentioned last
        for key in (key for key in keys if key.startswith(f"{kind}:")):
            try:
                value = look_up(key.partition(":")[2])
                with reads.paused():
                    # Short, since others on the server can read it and it may stand for a secret.
                    found[key] = digests.of_text(values.Summary().of(value))[:8]
            except _AbsentError:
                found[key] = digests.ABSENT
            except BaseException:
                found[key] = INCOMPARABLE
    return found | {"copied:": ""}


def _function(reference: str) -> Any:
    """Its text, and what each function that was made from it closes over."""
    file, _, name = reference.rpartition(functions.SEPARATOR)
    path = os.path.normpath(os.path.join(context.build().root, file))
    with reads.paused():
        text = ast.dump(references.parsed(path)[1][name])
        policy.note("ran", path, name)  # in the build that made the checkpoint
        made = _live_functions().get(f"{path}{functions.SEPARATOR}{name}", [])
        return text, sorted({values.Summary().of(values.state(each)) for each in made})


@functools.cache
def _live_functions() -> dict[str, list[FunctionType]]:
    found: dict[str, list[FunctionType]] = {}
    for each in gc.get_objects():
        if type(each) is FunctionType and (name := functions.name_of(each.__code__)):
            found.setdefault(name, []).append(each)
    return found


def _follow(home: str, *links: Any) -> Any:
    """The value at the end of a path, or the one before a link that runs the project's code."""
    if home.startswith("./"):
        value: Any = functions.modules[os.path.normpath(os.path.join(context.build().root, home))]
    else:
        value = importlib.import_module(home)
    for link in links:
        value = values.unwrapped(value)
        if isinstance(link, list):
            if not isinstance(value, dict) or _is_projects(type(value)):
                break
            if policy.VARIABLE in value:
                policy.note("variable", link[0])
            if link[0] not in value:
                raise _AbsentError
            value = value[link[0]]
        elif isinstance(value, ModuleType) or not _is_projects(value) or _is_data(value, link):
            if not hasattr(value, link):
                raise _AbsentError
            value = getattr(value, link)
        elif link == "__subclasses__":
            return value.__subclasses__()
        else:
            break
    return value


def _is_projects(value: Any) -> bool:
    """Whether it is one of the project's classes, or an instance of one."""
    kind = value if isinstance(value, type) else type(value)
    home = sys.modules.get(kind.__module__)
    return not home or references.is_projects(home)


def _is_data(value: Any, name: str) -> bool:
    found = inspect.getattr_static(value, name, property())
    return isinstance(found, (staticmethod, MemberDescriptorType)) or not hasattr(
        type(found), "__get__"
    )


def _variable(name: str) -> str | None:
    policy.note("variable", name)  # so that the template depends on it too
    with reads.paused():
        return None if digests.VOLATILE.fullmatch(name) else os.environ.get(name)


def _mentioned(names: str, was_copied: bool) -> Any:
    """Reads from a copy of the environment cannot be seen, so all that the code names count."""
    if not was_copied and not values.Summary.saw_environment:
        return None
    with reads.paused():
        present = sorted(os.environ)
    named = sorted({*names.split(), *values.Summary.saw_names})
    starts = tuple(name for name in named if name.endswith("_"))
    ends = tuple(name for name in named if name.startswith("_"))
    chosen = [*named, *(n for n in present if n.startswith(starts) or n.endswith(ends))]
    return [f"{name}={value}" for name in chosen if (value := _variable(name)) is not None]
