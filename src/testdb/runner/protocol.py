"""Every request that testdb makes of the runner, and its answer. They travel as lines of JSON."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

A = TypeVar("A")
if TYPE_CHECKING:
    from typing import ParamSpec

    P = ParamSpec("P")

_TYPE = "@"
_types: dict[str, type[Message]] = {}
handlers: dict[object, Callable[..., object]] = {}


class Message:
    """A dataclass that can cross to the other process."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _types[cls.__name__] = cls


class Request(Message, Generic[A]):
    """`A` is what it is answered with."""

    home: ClassVar[str]  # the runner's module with its handler, imported when first asked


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


# What the runner sends back: any number of the first two, and then one of the other three.


@dataclass(eq=False, repr=False)
class Progress(Message):
    text: str


@dataclass(eq=False, repr=False)
class Caution(Message):
    text: str


@dataclass(eq=False, repr=False)
class Answer(Message):
    value: Any


@dataclass(eq=False, repr=False)
class Advice(Message):
    """A failure that the runner can explain by itself."""

    summary: str
    details: list[str]


@dataclass(eq=False, repr=False)
class Failure(Message):
    """The facts of an exception in the project's code, or of a failed statement."""

    kind: str = ""
    message: str = ""
    sqlstate: str = ""
    statement: str = ""
    revision: str = ""
    file: str = ""
    line: int = 0
    source: str = ""
    unset: dict[str, str] = field(default_factory=dict)  # each with a value that fits, if known
    root: str = ""  # the exception that began it, if that is another
    explained: bool = False  # the message already says what to do
    module: str = ""
    traceback: str = ""
    status: int = 0  # that `command` ended with


# Any source.


@dataclass(eq=False, repr=False)
class Aim(Request[None]):
    """Name the database to build."""

    home = "serve"
    variables: dict[str, str]
    path_first: list[str]
    path_last: list[str]


@dataclass(eq=False, repr=False)
class RunCommand(Request[int]):
    home = "serve"
    command: str | list[str]
    folder: str


@dataclass(eq=False, repr=False)
class CallHook(Request[None]):
    home = "hooks"
    reference: str
    setting: str


@dataclass(eq=False, repr=False)
class TryImports(Request[None]):
    """Import these files as far as they let themselves be."""

    home = "loading"
    paths: list[str]


# Models.


@dataclass(eq=False, repr=False)
class Declaration(Message):
    """Where the project declares a table."""

    schema: str | None
    table: str
    file: str
    line: int


@dataclass(eq=False, repr=False)
class Spelled(Message):
    """What the models say in so many words."""

    names: list[str]
    schemas: list[str]
    extensions: list[str]
    fetched: list[list[str]]  # columns left to the server
    shortened: dict[str, str]
    defaulted: list[list[str]]  # columns with a `default=`
    sequences: list[list[str]]  # columns with a `Sequence()`, and its name
    frozen: list[list[str]]  # columns whose default is a string such as "now()", and that string
    conditional: list[list[str]]  # indexes and constraints with a `ddl_if`


@dataclass(eq=False, repr=False)
class LoadModels(Request[list[Declaration]]):
    home = "sqlalchemy.models"
    references: list[str]
    imports: list[str]
    path: list[str]  # more folders to import them from


@dataclass(eq=False, repr=False)
class CreateAll(Request[Spelled]):
    home = "sqlalchemy.models"
    with_plugins: bool = False  # also the views and functions that Alembic's plugins declare


@dataclass(eq=False, repr=False)
class FindUnimported(Request[list[Declaration]]):
    """The tables that join the models when these files are imported too."""

    home = "sqlalchemy.models"
    paths: list[str]


# Alembic.


@dataclass(eq=False, repr=False)
class LoadAlembic(Request[None]):
    home = "alembic.migrations"
    ini: str | None
    toml: str | None
    scripts: str | None
    section: str
    x: list[str]
    flask_apps: list[str] | None  # where to look for the app, if env.py needs one
    alchemy_modules: list[str] | None  # the same for advanced-alchemy's config
    url: str


@dataclass(eq=False, repr=False)
class Migrated(Message):
    """What a version table should hold now."""

    table: str
    heads: list[str]


@dataclass(eq=False, repr=False)
class Upgrade(Request[list[Migrated]]):
    home = "alembic.migrations"
    revision: str


@dataclass(eq=False, repr=False)
class Downgrade(Request[list[Migrated]]):
    home = "alembic.migrations"
    revision: str


@dataclass(eq=False, repr=False)
class Stamp(Request[list[Migrated]]):
    home = "alembic.migrations"


@dataclass(eq=False, repr=False)
class Apply(Request[list[Migrated]]):
    """Exactly these revisions, whichever branches they are on."""

    home = "alembic.migrations"
    revisions: list[str]
    up: bool


@dataclass(eq=False, repr=False)
class Step(Request[None]):
    """One revision among many, through an env.py that is known to commit its work."""

    home = "alembic.migrations"
    revision: str
    up: bool
    counting: str  # how far the whole job has come, for progress


@dataclass(eq=False, repr=False)
class Look(Request[list[Migrated]]):
    """Run env.py only to see what it configures."""

    home = "alembic.migrations"
    with_revisions: bool = False  # load their modules too


@dataclass(eq=False, repr=False)
class HasTargetMetadata(Request[bool]):
    home = "alembic.migrations"


@dataclass(eq=False, repr=False)
class History(Message):
    revisions: dict[str, str] = field(default_factory=dict)  # their files, oldest first
    heads: dict[str, list[str]] = field(default_factory=dict)  # with their branch labels
    folders: list[str] = field(default_factory=list)
    broken: str = ""  # what is wrong with the graph
    parents: dict[str, list[str]] = field(default_factory=dict)

    def after(self, heads: list[str]) -> list[str]:
        """The revisions that a database at these heads has yet to run."""
        done = set(heads)
        for name in reversed(list(self.revisions)):
            done.update(self.parents[name] if name in done else ())
        return [name for name in self.revisions if name not in done]


@dataclass(eq=False, repr=False)
class ReadHistory(Request[History]):
    home = "alembic.migrations"


@dataclass(eq=False, repr=False)
class SchemaObject(Message):
    kind: str  # as Alembic's filters call it
    schema: str
    table: str
    name: str


@dataclass(eq=False, repr=False)
class FindExcluded(Request[list[int]]):
    """Which of these env.py's filters leave out, by position."""

    home = "alembic.autogenerate"
    objects: list[SchemaObject]


@dataclass(eq=False, repr=False)
class Operation(Message):
    """Something that autogenerate would write."""

    action: str
    schema: str
    table: str
    name: str
    text: str


@dataclass(eq=False, repr=False)
class Autogenerate(Request[list[Operation]]):
    home = "alembic.autogenerate"
    version_tables: list[str]


@dataclass(eq=False, repr=False)
class WriteRevision(Request[list[str]]):
    """Answered with its id and its file."""

    home = "alembic.new_revision"
    message: str
    upgrade: str
    downgrade: str
    imports: list[str]


@dataclass(eq=False, repr=False)
class Hazard(Message):
    """Something that one statement was seen to do to a table that was there before."""

    kind: str
    schema: str
    table: str
    what: str
    statement: str
    lock: str = ""
    locked: str = ""  # the table that the lock is on
    revision: str = ""
    file: str = ""
    line: int = 0


@dataclass(eq=False, repr=False)
class WatchForHazards(Request[None]):
    """From now on, for these tables with so many rows, by oid."""

    home = "alembic.hazards"
    rows: dict[str, int]


@dataclass(eq=False, repr=False)
class CollectHazards(Request[list[Hazard]]):
    home = "alembic.hazards"


# Django.


@dataclass(eq=False, repr=False)
class LoadDjango(Request[None]):
    home = "django.project"
    manage_py: str
    settings_module: str | None  # in place of the one that manage.py would choose


@dataclass(eq=False, repr=False)
class ConnectDjango(Request[None]):
    home = "django.project"


@dataclass(eq=False, repr=False)
class MigrateDjango(Request[None]):
    home = "django.project"


@dataclass(eq=False, repr=False)
class ModelChange(Message):
    """Something that `makemigrations` would write."""

    app: str
    kind: str  # table or column
    table: str
    name: str
    description: str
    file: str  # of the model; empty if it is gone, or not the project's
    line: int
    in_library: bool


@dataclass(eq=False, repr=False)
class ModelChanges(Message):
    changes: list[ModelChange]
    conflicts: dict[str, list[str]]  # for each app with several latest migrations, their files


@dataclass(eq=False, repr=False)
class DetectDjangoChanges(Request[ModelChanges]):
    home = "django.project"
