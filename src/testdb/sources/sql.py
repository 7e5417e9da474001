"""SQL files as a source."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from testdb.runner.protocol import Failure
from testdb.settings import Settings
from testdb.sources import sqlfiles
from testdb.sources.base import Source

if TYPE_CHECKING:
    from testdb.sources.build import Build
    from testdb.sources.survey import Survey


class SqlSource(Source):
    name = "sql"

    @classmethod
    def find(cls, root: Path, settings: Settings) -> Self | None:
        return cls(root, settings) if settings.sql else None

    @classmethod
    def propose(cls, root: Path, settings: Settings, survey: "Survey") -> dict[str, Any] | None:
        pattern = survey.sql_pattern()
        return {"sql": [pattern]} if pattern else None

    def describe(self) -> str:
        return f"SQL files ({', '.join(self.settings.sql)})"

    def build(self, build: "Build", revision: str | None) -> None:
        build.run_sql(self._files(), build.target.user)

    def check(self) -> None:
        self._files()

    def inputs_before(self) -> list[str]:
        return list(self.settings.sql)

    def failed_file(self, failure: Failure) -> str | None:
        return os.path.basename(failure.file) or None

    def _files(self) -> list[Path]:
        return sqlfiles.find(self.root, self.settings.sql, "sql")
