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
BUILD, REDIRECT, REFUSE, OFF = "build", "redirect", "refuse", "off"
NOT_STARTED = "testdb_not_started"  # the test database's name until something connects
SAME_SERVER, SAME_NAME = "testdb.invalid", "{database}"  # stand for those of the main database
PROBE = re.compile(r"testdbprobe\d+(user)?|471\d\d")


class Further(NamedTuple):
    """Another test database of the target's set. It has the same server and login."""

    name: str
    database: str
    development: list[str]  # the databases that lead to it, and not to the target
    shares_source: bool = False  # the target's source builds it too
    is_migrated: bool = False  # by this very build, along with the target


class Policy(NamedTuple):
    """In a build every connection leads to the target; in tests, only those to `development`.

    In either, one that belongs to a further database leads there instead.
    """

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
    further: Sequence[Further] = ()
    name: str = ""  # the target's alias or bind, once the source is known to have several
    merged: Sequence[str] = ()  # Django's databases that `redirect` makes one with the target

    @classmethod
    def inherited(cls) -> Policy | None:
        with suppress(KeyError, TypeError, ValueError):
            content = json.loads(os.environ[VARIABLE])
            further = [Further(*each) for each in content.pop("further", ())]
            return cls(development=content.pop("own"), further=further, **content)
        return None

    def as_json(self) -> str:
        """With the keys of earlier releases, since a subprocess may have one of them installed."""
        content = self._asdict()
        content["own"] = content.pop("development")
        later = ("further", "name", "merged")
        return json.dumps({key: v for key, v in content.items() if v or key not in later})

    @property
    def is_on_private_server(self) -> bool:
        return self.protected_roles is None

    @property
    def target(self) -> Place:
        parameters = {"host": self.host, "port": self.port, "dbname": self.database}
        return places.of_libpq({**self.options, **parameters}, {})[0]

    def further_at(self, readings: list[Place]) -> Further | None:
        """The further database that one of these is, or leads to."""
        for each in self.further:
            if any(place.database == f"{NOT_STARTED}_{each.name}" for place in readings):
                return each
            own = [
                self.target._replace(database=each.database),
                *map(places.parse, each.development),
            ]
            if any(place.is_same(reading) for place in own for reading in readings):
                return each
        return None

    def toward(self, readings: list[Place]) -> Policy:
        """The same rules, whose target is the test database that these belong to."""
        further = self.further_at(readings)
        return self._replace(database=further.database) if further else self

    def is_for_tests(self, place: Place) -> bool:
        """Whether it is the target, or another test database of its set."""
        names = [self.database, *(each.database for each in self.further)]
        return place.database in names and place.is_same_server(self.target)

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
# If testdb started the server: whether that has a database of this name that testdb did not make.
has_unmarked: Callable[[str], bool] | None = None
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
    is_named = any(parameters.get(name) for name in ("dbname", "database", "service"))
    if not is_named and now[0].is_same_server(_rules().target):
        return now  # it follows PGDATABASE, which testdb has set
    return list(dict.fromkeys(places.of_libpq(parameters, _rules().shell) + now))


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
        if not all(map(rules.is_for_tests, found)):  # as it is once its engine was redirected
            note_probes(places.POSTGRESQL, parameters)
        return rules.toward(found)
    if is_testdbs_own():
        return None
    now = places.of_libpq(parameters, os.environ)
    # With no template, it is not known which of the databases are for development.
    is_unknown = rules.database == NOT_STARTED and rules.mode != OFF
    if now[0].database.startswith(NOT_STARTED) or is_unknown:
        return rules.toward(found)
    if all(map(rules.is_for_tests, now)):
        return None
    development = rules.development_at(found)
    if not development and _was_made_by_the_tests(rules, found):
        note("followed", str(now[0]))  # the tests may have looked for it there before they made it
        return rules._replace(database=found[0].database)
    if not development:
        note("connected", str(now[0]))
    elif rules.mode == REFUSE:
        raise refuse_development("a connection to", development)
    return rules.toward(found) if development else None


def _was_made_by_the_tests(rules: Policy, found: list[Place]) -> bool:
    """`CREATE DATABASE` on a redirected connection acts on testdb's server, so it is there."""
    servers = [place for place in map(places.parse, rules.development) if place.host]
    is_beside = any(place.is_same_server(reading) for place in servers for reading in found)
    if not is_beside or rules.mode == REFUSE or rules.leaves_alone(found):
        return False
    return has_unmarked is not None and has_unmarked(found[0].database)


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
    own = ("", current.database, *(each.database for each in current.further))
    if place.database in own or current.leaves_alone([place]):
        return
    note("development", str(place))
    if running:
        note("development of a step", str(place))
    if str(place) not in current.development:
        current = current._replace(development=[*current.development, str(place)])
        os.environ[VARIABLE] = current.as_json()


def several(found: Mapping[str, Sequence[Place]]) -> AdviceError:
    """Ends a build that has met several databases, given main first. testdb then starts anew."""
    assert current
    target, written = current.target, {}
    for name, own in found.items():
        outside = [place for place in own if not current.is_for_tests(place)]
        # One that is made from the target's address will be another in every run.
        relative = [
            Place(place.scheme, SAME_SERVER, "", place.database.replace(target.database, SAME_NAME))
            for place in outside
            if place.is_same_server(target)
        ]
        fixed = [place for place in outside if target.database not in place.database]
        written[name] = list(dict.fromkeys(map(str, [*fixed, *relative])))
    note("several", written)
    return AdviceError(f"the project has several databases: {', '.join(found)}")


def is_testdbs_own() -> bool:
    """A development database may be the very one that testdb administers the server from."""
    frame: Any = sys._getframe()
    while frame and frame.f_globals.get("__name__") != "testdb.servers.connecting":
        frame = frame.f_back
    return frame is not None
