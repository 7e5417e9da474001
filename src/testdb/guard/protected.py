"""The databases that tests may not drop or alter, which they could do from any other beside them.

These are the development databases, and what others have on a server that testdb was given.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from . import places, policy, statements
from .places import Place


class OnGivenServer(NamedTuple):
    """It is kept in a file beside the run's trace, since it may be too long for a variable."""

    server: str
    names: list[str]
    mark: str  # the comment on a database that this project's tests have made

    def save(self, trace: str) -> None:
        with open(f"{trace}.protected", "w", encoding="utf-8") as file:
            json.dump(self, file)
        _load(trace)  # for what the run leaves behind in this process, once the file is gone


@functools.lru_cache(maxsize=8)
def _load(trace: str) -> OnGivenServer | None:
    with suppress(OSError), open(f"{trace}.protected", encoding="utf-8") as file:
        return OnGivenServer(*json.load(file))
    return None


def _on_given(server: Sequence[Place]) -> OnGivenServer | None:
    rules = policy.in_force()
    found = _load(rules.trace) if rules else None
    return found if found and any(map(places.parse(found.server).is_same_server, server)) else None


def _development_on(server: Sequence[Place]) -> list[Place]:
    rules = policy.in_force()
    known = map(places.parse, rules.development if rules else ())
    return [
        p for p in known if p.scheme == places.POSTGRESQL and any(map(p.is_same_server, server))
    ]


def are_on(server: Sequence[Place]) -> bool:
    """Whether what a test sends to this server has to be checked."""
    rules = policy.in_force()
    if not rules or rules.mode == policy.BUILD or policy.is_testdbs_own():
        return False
    return bool(_development_on(server) or _on_given(server))


def check_statement(server: Sequence[Place], statement: str) -> None:
    for name in statements.databases_changed(statement):
        check_change(server, name)
    for name in statements.databases_created(statement):
        policy.note("created", name)


def check_change(server: Sequence[Place], name: str) -> None:
    for development in _development_on(server):
        if development.database == name:
            raise policy.refuse_development("to drop or alter", development)
    given = _on_given(server)
    if given and name in given.names:
        raise policy.refuse(
            f"to drop or alter {places.parse(given.server)._replace(database=name)}",
            "That is on the server that testdb was given, and these tests did not create it.",
            statements.OWN_SERVER,
            f"If only these tests use it, say so: COMMENT ON DATABASE ... IS '{given.mark}'",
        )
