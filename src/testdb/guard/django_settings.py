"""Points Django's DATABASES at the test database as they are read, with no edit to settings.py."""

from __future__ import annotations

import functools
from typing import Any

from . import policy
from .drivers import without_address
from .patching import after_import
from .places import Place
from .policy import BUILD, Policy

MARK = "TESTDB"  # a key in the settings of each alias that leads to the test database
_POSTGRESQL = "django.db.backends.postgresql"
_POSTGIS = "django.contrib.gis.db.backends.postgis"
_OTHER_BACKENDS = ("sqlite", "spatialite", "mysql", "oracle")


def install() -> None:
    after_import("django.db.utils", _wrap_handler)


def _wrap_handler(module: Any) -> None:
    original = module.ConnectionHandler.configure_settings

    @functools.wraps(original)
    def configure_settings(self: Any, databases: Any) -> Any:
        configured = original(self, databases)
        if policy.current and policy.current.django and databases is None:  # from settings.py
            _redirect(policy.current, configured)
        return configured

    module.ConnectionHandler.configure_settings = configure_settings


def _redirect(rules: Policy, databases: dict[str, dict[str, Any]]) -> None:
    found = {alias: _place(each) for alias, each in databases.items() if not each.get(MARK)}
    real = [alias for alias in found if not databases[alias]["ENGINE"].endswith(".dummy")]
    own = [alias for alias in real if not databases[alias]["TEST"]["MIRROR"]]
    if not own:
        return
    first = "default" if "default" in own else own[0]
    main = found[first]
    ours = {first, *(a for a in own if main and (place := found[a]) and place.is_same(main))}
    ours |= {alias for alias in real if databases[alias]["TEST"]["MIRROR"] in ours}
    # One in memory, or one that the settings name, is Django's to create and destroy as usual.
    others = {
        a: p for a in own if a not in ours and (p := found[a]) and not rules.leaves_alone([p])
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
    options.pop("assume_role", None)  # a role of the project's own server
    settings.update(NAME=target.database, USER=target.user, PASSWORD=target.password)
    settings.update(HOST=target.host, PORT=target.port, OPTIONS={**target.options, **options})
    settings["TEST"]["NAME"] = None
    settings[MARK] = True
