"""Every request that testdb makes of the runner, and its answer."""

from __future__ import annotations

from dataclasses import field
from typing import Any

from .messages import Message, Request

OPAQUE = "opaque:"  # the key of what a step used, where that may be anything
INCOMPARABLE = "?"  # in place of a value's digest
USED_LIBRARY = "used library"  # in the trace, for one that a step used
EVERY_LIBRARY = "*"


# What the runner sends back: any number of the first two, and then one of the other three.


class Progress(Message):
    text: str


class Caution(Message):
    text: str


class Answer(Message):
    value: Any


class Advice(Message):
    """A failure that the runner can explain by itself."""

    summary: str
    details: list[str]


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

    @property
    def first_line(self) -> str:
        return self.message.partition("\n")[0]

    @property
    def lost_its_session(self) -> bool:
        is_drivers = self.kind in ("OperationalError", "InterfaceError") and not self.sqlstate
        return is_drivers or self.sqlstate.startswith(("08", "57P"))


# Any source.


class Aim(Request[None], home="serve"):
    """Name the database to build."""

    variables: dict[str, str]
    path_first: list[str]
    path_last: list[str]


class RunCommand(Request[int], home="serve"):
    command: str | list[str]
    folder: str


class CallHook(Request[None], home="hooks"):
    reference: str
    setting: str


class TryImports(Request[None], home="loading"):
    """Import these files as far as they let themselves be."""

    paths: list[str]


# Checkpoints. The runner asks the two questions, and testdb may ask for values before it answers.


class KeepCheckpoints(Request[None], home="checkpoints.recording"):
    pass


class Starting(Request[list[str]]):
    """The history is about to run. After which steps should it stop?"""

    steps: dict[str, str]  # their files, in the order of a build from nothing
    in_any_order: bool = False  # a new step may run after those that it would come before
    runs_again: bool = False  # to go on after a stop, the project's own script must run again
    obstacle: str = ""  # why it cannot be stopped and resumed


class Reached(Request[None]):
    """These steps have run since the last stop."""

    steps: list[str]
    keys: list[str] = field(default_factory=list)  # of the values that they used
    files: list[list[str]] = field(default_factory=list)  # that they read, listed or looked for
    obstacle: str = ""
    is_committed: bool = True  # so that the database can be copied
    recreated: list[str] = field(default_factory=list)  # tables to drop before it is resumed


class Evaluate(Request[dict[str, str]]):
    keys: list[str]
    now: bool  # or else as they were before the first step


# Models.


class Declaration(Message):
    """Where the project declares a table."""

    schema: str | None
    table: str
    file: str
    line: int


class ModelFacts(Message):
    """What the models declare, beyond what shows in the schema that they build."""

    names: list[str]
    schemas: list[str]
    extensions: list[str]
    fetched: list[list[str]]  # columns left to the server
    shortened: dict[str, str]
    defaulted: list[list[str]]  # columns with a `default=`
    sequences: list[list[str]]  # columns with a `Sequence()`, and its name
    frozen: list[list[str]]  # columns whose default is a string such as "now()", and that string
    conditional: list[list[str]]  # indexes and constraints with a `ddl_if`
    defaults: list[list[str]] = field(default_factory=list)  # `default=` as SQL, after the column
    # Unique constraints on the very columns of the primary key: the table, and the name if any.
    merged: list[list[str]] = field(default_factory=list)


class LoadModels(Request[list[Declaration]], home="sqlalchemy.models"):
    references: list[str]
    imports: list[str]
    path: list[str]  # more folders to import them from


class CreateAll(Request[ModelFacts], home="sqlalchemy.models"):
    with_plugins: bool = False  # also the views and functions that Alembic's plugins declare


class FindUnimported(Request[list[Declaration]], home="sqlalchemy.models"):
    """The tables that join the models when these files are imported too."""

    paths: list[str]


# Alembic.


class LoadAlembic(Request[None], home="alembic.migrations"):
    ini: str | None
    toml: str | None
    scripts: str | None
    section: str
    x: list[str]
    flask_apps: list[str] | None  # where to look for the app, if env.py needs one
    alchemy_modules: list[str] | None  # the same for advanced-alchemy's config
    url: str


class Migrated(Message):
    """What a version table should hold now."""

    table: str
    heads: list[str]


class Upgrade(Request[list[Migrated]], home="alembic.migrations"):
    revision: str


class Downgrade(Request[list[Migrated]], home="alembic.migrations"):
    revision: str


class Stamp(Request[list[Migrated]], home="alembic.migrations"):
    pass


class Apply(Request[list[Migrated]], home="alembic.migrations"):
    """Exactly these revisions, whichever branches they are on."""

    revisions: list[str]
    up: bool


class Look(Request[list[Migrated]], home="alembic.migrations"):
    """Run env.py only to see what it configures."""

    with_revisions: bool = False  # load their modules too


class HasTargetMetadata(Request[bool], home="alembic.migrations"):
    pass


class Problem(Message):
    """Something that is wrong with the shape of a history."""

    step: str
    file: str
    message: str
    advice: str


class History(Message):
    revisions: dict[str, str] = field(default_factory=dict)  # their files, oldest first
    heads: dict[str, list[str]] = field(default_factory=dict)  # with their branch labels
    folders: list[str] = field(default_factory=list)
    broken: str = ""  # why the steps cannot be run
    problems: list[Problem] = field(default_factory=list)
    parents: dict[str, list[str]] = field(default_factory=dict)

    def after(self, heads: list[str]) -> list[str]:
        """The revisions that a database at these heads has yet to run."""
        done = set(heads)
        for name in reversed(list(self.revisions)):
            done.update(self.parents[name] if name in done else ())
        return [name for name in self.revisions if name not in done]


class ReadHistory(Request[History], home="alembic.migrations"):
    pass


class SchemaObject(Message):
    kind: str  # as Alembic's filters call it
    schema: str
    table: str
    name: str


class FindExcluded(Request[list[int]], home="alembic.autogenerate"):
    """Which of these env.py's filters leave out, by position."""

    objects: list[SchemaObject]


class Operation(Message):
    """Something that autogenerate would write."""

    action: str
    schema: str
    table: str
    name: str
    text: str


class Autogenerate(Request[list[Operation]], home="alembic.autogenerate"):
    version_tables: list[str]


class WriteRevision(Request[list[str]], home="alembic.new_revision"):
    """Answered with its id and its file."""

    message: str
    upgrade: str
    downgrade: str
    imports: list[str]


class Hazard(Message):
    """Something that one statement was seen to do to a table that was there before.

    Beside the five kinds of hazard, there is what testdb goes on to try with other rows
    (converts, overwrites, requires, unique), what is only worth a note (checks, time_zone,
    no_timeout, retry), and how the statement ended (ran, failed).
    """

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
    oid: int = 0
    columns: list[int] = field(default_factory=list)  # by number; none for whole rows
    condition: str = ""  # that picks the rows
    was_read: bool = False  # by then, so that its values may have gone elsewhere
    operation: str = ""  # the framework's code for the step that sent the statement
    safe_code: str = ""  # and for steps that can take its place


class WatchForHazards(Request[None], home="alembic.hazards"):
    """From now on, for these tables with so many rows, by oid."""

    rows: dict[str, int]


class CollectHazards(Request[list[Hazard]], home="alembic.hazards"):
    pass


# Django.


class LoadDjango(Request[None], home="django.project"):
    manage_py: str
    settings_module: str | None  # in place of the one that manage.py would choose
    wanted: dict[str, Any] | None = None  # by the tests, as a `Wanted`. With None, as deployed


class ConnectDjango(Request[None], home="django.project"):
    pass


class MigrateDjango(Request[None], home="django.project"):
    pass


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


class ReadDjangoHistory(Request[History], home="django.project"):
    pass


class ApplyDjango(Request[None], home="django.steps"):
    migrations: list[str]
    up: bool


class DeployDjango(Request[None], home="django.steps"):
    first: str  # of the migrations that are pending


class WatchDjango(Request[None], home="django.hazards"):
    rows: dict[str, int]


class CollectDjangoHazards(Request[list[Hazard]], home="django.hazards"):
    pass


class BuiltModels(Message):
    facts: ModelFacts
    declarations: list[Declaration]
    left_out: list[str]  # tables that the migrations do not answer for
    installed: list[str]  # the tables of packages


class CreateDjangoModels(Request[BuiltModels], home="django.models"):
    pass


class WriteDjangoMigrations(Request[dict[str, str]], home="django.new_migrations"):
    wanted: list[list[str]]  # each change's table and description
    large: list[str]  # the tables that must not be locked for long


class DetectDjangoChanges(Request[list[ModelChange]], home="django.changes"):
    pass
