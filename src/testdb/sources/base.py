"""What every source offers."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from testdb.runner.protocol import Failure
from testdb.settings import Settings

if TYPE_CHECKING:
    from testdb.sources.alembic import AlembicSource
    from testdb.sources.build import Build
    from testdb.sources.survey import Survey

# Worth importing before the project's own code, wherever there are models.
SQLALCHEMY_MODULES = ("sqlalchemy.orm", "sqlalchemy.dialects.postgresql", "_testdb.runner.models")


@dataclass(frozen=True)
class Source:
    """Builds the schema. A source overrides the first three methods, and what else applies."""

    name: ClassVar[str]  # its value for the `source` setting
    has_revisions: ClassVar[bool] = False  # it can stop part of the way
    has_history: ClassVar[bool] = True  # it is migrations, which models can be compared with

    root: Path
    settings: Settings

    @classmethod
    def find(cls, root: Path, settings: Settings) -> Self | None:
        """The project's source of this kind, from its settings or its files."""
        raise NotImplementedError

    def describe(self) -> str:
        raise NotImplementedError

    def build(self, build: "Build", revision: str | None) -> None:
        """Fill the empty database that `build` is aimed at."""
        raise NotImplementedError

    @classmethod
    def propose(cls, root: Path, settings: Settings, survey: "Survey") -> dict[str, Any] | None:
        """Settings for a project that looks as if this were its source."""
        return None

    @property
    def folder(self) -> Path:
        """Where the project's code runs."""
        return self.root

    @property
    def alembic(self) -> "AlembicSource | None":
        """The Alembic environment that belongs to it."""
        return None

    @property
    def libraries(self) -> tuple[str, ...]:
        """What it needs in the project's Python. With none, the project may be in any language."""
        return ()

    @property
    def preload(self) -> tuple[str, ...]:
        """Modules for the runner to import while the server starts."""
        return SQLALCHEMY_MODULES if self.settings.metadata else ()

    def urls(self) -> list[str]:
        """Of the project's own databases, where its config files spell them out."""
        return self.alembic.config.urls() if self.alembic else []

    def check(self) -> None:
        """Raise if it is sure to fail, without running anything."""

    def inputs_before(self) -> list[str]:
        """Patterns of the files that it reads unseen, to fingerprint before the build."""
        return []

    def inputs_after(self) -> list[str]:
        """The same, for files that the build itself may write."""
        return []

    def advise(self, failure: Failure) -> list[str]:
        """What to do about a failure that is peculiar to this source."""
        return []

    def failed_file(self, failure: Failure) -> str | None:
        """The migration that failed, where migrations go by their file's name."""
        return None
