"""What a source is given, and what it offers. It knows nothing of the builder."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from testdb.runner import protocol
from testdb.runner.django.shape import Wanted
from testdb.runner.hazards import Observer
from testdb.runner.messages import Request
from testdb.runner.protocol import Hazard, History, ModelChange, Operation, SchemaObject
from testdb.servers.connecting import Connection
from testdb.sql.online import Statement

A = TypeVar("A")


class BuildContext(Protocol):
    """One database to build in, and the project's interpreter, aimed at it."""

    version_tables: set[str]  # in which the migration tool records what it has applied

    @property
    def url(self) -> str: ...

    def connect(self) -> AbstractContextManager[Connection]: ...

    def ask(self, request: Request[A], load: Callable[[], Request[None]] | None = None) -> A:
        """`load` gives the request that loads the project, which a new process needs first."""

    def run_command(self, command: str | list[str]) -> None: ...

    def run_sql(
        self,
        paths: list[Path],
        is_dump: bool,
        observer: Observer | None = None,
        *,
        steps: Sequence[str] = (),
    ) -> None:
        """`steps` names the leading files that are a history, and so may get checkpoints."""

    def create_extension(self, name: str) -> None: ...

    def noted(self, kind: str) -> list[str]:
        """What the project's processes have written to the trace."""

    def depend_on(self, patterns: Iterable[str]) -> None:
        """Make these files inputs of the build, where no trace would see them being read."""


class Revision(NamedTuple):
    """A step as some commit has it."""

    path: str
    parents: frozenset[str] = frozenset()
    code: str = ""  # a digest of what it does


Read = Callable[[Iterable[Path]], Mapping[Path, bytes]]


class MigrationHistory(ABC):
    """Steps that run in order.

    A source needs the three abstract methods. Those that raise NotImplementedError are called only
    for options that it lists in `About.options`.
    """

    comment = "#"  # what begins a comment in a step's file
    ledgers: tuple[str, ...] = ()  # its version tables, if their names are fixed

    @abstractmethod
    def files(self) -> list[Path]:
        """The steps' files, as far as they can be found without running anything."""

    @abstractmethod
    def read(self, context: BuildContext) -> History:
        """The steps with their files, the heads, and what is wrong with the graph."""

    @abstractmethod
    def apply(self, context: BuildContext, steps: Sequence[str] | None = None) -> None:
        """Exactly these steps, or else all that the database lacks."""

    def deploy(self, context: BuildContext, steps: Sequence[str]) -> None:
        """As a deployment would, to a database that lacks only these steps."""
        self.apply(context, steps)

    def undo(self, context: BuildContext, step: str) -> None:
        raise NotImplementedError

    def move_to(self, context: BuildContext, target: str, up: bool) -> None:
        """To a revision as a person names it, such as `head` or `-1`."""
        raise NotImplementedError

    def load(self, context: BuildContext, with_steps: bool = False) -> bool:
        """Load the project, and apply nothing. Whether the database has any step by then."""
        return False

    def is_installed(self, path: str) -> bool:
        """Whether the step in this file is a package's, and so not the project's to correct."""
        return False

    def steps_among(
        self, history: History, paths: Collection[Path], read: Read
    ) -> dict[str, Revision]:
        """The steps in another commit, which has these files."""
        raise NotImplementedError

    def rehearse(
        self, context: BuildContext, steps: Sequence[str], rows: dict[str, int], seen: list[Hazard]
    ) -> None:
        """Deploy them. What they do to the tables in `rows` goes to `seen`, even if one fails."""
        raise NotImplementedError

    def as_code(self, statements: list[Statement]) -> list[str]:
        """The lines of a step that runs them."""
        raise NotImplementedError

    def safe_way(self, hazard: Hazard) -> tuple[str, list[str]] | None:
        """Advice and lines of code, where the framework has a better way than plain SQL."""
        return None


class Models:
    """What the migration tool itself can say of the models. By default, nothing."""

    def exist(self, context: BuildContext, are_optional: bool) -> bool:
        return False

    def unmigrated(self, context: BuildContext) -> list[ModelChange] | None:
        """The changes that lack a step, if the tool tracks the models itself, as Django does.

        A tool that answers this also needs `create` and `write_unmigrated`.
        """
        return None

    def create(self, context: BuildContext) -> protocol.BuiltModels:
        """Build the tables that it believes the steps to have made."""
        raise NotImplementedError

    def write_unmigrated(
        self, context: BuildContext, wanted: list[list[str]], large: list[str]
    ) -> dict[str, str]:
        """Write steps for the `wanted` [table, description] pairs. Returns each step's file."""
        raise NotImplementedError

    def operations(self, context: BuildContext) -> list[Operation] | None:
        """What it would write into a new step."""
        return None

    def has_filters(self) -> bool:
        return False

    def excluded(self, context: BuildContext, objects: list[SchemaObject]) -> list[int]:
        """The positions of those that its filters leave out."""
        return []

    def write_step(self, context: BuildContext, step: protocol.WriteRevision) -> tuple[str, Path]:
        raise NotImplementedError


@dataclass(frozen=True)
class About:
    """What is known of a source without running it."""

    name: str  # its value for the `source` setting
    title: str
    folder: Path  # where the project's code runs
    # What it needs in the project's Python. With none, the project may be in any language.
    libraries: tuple[str, ...] = ()
    drivers: tuple[str, ...] = ("psycopg", "psycopg2", "asyncpg", "pg8000")
    preload: tuple[str, ...] = ()  # modules for the runner to import while the server starts
    import_roots: Sequence[Path] = ()  # more folders to import the project's code from
    config_files: Sequence[Path] = ()  # which may show the project's driver
    urls: Sequence[str] = ()  # of development databases, where those files spell them out
    facts: Mapping[str, Any] = field(default_factory=dict)  # a change to one rebuilds the template
    # More facts, each of which counts only if the build's trace shows that it was asked for.
    asked: Mapping[str, str] = field(default_factory=dict, compare=False)
    ignored_variables: tuple[str, ...] = ()  # since `facts` accounts for them
    rewrites_settings: bool = False  # the guard points its framework's settings at the database
    migrates_in_turn: bool = False  # one database's steps may need those of the ones before it
    # False where the framework rolls tests back itself. Its tests were written against tables that
    # were never vacuumed, and another query plan could return tied rows in another order.
    vacuums_empty_tables: bool = True
    # The options that it can honour. With "stamp", the models can stand in for its history.
    options: frozenset[str] = frozenset()


class Variants(Protocol):
    """For a framework whose test process says which build it needs, once it has its settings."""

    @property
    def expected(self) -> Wanted:
        """The one that it will probably ask for."""

    @property
    def runs_tests(self) -> bool:
        """Whether the command is known to be a test runner."""

    def source_for(self, wanted: Wanted) -> "Source": ...

    def remember(self, wanted: Wanted, file: str) -> None:
        """Expect this next time, for as long as the file with its settings exists."""


@dataclass(frozen=True)
class Source:
    """Builds the schema: from its history, unless a subclass has another way."""

    about: About
    history: MigrationHistory | None = None
    models: Models = field(default_factory=Models)
    variants: Variants | None = None

    def build(self, context: BuildContext) -> None:
        assert self.history
        self.history.apply(context)

    def build_along(self, context: BuildContext) -> None:
        """In a further database, after the main one. A history has migrated all of them by then."""

    def load(self, context: BuildContext) -> None:
        """Load the project and let it connect, without building anything."""
        if self.history:
            self.history.load(context)
