"""Django's models, settings and signals, as values that a checkpoint can depend on."""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable
from typing import Any

from ...guard.drivers import without_address
from ...guard.patching import patch
from ..checkpoints import listeners, objects, values
from ..tracing import usage

# Django reads these once, and keeps what it makes of them.
READ_EARLY = (
    *("TIME_ZONE", "USE_TZ", "USE_I18N", "LANGUAGE_CODE", "AUTH_USER_MODEL", "PASSWORD_HASHERS"),
    *("DATABASE_ROUTERS", "DEFAULT_AUTO_FIELD", "DEFAULT_TABLESPACE", "DEFAULT_INDEX_TABLESPACE"),
)

named_settings: set[str] = set()  # that code other than Django's has read


def watch_settings() -> None:
    patch("django.conf:LazySettings.__getattribute__", _noting_settings)


def install() -> None:
    """Before the project is loaded."""
    watch_settings()
    patch("django.db.models.sql.query:Query.__init__", _noting_queries)
    patch("django.apps.config:AppConfig.get_model", _noting_models)
    patch("django.apps.config:AppConfig.get_models", _noting_models)
    patch("django.apps.registry:Apps.get_models", _noting_models)
    patch("django.apps.registry:Apps.get_app_configs", _noting_models)
    listeners.registries.append(lambda: _receivers(None))
    values.listening_to.append(lambda sender: isinstance(sender, type) and _receivers(sender))
    described = {
        "Options": _options,
        "Field": _field,
        "Operation": _without_cached,
        "BaseManager": lambda manager: (manager.name, manager.model),
        "QuerySet": lambda rows: (rows.model, repr(rows.query.where), rows.query.order_by),
        "Signal": lambda signal: [_receiver(entry) for entry in signal.receivers],
        "Promise": lambda text: text.__reduce__()[1][:3] if hasattr(text, "__reduce__") else None,
        # The fields stand for these.
        **dict.fromkeys(("DeferredAttribute", "ManagerDescriptor"), lambda _: None),
        **dict.fromkeys(("ForwardManyToOneDescriptor", "ForeignObjectRel"), lambda _: None),
        **dict.fromkeys(
            ("ReverseManyToOneDescriptor", "ReverseOneToOneDescriptor"), lambda _: None
        ),
    }
    objects.parts_of.update({("django", name): parts for name, parts in described.items()})


def lookups(connection: Any, runner: Callable[[], str | None]) -> dict[str, Any]:
    """`runner` names the test runner that the build stands in for, if that could matter."""
    from django.apps import apps
    from django.conf import settings

    def options(_: str) -> Any:
        from django.db import router

        own = connection.settings_dict
        shaping = without_address(own["OPTIONS"]), own["TIME_ZONE"], connection.data_types
        early = [getattr(settings, name, None) for name in READ_EARLY]
        return type(connection), shaping, early, router.routers, runner()

    def setting(name: str) -> Any:
        value: Any = getattr(settings, name, None)
        return (
            {alias: each["ENGINE"] for alias, each in value.items()}
            if name == "DATABASES"
            else value
        )

    def models(label: str) -> Any:
        """One model, those of one app, or with no label, all."""
        if "." in label:
            return apps.get_model(label)
        chosen = [apps.get_app_config(label)] if label else apps.get_app_configs()
        return [(config.label, list(config.get_models())) for config in chosen]

    return {"options": options, "django setting": setting, "models": models}


def _noting_settings(original: Any) -> Any:
    def __getattribute__(self: Any, name: str) -> Any:
        if name.isupper():
            usage.add("django setting", name)
            if not sys._getframe(1).f_globals.get("__name__", "").startswith("django."):
                named_settings.add(name)
        return original(self, name)

    return __getattribute__


def _is_todays(apps: Any) -> bool:
    """As opposed to the historical ones that a migration is handed."""
    return apps is sys.modules["django.apps"].apps


def _noting_queries(original: Any) -> Any:
    def initialise(self: Any, model: Any, *arguments: Any, **keywords: Any) -> None:
        if model and _is_todays(model._meta.apps):
            usage.add("models", model._meta.label_lower)
        original(self, model, *arguments, **keywords)

    return initialise


def _noting_models(original: Any) -> Any:
    """As when a data migration calls `create_permissions` for today's apps."""

    def look_up(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if _is_todays(getattr(self, "apps", self)) and not _is_djangos_own_look():
            one = arguments[:1] if original.__name__ == "get_model" else ()
            usage.add("models", ".".join([getattr(self, "label", ""), *one]).lower())
        return original(self, *arguments, **keywords)

    if hasattr(original, "cache_clear"):
        look_up.cache_clear = original.cache_clear  # type: ignore[attr-defined]
    return look_up


def _is_djangos_own_look() -> bool:
    """It looks at today's apps to render the historical ones, and to find translations."""
    caller = sys._getframe(2)
    name = caller.f_globals.get("__name__", "")
    if name == "django.apps.registry":
        return (
            caller.f_code.co_name != "get_model" or caller.f_back is None or _is_core(caller.f_back)
        )
    return _is_core(caller)


def _is_core(frame: Any) -> bool:
    return bool(frame.f_globals.get("__name__", "").startswith(("django.db.", "django.utils.")))


def _options(meta: Any) -> Any:
    fields = [*meta.local_fields, *meta.local_many_to_many, *meta.private_fields]
    reverse = sorted(rel.related_model._meta.label for rel in meta.related_objects)
    return meta.label, meta.db_table, meta.original_attrs, fields, list(meta.managers), reverse


def _field(field: Any) -> Any:
    """Django names an operation's field as it pleases, but only one in use has a column."""
    name, *rest = field.deconstruct()
    return (name if hasattr(field, "column") else None, *rest), field.related_model


def _without_cached(operation: Any) -> Any:
    """Before it resumes on a checkpoint, Django has used those of the migrations that have run."""
    from django.utils.functional import cached_property

    bases = (each for each in type(operation).__mro__ if each.__module__.startswith("django."))
    cached = {k for base in bases for k, v in vars(base).items() if isinstance(v, cached_property)}
    return {name: value for name, value in vars(operation).items() if name not in cached}


def _receivers(sender: Any) -> list[Any]:
    """Those for this model. With none, those that any model's or connection's signal reaches."""
    from django.db.backends.signals import connection_created
    from django.db.models import signals

    named = {"connection_created": connection_created, **vars(signals)}
    found = []
    for name, signal in named.items():
        if isinstance(signal, signals.Signal) and name != "post_migrate":
            is_general = sender is None and name in ("connection_created", "pre_migrate")
            entries = [e for e in signal.receivers if is_general or e[0][1] == id(sender)]
            found += [(name, _receiver(entry)) for entry in entries]
    return found


def _receiver(entry: Any) -> Any:
    return entry[1]() if isinstance(entry[1], weakref.ref) else entry[1]
