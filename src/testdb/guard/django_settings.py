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


# The databases beside the test database that testdb has made for Django's parallel workers.
copies: set[str] = set()


def install() -> None:
    patch("django.db.utils:ConnectionHandler.configure_settings", _redirecting)


def main_alias(databases: dict[str, dict[str, Any]]) -> str | None:
    """The one whose migrations the template holds."""
    primaries = _primaries(databases)
    return "default" if "default" in primaries else next(iter(primaries), None)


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
        _point(settings, rules)


def _is_test_database(place: Place, rules: Policy) -> bool:
    return place.database in (rules.database, *copies) and place.is_same_server(rules.target)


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
    first, primaries = main_alias(databases), _primaries(databases)
    if not first:
        return
    found = {alias: _place(each) for alias, each in databases.items()}
    main = found[first]
    if main and main.database in copies:  # a worker is reading its settings once more
        return
    ours = {first, *(a for a in primaries if main and (p := found[a]) and p.is_same(main))}
    ours |= {alias for alias, each in databases.items() if each["TEST"]["MIRROR"] in ours}
    # One in memory, or one that the settings name, is Django's to create and destroy as usual.
    others = {
        alias: place
        for alias in primaries
        if alias not in ours and (place := found[alias]) and not rules.leaves_alone([place])
    }
    if others:
        aliases = ", ".join([first, *others])
        raise policy.AdviceError(
            f"DATABASES has several databases, and testdb builds one: {aliases}",
            f'For a replica, add to its settings: "TEST": {{"MIRROR": "{first}"}}',
            "For any other, let Django make its test database as usual, with this setting:",
            f"  leave_alone = {[str(place) for place in others.values()]}".replace("'", '"'),
        )
    for alias in ours:
        if rules.mode == BUILD and (place := found[alias]):
            policy.learn(place)
            policy.note_probes(place.scheme, databases[alias])
        _point(databases[alias], rules)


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
