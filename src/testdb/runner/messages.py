"""How a request or an answer travels between testdb and the runner: as one line of JSON."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

A = TypeVar("A")
if TYPE_CHECKING:
    from typing import ParamSpec, dataclass_transform

    P = ParamSpec("P")
else:  # Python 3.9 has neither

    def dataclass_transform(**_):
        return lambda decorated: decorated


_TYPE = "@"
_types: dict[str, type[Message]] = {}
handlers: dict[object, Callable[..., object]] = {}


@dataclass_transform(eq_default=False, field_specifiers=(field,))
class Message:
    """Each subclass is a dataclass that can cross to the other process."""

    home: ClassVar[str]  # of a request: the runner's module with its handler

    def __init_subclass__(cls, home: str = "") -> None:
        super().__init_subclass__()
        cls.home = home
        _types[cls.__name__] = dataclass(eq=False, repr=False)(cls)


class Request(Message, Generic[A]):
    """`A` is what it is answered with."""


def handles(request: Callable[P, Request[A]]) -> Callable[[Callable[P, A]], Callable[P, A]]:
    """Registers a function, which mypy then holds to the request's fields and answer."""

    def register(handler: Callable[P, A]) -> Callable[P, A]:
        handlers[request] = handler
        return handler

    return register


def values(message: Any) -> dict[str, Any]:
    return {each.name: getattr(message, each.name) for each in fields(message)}


def encode(message: Message) -> str:
    return json.dumps(message, default=lambda m: {_TYPE: type(m).__name__, **values(m)})


def is_encoded(line: bytes) -> bool:
    return line.startswith(f'{{"{_TYPE}":'.encode())


def decode(line: bytes) -> Any:
    def revive(content: dict[str, Any]) -> Any:
        return _types[content.pop(_TYPE)](**content) if _TYPE in content else content

    return json.loads(line, object_hook=revive)
