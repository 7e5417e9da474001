"""What testdb tells a guarded process, the decisions that follow, and their trace."""

from __future__ import annotations

import json
import os
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from . import places
from .places import Place

VARIABLE = "_TESTDB_GUARD"
BUILD, REFUSE, OFF = "build", "refuse", "off"  # or "redirect"
NOT_STARTED = "testdb_not_started"  # the test database's name until something connects
PROBE = re.compile(r"testdbprobe\d+(user)?|471\d\d")


class Policy(NamedTuple):
    """In a build every connection leads to the target; in tests, only those to `development`."""

    mode: str
    host: str
    port: int
    user: str
    password: str
    database: str
    options: dict[str, str]
    development: list[str]  # the databases that the project's settings lead to
    leave_alone: list[str]
    shell: dict[str, str]  # the PG* variables as they are when testdb is not there
    root: str
    folder: str  # where the project's code usually runs
    trace: str
    shims: str
    boot: str
    django: bool  # whether the template is Django's, and so DATABASES means the target
    advice: str = ""  # how to make the project's settings lead to the target
    reused_roles: Sequence[str] = ()  # made by earlier builds, on testdb's own server
    protected_roles: list[str] | None = None  # None on testdb's own server

    @classmethod
    def inherited(cls) -> Policy | None:
        with suppress(KeyError, TypeError, ValueError):
            content = json.loads(os.environ[VARIABLE])
            return cls(development=content.pop("own"), **content)
        return None

    def as_json(self) -> str:
        """With the keys of earlier releases, since a subprocess may have one of them installed."""
        content = self._asdict()
        content["own"] = content.pop("development")
        return json.dumps(content)

    @property
    def target(self) -> Place:
        parameters = {"host": self.host, "port": self.port, "dbname": self.database}
        return places.of_libpq({**self.options, **parameters}, {})[0]

    def development_at(self, readings: list[Place]) -> Place | None:
        """The development database that one of these is, if any."""
        known = map(places.parse, self.development)
        return next((place for place in known if any(map(place.is_same, readings))), None)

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
# Once a run has ended: its rules, if the code that is running is something that it left behind.
of_leftovers: Callable[[], Policy | None] | None = None
_noted: set[tuple[str, str]] = set()


def in_force() -> Policy | None:
    """The rules for the code that is running now."""
    return current or (of_leftovers() if of_leftovers else None)


def note(*entry: object) -> None:
    """Append to the trace. Subprocesses share it, and it survives `os._exit`."""
    line = json.dumps(entry) + "\n"
    if current and (entry[0] == "refused" or (current.trace, line) not in _noted):
        _noted.add((current.trace, line))
        with suppress(OSError), open(current.trace, "ab", buffering=0) as trace:
            trace.write(line.encode())


def refuse(what: str, *advice: str) -> RefusedError:
    note("refused", what, *advice)  # fails a build even if the project swallows the exception
    return RefusedError("\n  ".join([f"testdb refused {what}", *advice]))


def refuse_development(doing: str, database: Place) -> RefusedError:
    return refuse(f"{doing} {database}, the project's own database", _rules().advice)


def _rules() -> Policy:
    rules = in_force()
    assert rules
    return rules


def readings(parameters: Mapping[str, Any]) -> list[Place]:
    """Where these parameters lead when testdb is not there, and where they lead now."""
    now = places.of_libpq(parameters, os.environ)
    if not any(parameters.get(name) for name in ("dbname", "database", "service")):
        return now  # it follows PGDATABASE, which testdb has set
    return list(dict.fromkeys(places.of_libpq(parameters, _rules().shell) + now))


def development_beside(server: list[Place]) -> list[Place]:
    """The development databases that a test could drop from a connection to this server."""
    rules = in_force()
    if not rules or rules.mode == BUILD or _is_testdbs_own():
        return []
    known = [p for p in map(places.parse, rules.development) if p.scheme == places.POSTGRESQL]
    return [place for place in known if any(map(place.is_same_server, server))]


def sqlite_readings(name: Any) -> list[Place]:
    """A relative path is the same setting from whichever of the project's folders it is read."""
    rules, folders = _rules(), [os.getcwd()]
    if (folders[0] + os.sep).startswith(os.path.join(rules.root, "")):
        folders.append(rules.folder)
    return [place for folder in folders if (place := places.of_sqlite(name, folder))]


def is_standing_in() -> bool:
    return current is not None and current.database == NOT_STARTED


def demand() -> None:
    global on_demand
    start, on_demand = on_demand, None
    if start:
        start()


def diversion(parameters: Mapping[str, Any]) -> Policy | None:
    """The rules whose target this connection goes to instead, if any. Raises if it is refused."""
    demand()
    rules = in_force()
    if not rules:
        return None
    found = readings(parameters)
    if rules.mode == BUILD:
        learn(found[0])
        if not all(map(rules.target.is_same, found)):  # as it is once its engine was redirected
            note_probes(places.POSTGRESQL, parameters)
        return rules
    if _is_testdbs_own():
        return None
    now = places.of_libpq(parameters, os.environ)
    # With no template, it is not known which of the databases are for development.
    if now[0].database == NOT_STARTED or (rules.database == NOT_STARTED and rules.mode != OFF):
        return rules
    if all(map(rules.target.is_same, now)):
        return None
    development = rules.development_at(found)
    if not development:
        note("connected", str(now[0]))
    elif rules.mode == REFUSE:
        raise refuse_development("a connection to", development)
    return rules if development else None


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
    note("development", str(place))
    if str(place) not in current.development:
        current = current._replace(development=[*current.development, str(place)])
        os.environ[VARIABLE] = current.as_json()


def _is_testdbs_own() -> bool:
    """A development database may be the very one that testdb administers the server from."""
    frame: Any = sys._getframe()
    while frame and frame.f_globals.get("__name__") != "testdb.servers.connecting":
        frame = frame.f_back
    return frame is not None
