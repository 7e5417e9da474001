"""What testdb tells a guarded process, the decisions that follow, and their trace."""

from __future__ import annotations

import json
import os
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from . import places
from .places import Place

VARIABLE = "_TESTDB_GUARD"
BUILD, REFUSE, OFF = "build", "refuse", "off"  # or "redirect"
NOT_STARTED = "testdb_not_started"  # the test database's name until something connects
PROBE = re.compile(r"testdbprobe\d+(user)?|471\d\d")


class Policy(NamedTuple):
    """In a build every connection leads to the target; in tests, only those to `own`."""

    mode: str
    host: str
    port: int
    user: str
    password: str
    database: str
    options: dict[str, str]
    own: list[str]  # the project's own databases
    leave_alone: list[str]
    shell: dict[str, str]  # the PG* variables as they are when testdb is not there
    root: str
    folder: str  # where the project's code usually runs
    trace: str
    shims: str
    boot: str
    django: bool  # whether the template is Django's, and so DATABASES means the target
    advice: str  # how to make the project's settings lead to the target
    reused_roles: list[str]  # made by earlier builds, on testdb's own server
    protected_roles: list[str] | None  # None on testdb's own server

    @classmethod
    def inherited(cls, variables: Mapping[str, str] = os.environ) -> Policy | None:
        with suppress(KeyError, TypeError, ValueError):
            return cls(**json.loads(variables[VARIABLE]))
        return None

    def as_json(self) -> str:
        return json.dumps(self._asdict())

    @property
    def target(self) -> Place:
        parameters = {"host": self.host, "port": self.port, "dbname": self.database}
        return places.of_libpq({**self.options, **parameters}, {})[0]

    def owned(self, readings: list[Place]) -> Place | None:
        """The project's own database that one of these is, if any."""
        for text in self.own:
            own = places.parse(text)
            if any(map(own.is_same, readings)):
                return own
        return None

    def leaves_alone(self, readings: list[Place]) -> bool:
        return any(places.parse(text).is_same(r) for text in self.leave_alone for r in readings)


class RefusedError(RuntimeError):
    """The project tried something that could change another database."""


class AdviceError(Exception):
    """A failure whose arguments are a summary and the lines that explain it."""

    def __str__(self) -> str:
        return "\n  ".join(self.args)


current: Policy | None = None
# The revision or hook that is running in this process, if any.
running: str | None = None
# While tests are only being listed: starts the server, and puts the real rules in place.
on_demand: Callable[[], object] | None = None
_noted: set[tuple[str, str]] = set()


def note(*entry: object) -> None:
    """Append to the trace. Subprocesses share it, and it survives `os._exit`."""
    line = json.dumps(entry) + "\n"
    if current and (current.trace, line) not in _noted:
        _noted.add((current.trace, line))
        with suppress(OSError), open(current.trace, "ab", buffering=0) as trace:
            trace.write(line.encode())


def refuse(what: str, *advice: str) -> RefusedError:
    note("refused", what, *advice)  # fails a build even if the project swallows the exception
    return RefusedError("\n  ".join([f"testdb refused {what}", *advice]))


def refuse_own(doing: str, own: Place) -> RefusedError:
    assert current
    return refuse(f"{doing} {own}, the project's own database", current.advice)


def readings(parameters: Mapping[str, Any]) -> list[Place]:
    """Where these parameters lead when testdb is not there, and where they lead now."""
    assert current
    now = places.of_libpq(parameters, os.environ)
    if not any(parameters.get(name) for name in ("dbname", "database", "service")):
        return now  # it follows PGDATABASE, which testdb has set
    return list(dict.fromkeys(places.of_libpq(parameters, current.shell) + now))


def own_beside(server: list[Place]) -> list[Place]:
    """The project's own databases that a test could drop from a connection to this server."""
    if not current or current.mode == BUILD or _is_testdbs_own():
        return []
    own = [place for place in map(places.parse, current.own) if place.scheme == places.POSTGRESQL]
    return [place for place in own if any(map(place.is_same_server, server))]


def sqlite_readings(name: Any) -> list[Place]:
    """A relative path is the same setting from whichever of the project's folders it is read."""
    assert current
    folders = [os.getcwd()]
    if (folders[0] + os.sep).startswith(os.path.join(current.root, "")):
        folders.append(current.folder)
    return [place for folder in folders if (place := places.of_sqlite(name, folder))]


def is_standing_in() -> bool:
    return current is not None and current.database == NOT_STARTED


def demand() -> None:
    global on_demand
    start, on_demand = on_demand, None
    if start:
        start()


def diverts(parameters: Mapping[str, Any]) -> bool:
    """Whether a connection to PostgreSQL goes to the target instead. Raises if it is refused."""
    demand()
    if not current:
        return False
    found = readings(parameters)
    if current.mode == BUILD:
        learn(found[0])
        if not all(map(current.target.is_same, found)):  # as it is once its engine was redirected
            note_probes(places.POSTGRESQL, parameters)
        return True
    if _is_testdbs_own():
        return False
    now = places.of_libpq(parameters, os.environ)
    if now[0].database == NOT_STARTED:
        return True
    if all(map(current.target.is_same, now)):
        return False
    own = current.owned(found)
    if not own:
        note("connected", str(now[0]))
    elif current.mode == REFUSE:
        raise refuse_own("a connection to", own)
    return own is not None


def note_probes(scheme: str, *parts: object) -> None:
    """`init` gives variables telltale values, to see which of them arrive in a connection."""
    note("scheme", scheme)
    for part in parts:
        if isinstance(part, Mapping):
            note_probes(scheme, *part.values())
        elif PROBE.fullmatch(str(part)):
            note("probe", str(part))


def learn(place: Place) -> None:
    """A build has seen the project's settings lead here."""
    global current
    assert current
    if place.database in ("", current.database) or current.leaves_alone([place]):
        return
    note("own", str(place))
    if str(place) not in current.own:
        current = current._replace(own=[*current.own, str(place)])
        os.environ[VARIABLE] = current.as_json()


def _is_testdbs_own() -> bool:
    """The project's own database may be the very one that testdb administers the server from."""
    frame: Any = sys._getframe()
    while frame and frame.f_globals.get("__name__") != "testdb.servers.connecting":
        frame = frame.f_back
    return frame is not None
