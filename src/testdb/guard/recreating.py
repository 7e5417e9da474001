"""For suites that drop and create their database, from `postgres` on the development server.

Where that server is not to be reached, testdb's own stands in for it. In the statements that are
sent there, the suite's name for its database becomes that of the test database.
"""

from __future__ import annotations

from collections.abc import Iterator

from ..sql.code import Code
from ..sql.commands import Edit, rewrite
from ..sql.tokens import quote_name
from . import places, policy
from .places import Place
from .policy import Policy

MAINTENANCE = ("postgres", "template1")
_stood_in_for: set[Place] = set()  # maintenance databases
_renamed: dict[Place, Place] = {}  # each name that a statement had, and its development database
_touched: set[str] = set()  # test databases that the suite has dropped or created


def can_stand_in(rules: Policy, place: Place) -> bool:
    """Whether it is a maintenance database beside a development one, and the server is testdb's."""
    if place.database not in MAINTENANCE or rules.protected_roles is not None:
        return False
    if place.is_same_server(rules.target) or rules.leaves_alone([place]):
        return False
    beside = [each for each in map(places.parse, rules.development) if each.is_same_server(place)]
    return bool(beside) and not rules.development_at([place])


def stand_in(rules: Policy, place: Place) -> Policy:
    """From now on in this process, so that one engine never has connections to both servers."""
    _stood_in_for.add(place)
    return rules._replace(database=place.database)


def has_stand_in(place: Place) -> bool:
    return any(map(place.is_same, list(_stood_in_for)))


def target_of(rules: Policy, place: Place) -> Policy | None:
    """The test database, if the suite has dropped or created that under this name."""
    found = (original for named, original in list(_renamed.items()) if named.is_same(place))
    return next((rules.toward([original]) for original in found), None)


def renamed(statement: str, server: Place) -> str:
    """As it is sent to testdb's server in place of that one."""
    rules = policy.in_force()
    if not rules or "database" not in statement.lower():
        return statement
    return rewrite(statement, lambda command: _edits(command, rules, server))


def _edits(command: Code, rules: Policy, server: Place) -> Iterator[Edit]:
    for found in command.find_all("DATABASE [IF EXISTS] name"):
        token = found["name"].tokens[0]
        named = server._replace(database=token.value)
        plain = named._replace(database=places.without_test(named.database) or named.database)
        original = rules.development_at([named]) or rules.development_at([plain])
        if not original or rules.leaves_alone([named]):
            continue
        _renamed[named] = original
        name = rules.toward([original]).database
        start, end = command.tokens[0].start, command.tokens[-1].end
        if command.match("DROP DATABASE"):
            # The suite cannot end the sessions itself, since it looks for them by its own name.
            yield start, end, f"DROP DATABASE IF EXISTS {quote_name(name)} WITH (FORCE)"
        elif command.match("CREATE DATABASE") and name not in _touched and not _is_copy(command):
            yield start, end, "SELECT"  # testdb has just created it
        else:
            yield token.start, token.end, quote_name(name)
        if command.match("{CREATE|DROP} DATABASE"):
            _touched.add(name)


def _is_copy(command: Code) -> bool:
    templates = (found["name"].tokens[0] for found in command.find_all("TEMPLATE [=] name"))
    return any(token.value not in ("template0", "template1") for token in templates)
