"""What every source offers."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from testdb.runner.protocol import Failure, ModelChanges
from testdb.settings import Settings

if TYPE_CHECKING:
    from testdb.builder.build import Build
    from testdb.onboarding.survey import Survey
    from testdb.sources.alembic.source import AlembicSource

# Worth importing before the project's own code, wherever there are models.
SQLALCHEMY_MODULES = (
    "sqlalchemy.orm",
    "sqlalchemy.dialects.postgresql",
    "_testdb.runner.sqlalchemy.models",
)


@dataclass(frozen=True)
class Source:
    """Builds the schema. A source overrides the first three methods, and what else applies."""

    name: ClassVar[str]  # its value for the `source` setting
    has_revisions: ClassVar[bool] = False  # it can stop part of the way
    has_history: ClassVar[bool] = True  # it is migrations, which models can be compared with
    is_django: ClassVar[bool] = False  # its tests go through `testdb.django`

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
    def import_roots(self) -> list[Path]:
        """More folders from which the project's code may be imported."""
        return self.alembic.config.import_roots(self.root) if self.alembic else []

    @property
    def has_models(self) -> bool:
        """Whether there are any to compare the migrations with."""
        return bool(self.alembic or self.settings.metadata)

    @property
    def libraries(self) -> tuple[str, ...]:
        """What it needs in the project's Python. With none, the project may be in any language."""
        return ()

    @property
    def preload(self) -> tuple[str, ...]:
        """Modules for the runner to import while the server starts."""
        return SQLALCHEMY_MODULES if self.settings.metadata else ()

    def following(self, arguments: Sequence[str]) -> Self:
        """The source for a test runner with these arguments, which may choose other settings."""
        return self

    def as_deployed(self) -> Self:
        """The source as production has it, for a drift check."""
        return self

    def facts(self) -> dict[str, Any]:
        """What shapes the schema besides the settings and all that the build is seen to read."""
        return {}

    def own_variables(self) -> list[str]:
        """Those that `facts` accounts for, so that their value in the shell does not count."""
        return []

    def detect_changes(self, build: "Build") -> ModelChanges | None:
        """How the models differ from the migrations, for a source that can tell by itself."""
        return None

    def urls(self) -> list[str]:
        """Of the project's own databases, where its config files spell them out."""
        return self.alembic.config.urls() if self.alembic else []

    def check(self) -> None:
        """Raise if it is sure to fail, without running anything."""

    def files(self) -> list[Path]:
        """Those with its statements, as far as they can be told without running anything."""
        return []

    def look(self, build: "Build") -> None:
        """Load the project and let it connect, without building anything."""

    def remedies(self, failure: Failure) -> list[dict[str, Any]]:
        """Settings that might cure a failure that is peculiar to this source, the best first."""
        return []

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
