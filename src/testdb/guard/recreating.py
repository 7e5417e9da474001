"""For suites that drop and create their database, from `postgres` on the development server.

Where that server is not to be reached, testdb's own stands in for it. In the statements that are
sent there, the suite's name for its database becomes that of the test database. Any other name is
put after the test database's, so that it is this run's alone and is dropped with it.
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
_BUILT_IN = (*MAINTENANCE, "template0")
_stood_in_for: set[Place] = set()  # maintenance databases
_renamed: set[Place] = set()  # the databases that those statements have named
_touched: set[str] = set()  # those that they have dropped or created, by their new names


def can_stand_in(rules: Policy, place: Place) -> bool:
    """Whether it is a maintenance database beside a development one, and the server is testdb's."""
    if place.database not in MAINTENANCE or not rules.is_on_private_server:
        return False
    if rules.leaves_alone([place]) or rules.development_at([place]):
        return False
    # A suite may take the port from testdb, and then set a name and a login of its own.
    servers = [rules.target, *map(places.parse, rules.development)]
    return any(map(place.is_same_server, servers))


def stand_in(rules: Policy, place: Place) -> Policy:
    """From now on in this process, so that one engine never has connections to both servers."""
    _stood_in_for.add(place)
    return rules._replace(database=place.database)


def has_begun() -> bool:
    return bool(_stood_in_for)


def has_stand_in(place: Place) -> bool:
    return any(map(place.is_same, list(_stood_in_for)))


def target_of(rules: Policy, place: Place) -> Policy | None:
    """Where it is now, if such a statement has named it."""
    is_renamed = any(map(place.is_same, list(_renamed)))
    return rules._replace(database=_name_for(rules, place)) if is_renamed else None


def _name_for(rules: Policy, place: Place) -> str:
    if rules.is_for_tests(place):
        return place.database
    plain = place._replace(database=places.without_test(place.database) or place.database)
    if development := rules.development_at([place]) or rules.development_at([plain]):
        return rules.toward([development]).database
    return places.name_beside(rules.database, place.database)


def renamed(statement: str, server: Place) -> str:
    """As it is sent to testdb's server in place of that one."""
    rules = policy.in_force()
    if not rules or "database" not in statement.lower():
        return statement
    return rewrite(statement, lambda command: _edits(command, rules, server))


def _edits(command: Code, rules: Policy, server: Place) -> Iterator[Edit]:
    if not (found := command.search("{CREATE|ALTER|DROP|ON|IN} DATABASE [IF EXISTS] name")):
        return
    name = _new_name(rules, server, found["name"].value)
    template = command.match("CREATE DATABASE ... TEMPLATE [=] name")
    is_copy = template and template["name"].value not in _BUILT_IN
    is_first = name not in _touched and rules.is_for_tests(rules.target._replace(database=name))
    start, end = command.tokens[0].start, command.tokens[-1].end
    if command.match("{CREATE|DROP} DATABASE"):
        _touched.add(name)
    if command.match("DROP DATABASE"):
        # The suite cannot end the sessions itself, since it looks for them by its own name.
        yield start, end, f"DROP DATABASE IF EXISTS {quote_name(name)} WITH (FORCE)"
    elif command.match("CREATE DATABASE") and is_first and not is_copy:
        yield start, end, "SELECT"  # testdb has just created it
    else:
        for each in filter(None, (found, template)):
            token = each["name"].tokens[0]
            yield token.start, token.end, quote_name(_new_name(rules, server, token.value))


def _new_name(rules: Policy, server: Place, name: str) -> str:
    if name in _BUILT_IN:
        return name
    place = server._replace(database=name)
    if rules.leaves_alone([place]):
        raise policy.refuse(f"to act on {place} from testdb's server", "It is in `leave_alone`.")
    _renamed.add(place)
    return _name_for(rules, place)
