"""The receivers of `pre_migrate` and `post_migrate`, by names that another process knows too."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

PRE, POST = "pre_migrate", "post_migrate"


class Receiver(NamedTuple):
    function: Any
    apps: list[str]  # the labels of those for which it is called


def connected() -> dict[str, Receiver]:
    """By "signal module function"."""
    from django.apps import apps
    from django.db.models import signals
    from django.utils.module_loading import module_has_submodule

    for config in apps.get_app_configs():  # as `migrate` does, since these may connect some
        if module_has_submodule(config.module, "management"):
            import_module(".management", config.name)
    found: dict[str, Receiver] = {}
    for signal in (PRE, POST):
        for config in (each for each in apps.get_app_configs() if each.models_module):
            live = getattr(signals, signal)._live_receivers(config)
            for function in [*live[0], *live[1]] if isinstance(live, tuple) else live:
                receiver = found.setdefault(_name(signal, function), Receiver(function, []))
                receiver.apps.append(config.label)
    return found


def is_djangos(name: str) -> bool:
    return name.split()[1].startswith("django.")


@contextmanager
def replaced(choose: Callable[[str, Any], Any]) -> Iterator[None]:
    """`choose` gets a receiver's name and itself, and gives what to call, or None."""
    from django.db.models import signals

    def live_receivers(signal: str, original: Any, sender: Any) -> Any:
        def chosen(functions: list[Any]) -> list[Any]:
            return [new for each in functions if (new := choose(_name(signal, each), each))]

        live = original(sender)  # from Django 5.0, the synchronous and the asynchronous ones
        return tuple(map(chosen, live)) if isinstance(live, tuple) else chosen(live)

    both = {name: getattr(signals, name) for name in (PRE, POST)}
    before = {name: signal._live_receivers for name, signal in both.items()}
    for name, signal in both.items():
        signal._live_receivers = partial(live_receivers, name, before[name])
    try:
        yield
    finally:
        for name, signal in both.items():
            signal._live_receivers = before[name]


def _name(signal: str, function: Any) -> str:
    while isinstance(function, partial):
        function = function.func
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{signal} {named.__module__} {named.__qualname__}"
