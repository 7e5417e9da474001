"""The smallest config that a project needs."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit

from testdb import files
from testdb.settings import Settings, read_dotenv
from testdb.sources.alembic import AlembicSource
from testdb.sources.failures import placeholder_for
from testdb.sources.plan import SOURCES, no_source
from testdb.sources.survey import Survey, Variable
from testdb.workspace import Workspace

_ALWAYS_SET = re.compile(r"(TEST_)?DATABASE_URL|PG[A-Z]+|TESTDB_.*")
_STAND_INS = {
    r"\bint\b|\bfloat\b": "1",
    r"\bbool\b": "false",
    "Email": "tests@example.com",
    "Url|Dsn": "http://localhost",
}


@dataclass(frozen=True)
class Proposal:
    path: Path
    text: str
    exists: bool  # the project has a config already

    def write(self) -> None:
        """Appends, in the file's own encoding and line endings, so the rest stays byte for byte."""
        if not self.path.exists():
            files.write(self.path, self.text.encode(), 0o666)
            return
        files.read_toml(self.path)  # refuse a file that is already broken
        old = self.path.read_bytes()
        encoding = files.encoding_of(old)[1]
        newline = "\r\n" if "\r\n" in old.decode(encoding) else "\n"
        gap = "\n" if old.decode(encoding).endswith("\n") else "\n\n"
        added = (gap + self.text).replace("\n", newline).encode(encoding)
        files.write(self.path.resolve(), old + added, self.path.stat().st_mode & 0o777)


def propose(workspace: Workspace) -> Proposal:
    project, settings = workspace.project, workspace.settings
    root = project.root
    alembic = AlembicSource.find(root, settings)
    survey = Survey(alembic.folder if alembic else root)
    named = settings.metadata or settings.sql or settings.command
    config = {} if named and not alembic else _source(root, settings, survey)
    if table := env_table(survey, root):
        config["env"] = table
    path = project.config_home
    text = tomlkit.dumps({"tool": {"testdb": config}} if path.name == "pyproject.toml" else config)
    text = text or "# This project needs no settings. The file turns on testdb's pytest plugin.\n"
    return Proposal(path, text, exists=project.config_file is not None)


def env_table(survey: Survey, root: Path) -> dict[str, str]:
    """The variables that lead the app to the database, and those that it cannot start without."""
    table = {}
    dotenv = read_dotenv(root / ".env")
    for variable in survey.variables():
        if _ALWAYS_SET.fullmatch(variable.name):
            continue
        if variable.has_fallback and variable.name not in {*dotenv, *os.environ}:
            continue
        if placeholder := placeholder_for(variable.name):
            table[variable.name] = placeholder
        elif variable.required and variable.name not in dotenv:
            table[variable.name] = _stand_in(variable)
    return table


def _stand_in(variable: Variable) -> str:
    fitting = (value for kind, value in _STAND_INS.items() if re.search(kind, variable.annotation))
    return next(fitting, "only-for-tests")


def _source(root: Path, settings: Settings, survey: Survey) -> dict[str, Any]:
    for source in SOURCES:
        if (proposed := source.propose(root, settings, survey)) is not None:
            return proposed
    raise no_source(root, "Name a source in testdb.toml or [tool.testdb]:")
