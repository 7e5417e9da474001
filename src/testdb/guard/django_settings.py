"""Points Django's DATABASES at the test database as they are read, with no edit to settings.py."""

from __future__ import annotations

import os
from typing import Any

from . import places, policy
from .drivers import without_address
from .patching import patch
from .places import Place
from .policy import BUILD, Policy

_POSTGRESQL = "django.db.backends.postgresql"
_POSTGIS = "django.contrib.gis.db.backends.postgis"
_OTHER_BACKENDS = ("sqlite", "spatialite", "mysql", "oracle")


# The test databases that the rules do not name: those of Django's parallel workers, and further
# ones that the template lacks so far. Each has its name in its set, which is "" for the main one.
copies: dict[str, str] = {}
pointed: set[str] = set()  # all that an alias has been pointed at


def install() -> None:
    patch("django.db.utils:ConnectionHandler.configure_settings", _redirecting)


def main_alias(databases: dict[str, dict[str, Any]]) -> str | None:
    """The one whose migrations the main template holds."""
    primaries = _primaries(databases)
    return "default" if "default" in primaries else next(iter(primaries), None)


def further_name(settings: dict[str, Any]) -> str:
    """Which further database an alias has been pointed at, if any."""
    further = policy.current.further if policy.current else ()
    return {**copies, **{each.database: each.name for each in further}}.get(settings["NAME"], "")


def is_testdbs(connection: Any) -> bool:
    """Judged by the address that it would connect to now, since a conftest may change that."""
    rules = policy.current
    if not rules or connection.vendor != "postgresql" or not connection.settings_dict["NAME"]:
        return False
    found = places.of_libpq(connection.get_connection_params(), os.environ)
    return all(_is_test_database(place, rules) for place in found)


def redirect_again(connection: Any) -> None:
    """In case a conftest has put a development database back into its settings."""
    rules, settings = policy.current, connection.settings_dict
    place = _place(settings) if rules and connection.vendor == "postgresql" else None
    if rules and place and rules.development_at([place]) and not is_testdbs(connection):
        connection.close()
        _point(settings, rules.toward([place]))


def note_test_database(settings: dict[str, Any], name: str) -> None:
    """Django is about to make this one by itself, so nobody need be warned of it."""
    if policy.current and not _backend(settings):
        policy.note("framework's", str(_place({**settings, "NAME": name})))


def _is_test_database(place: Place, rules: Policy) -> bool:
    is_copy = place.database in copies and place.is_same_server(rules.target)
    return is_copy or rules.is_for_tests(place)


def _redirecting(original: Any) -> Any:
    def configure_settings(self: Any, databases: Any) -> Any:
        configured, rules = original(self, databases), policy.in_force()
        if rules and rules.django and databases is None:  # from settings.py
            _redirect(rules, configured)
        return configured

    return configure_settings


def _primaries(databases: dict[str, dict[str, Any]]) -> list[str]:
    real = {alias: each for alias, each in databases.items() if "dummy" not in each["ENGINE"]}
    return [alias for alias, each in real.items() if not each["TEST"]["MIRROR"]]


def _redirect(rules: Policy, databases: dict[str, dict[str, Any]]) -> None:
    if not (first := main_alias(databases)):
        return
    found = {alias: _place(each) for alias, each in databases.items()}
    if (main := found[first]) and main.database in copies:
        return  # a worker is reading its settings once more
    names = _sort(rules, databases, found, first)
    if rules.mode == BUILD:
        by_name: dict[str, list[Place]] = {name: [] for name in names.values()}
        for alias, place in found.items():
            if place and alias in names:
                if not any(place.is_same(each) for own in by_name.values() for each in own):
                    by_name[names[alias]].append(place)
                policy.learn(place)
                policy.note_probes(place.scheme, databases[alias])
            elif place and _backend(databases[alias]) and not rules.leaves_alone([place]):
                _keep_away(databases[alias])
        if len(by_name) > 1 and not rules.name:
            raise policy.several(by_name)
    for alias, name in names.items():
        _point(databases[alias], rules._replace(database=_test_database(rules, name, first)))


def _sort(
    rules: Policy, databases: dict[str, dict[str, Any]], found: dict[str, Place | None], first: str
) -> dict[str, str]:
    """The aliases that are testdb's, each with the name of its database in the set."""
    names, known = {first: first}, [each.name for each in rules.further]
    merged = list(map(places.parse, rules.merged))
    for alias in _primaries(databases):
        if alias == first or not (place := found[alias]):
            continue
        own = _for_tests(databases[alias], place)
        same = (
            name
            for other, name in names.items()
            if (p := found[other]) and _for_tests(databases[other], p).is_same(own)
        )
        further = rules.further_at([place])
        if name := next(same, None):
            names[alias] = name
        elif any(map(place.is_same, merged)):
            names[alias] = first
            policy.note("sorted", alias)
        elif rules.leaves_alone([place]):
            policy.note("sorted", alias)
        elif not _backend(databases[alias]):  # another is Django's to create and destroy as usual
            names[alias] = further.name if further and alias not in known else alias
    mirrors = {alias: each["TEST"]["MIRROR"] for alias, each in databases.items()}
    return {**names, **{alias: names[of] for alias, of in mirrors.items() if of in names}}


def _for_tests(settings: dict[str, Any], place: Place) -> Place:
    """Where Django would make its test database. Aliases that agree in this share one."""
    return place._replace(database=str(settings["TEST"]["NAME"] or f"test_{place.database}"))


def _test_database(rules: Policy, name: str, main: str) -> str:
    """Where a build is for one further database, the main one is among the others."""
    known = {each.name: each.database for each in rules.further}
    if name == main and not (rules.mode == BUILD and rules.name):
        return rules.database
    if name in known or rules.mode == BUILD:
        return known.get(name, rules.database)
    # The template that the tests ask for will have it. If not, Django makes its own beside it.
    expected = places.name_beside(rules.database, name)
    copies[expected] = name
    return expected


def _keep_away(settings: dict[str, Any]) -> None:
    """No driver's patch keeps a migration out of a database of another kind."""
    is_file = _backend(settings) in ("sqlite", "spatialite")
    settings["NAME"] = ":memory:" if is_file else policy.NOT_STARTED


def _backend(settings: dict[str, Any]) -> str | None:
    return next((name for name in _OTHER_BACKENDS if name in settings["ENGINE"]), None)


def _place(settings: dict[str, Any]) -> Place | None:
    backend, name = _backend(settings), settings["NAME"]
    if backend in ("sqlite", "spatialite"):
        return next(iter(policy.sqlite_readings(name)), None)
    if backend:
        return Place(backend, settings["HOST"] or "localhost", str(settings["PORT"]), name)
    address = {"host": settings["HOST"], "port": settings["PORT"], "dbname": name}
    return policy.readings({**settings["OPTIONS"], **{k: v for k, v in address.items() if v}})[0]


def _point(settings: dict[str, Any], target: Policy) -> None:
    options = without_address(settings["OPTIONS"])
    if _backend(settings):
        settings["ENGINE"], options = _POSTGIS if ".gis." in settings["ENGINE"] else _POSTGRESQL, {}
        settings["TEST"].update(CHARSET=None, COLLATION=None)  # in the other server's terms
    options.pop("assume_role", None)  # a role of the project's own server
    settings.update(NAME=target.database, USER=target.user, PASSWORD=target.password)
    settings.update(HOST=target.host, PORT=target.port, OPTIONS={**target.options, **options})
    settings["TEST"]["NAME"] = None
    pointed.add(target.database)
