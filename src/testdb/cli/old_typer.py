"""Lets testdb share an environment with a project that pins Typer before 0.16."""

from types import UnionType
from typing import Union, get_args

import typer

from testdb.errors import SettingsError


def adapt(app: typer.Typer) -> None:
    if tuple(map(int, typer.__version__.split(".")[:2])) >= (0, 16):
        return
    from importlib.metadata import version

    if tuple(map(int, version("click").split(".")[:2])) >= (8, 2):  # flags would take values
        raise SettingsError(
            f"Typer {typer.__version__} does not work with Click {version('click')}",
            "Run: pip install 'click<8.2'. Or upgrade Typer to 0.16 or later.",
        )
    _spell_out_unions(app)


def _spell_out_unions(app: typer.Typer) -> None:
    """Before 0.12.4, Typer does not know `str | None`."""
    for each in filter(None, [app.registered_callback, *app.registered_commands]):
        hints = getattr(each.callback, "__annotations__", {})
        for name, hint in hints.items():
            if isinstance(hint, UnionType):
                hints[name] = Union[get_args(hint)]  # noqa: UP007
    for group in app.registered_groups:
        if group.typer_instance:
            _spell_out_unions(group.typer_instance)
