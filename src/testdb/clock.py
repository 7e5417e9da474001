"""A clock that no test can freeze, since every wait of testdb's must end."""

import importlib.util
import sys
import time as _shared
from collections.abc import Iterator
from typing import Any

# A second copy of the module. It is not in sys.modules, where freezegun and mocks look.
assert _shared.__spec__ and _shared.__spec__.loader
_time = importlib.util.module_from_spec(_shared.__spec__)
_shared.__spec__.loader.exec_module(_time)


def now() -> float:
    """Seconds since some fixed moment."""
    return float(_time.monotonic())


def sleep(seconds: float) -> None:
    """Under gevent other greenlets run meanwhile, since one of them may be what we wait for."""
    (gevent_patching("select") or _time).sleep(seconds)


def gevent_patching(module: str) -> Any:
    """The gevent package, if it has patched that module by now."""
    is_patched = getattr(sys.modules.get("gevent.monkey"), "is_module_patched", None)
    return sys.modules["gevent"] if is_patched and is_patched(module) else None


def attempts(seconds: float, pause: float) -> Iterator[None]:
    """Goes round at once, and then after each pause until the time is up."""
    deadline = now() + seconds
    yield
    while now() < deadline:
        sleep(pause)
        yield
