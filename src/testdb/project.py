"""Finding the project, and naming it the same on every machine."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from testdb import files
from testdb.errors import SettingsError
from testdb.state import Checkout

_FIRST_REVISION = re.compile(rb"(?m)^down_revision\b[^=\n]*=\s*None")
_TEST_COMMANDS = (
    *((sign, "pytest") for sign in ("pytest.ini", "conftest.py", "tests/conftest.py")),
    ("Cargo.toml", "cargo test"),
    ("go.mod", "go test ./..."),
    ("pom.xml", "mvn test"),
    ("gradlew", "./gradlew test"),
    ("mix.exs", "mix test"),
    *((sign, "pytest") for sign in ("pyproject.toml", "setup.py", "requirements.txt")),
    ("alembic.ini", "pytest"),
    ("package.json", "npm test"),
)


class Project:
    """The folder whose tests testdb serves."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def __repr__(self) -> str:
        return f"Project({str(self.root)!r})"

    @classmethod
    def find(cls, start: Path) -> "Project":
        if not start.is_dir():
            raise SettingsError(f"{start} is not a folder", "Check the path.")
        folders = list(upward(start.resolve()))
        for index, folder in enumerate(folders):
            if cls(folder).config_file:
                return cls(folder)
            if _has_alembic_config(folder):
                above = (cls(parent) for parent in folders[index + 1 :])
                return next((p for p in above if p._migrates_in(folder)), cls(folder))
        markers = ("pyproject.toml", "migrations/env.py", "alembic/env.py", "manage.py")
        return cls(next((f for m in markers for f in folders if _exists(f / m)), folders[0]))

    @cached_property
    def config_file(self) -> Path | None:
        if (self.root / "testdb.toml").is_file():
            return self.root / "testdb.toml"
        return self.root / "pyproject.toml" if has_tool(self.root, "testdb") else None

    @property
    def is_active(self) -> bool:
        """Whether it has a config, or `testdb up` was run for it."""
        return bool(self.config_file or Checkout(self.root).read().get("active"))

    @property
    def config_home(self) -> Path:
        """Where settings are, or would go."""
        pyproject = self.root / "pyproject.toml"
        return self.config_file or (pyproject if pyproject.exists() else self.root / "testdb.toml")

    @property
    def test_command(self) -> str:
        """What its tests are likely run with, for messages."""
        signs = (command for sign, command in _TEST_COMMANDS if _exists(self.root / sign))
        return next(signs, "YOUR TEST COMMAND")

    def config(self) -> Any:
        """The settings in the config file, unchecked."""
        if not self.config_file:
            return {}
        content = files.read_toml(self.config_file)
        tool = content.get("tool")
        if isinstance(tool, dict) and "testdb" in tool:
            return tool["testdb"]
        return content

    @cached_property
    def name(self) -> str:
        """A short name that is safe in SQL and shells, for naming databases."""
        label = self._package_name or self.root.name
        return re.sub(r"[^a-z0-9]+", "_", label.lower()).strip("_")[:40] or "app"

    @cached_property
    def identity(self) -> str:
        """The same for every checkout, as it owes nothing to where the checkout lies."""
        top = list(upward(self.root))[-1]
        remote = _remote(top)
        place = self.root.relative_to(top).as_posix() if remote else ""
        if self._package_name or remote:
            return identify(self._package_name, remote, place)
        return identify(self._first_migration() or self.root.name)

    @cached_property
    def _package_name(self) -> str:
        with suppress(SettingsError, KeyError, TypeError):
            content = files.read_toml(self.root / "pyproject.toml")
            return str((content.get("project") or content["tool"]["poetry"])["name"])
        with suppress(SettingsError, KeyError, TypeError, ValueError):
            return str(json.loads(files.read_text(self.root / "package.json"))["name"])
        return ""

    def _first_migration(self) -> str:
        paths = list(files.walk(self.root, 4))
        revisions = (p for p in paths if p.suffix == ".py" and p.parent.name == "versions")
        first = next((p for p in revisions if _FIRST_REVISION.search(p.read_bytes())), None)
        first = first or next((p for p in paths if p.suffix == ".sql"), None)
        if not first:
            return ""
        return first.name + "".join(islice(files.read_lines(first, errors="replace"), 200))

    def _migrates_in(self, folder: Path) -> bool:
        """Whether this project's Alembic config is the one in `folder`, a folder below it."""
        config = self.config()
        if isinstance(config, dict) and isinstance(config.get("alembic"), str):
            return Path(self.root, config["alembic"]).resolve().is_relative_to(folder)
        return Checkout(self.root).read().get("folder") == str(folder)


def identify(*parts: str) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]


def upward(start: Path) -> Iterator[Path]:
    """`start` and its parents, up to the top of its git repository."""
    for folder in (start, *start.parents):
        yield folder
        if _exists(folder / ".git"):
            return


def in_repository(start: Path) -> list[Path]:
    """The same, or none outside a repository, where the folders above belong to no project."""
    folders = list(upward(start))
    return folders if _exists(folders[-1] / ".git") else []


def has_tool(folder: Path, tool: str) -> bool:
    """Whether the folder's pyproject.toml has a table for `tool`."""
    path = folder / "pyproject.toml"
    if not _exists(path) or tool not in (text := files.read_text(path, errors="replace")):
        return False
    if re.search(rf"(?m)^\s*\[\s*tool\s*\.\s*{tool}\s*[].]", text):
        return True
    with suppress(SettingsError, TypeError):
        return tool in files.read_toml(path).get("tool", {})
    return False


def _exists(path: Path) -> bool:
    with suppress(OSError):
        return path.exists()
    return False


def _has_alembic_config(folder: Path) -> bool:
    if _exists(folder / "alembic.ini"):
        # One that lies inside the migrations folder belongs to a folder above.
        inside = _exists(folder / "env.py")
        return not inside or any(_exists(folder / name) for name in (".git", "pyproject.toml"))
    inside = any(_exists(folder / name / "alembic.ini") for name in ("migrations", "alembic"))
    return (inside and not _exists(folder / "__init__.py")) or has_tool(folder, "alembic")


def _remote(top: Path) -> str:
    """`owner/repository` of git's origin, however it is reached."""
    git = top / ".git"
    try:
        if git.is_file():  # a worktree or a submodule
            git = top / git.read_text(errors="replace").removeprefix("gitdir:").strip()
            if (git / "commondir").exists():
                git /= (git / "commondir").read_text().strip()
        config = (git / "config").read_text(errors="replace")
    except OSError:
        return ""
    url = re.search(r'\[remote "origin"\][^[]*?\burl\s*=\s*(\S+)', config)
    if not url or ":" not in url[1] or url[1].startswith("file:"):
        return ""  # a clone of a folder says nothing of where the project lives
    return "/".join(re.split(r"[:/]", url[1].lower().rstrip("/").removesuffix(".git"))[-2:])
