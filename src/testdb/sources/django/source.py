"""Django as a source: its own migrations, found from manage.py."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from testdb import files
from testdb.errors import SettingsError
from testdb.runner import protocol
from testdb.runner.protocol import Failure, ModelChanges, Request
from testdb.settings import Settings
from testdb.sources.alembic.config import DEPTH, NOT_OURS
from testdb.sources.base import Source

if TYPE_CHECKING:
    from testdb.builder.build import Build
    from testdb.onboarding.survey import Survey

A = TypeVar("A")

_VARIABLE = "DJANGO_SETTINGS_MODULE"
_MODULE = r"""["']?([A-Za-z_][\w.]*)"""
_IN_MANAGE_PY = re.compile(rf"""setdefault\(\s*["']{_VARIABLE}["'],\s*(?=["']){_MODULE}""")
_USES_DJANGO = re.compile(rb"(from|import) django|DJANGO_SETTINGS_MODULE|execute_from_command_line")
_BEST_SETTINGS = ("test", "dev", "local", "ci", "settings", "base")
_OPTION = re.compile(rf"--(?:ds|settings)[= ]{_MODULE}")
_IN_PYTEST_CONFIG = re.compile(rf"""(?m)^[ \t"']*{_VARIABLE}\s*=\s*{_MODULE}""")
_PYTEST_SECTIONS = {
    "pytest.toml": "pytest",
    "pytest.ini": "pytest",
    "pyproject.toml": r"tool\.pytest(?:\.ini_options)?",
    "tox.ini": "pytest",
    "setup.cfg": "tool:pytest",
}


@dataclass(frozen=True)
class DjangoSource(Source):
    name = "django"
    is_django = True

    manage_py: Path
    module: str | None  # the settings to build with, unless manage.py chooses them

    @classmethod
    def find(cls, root: Path, settings: Settings) -> Self | None:
        if settings.metadata and not (settings.django or settings.source):
            return None
        found = [root / settings.django] if settings.django else _candidates(root)
        if len(found) > 1:
            raise SettingsError(
                "found several Django projects",
                "Choose one in testdb.toml or [tool.testdb]:",
                *(f'  django = "{path.relative_to(root).as_posix()}"' for path in found),
            )
        if not found:
            return None
        manage_py = found[0] / "manage.py" if found[0].is_dir() else found[0]
        if not manage_py.is_file():
            raise SettingsError(f"{manage_py} does not exist", "Correct the `django` setting.")
        return cls(
            root, settings, manage_py, _chosen(settings) or _for_pytest(manage_py.parent, root)
        )

    @classmethod
    def propose(cls, root: Path, settings: Settings, survey: "Survey") -> dict[str, Any] | None:
        return {} if cls.find(root, settings) else None

    @property
    def folder(self) -> Path:
        return self.manage_py.parent

    @property
    def has_models(self) -> bool:
        return True

    @property
    def libraries(self) -> tuple[str, ...]:
        return ("django",)

    @property
    def preload(self) -> tuple[str, ...]:
        return ("django.core.management.base",)

    def describe(self) -> str:
        return f"Django ({Path(os.path.relpath(self.manage_py, self.root)).as_posix()})"

    def following(self, arguments: Sequence[str]) -> Self:
        found = _OPTION.search(" ".join(arguments))
        return replace(self, module=found[1]) if found else self

    def as_deployed(self) -> Self:
        """Settings for tests often turn the migrations off."""
        return replace(self, module=_chosen(self.settings))

    def facts(self) -> dict[str, str]:
        """By the module itself, so that it makes no difference who has named it."""
        default = _IN_MANAGE_PY.search(files.read_text(self.manage_py, errors="replace"))
        return {"django": f"{self.describe()} {self.module or (default and default[1])}"}

    def own_variables(self) -> list[str]:
        return [_VARIABLE]

    def build(self, build: "Build", revision: str | None) -> None:
        self._ask(build, protocol.MigrateDjango())

    def look(self, build: "Build") -> None:
        self._ask(build, protocol.ConnectDjango())

    def files(self) -> list[Path]:
        paths = files.walk(self.folder, DEPTH)
        return [path for path in paths if path.parent.name == "migrations" and path.suffix == ".py"]

    def remedies(self, failure: Failure) -> list[dict[str, Any]]:
        if "settings are not configured" not in failure.message:
            return []
        paths = (path.relative_to(self.folder) for path in files.walk(self.folder, DEPTH))
        modules = [p for p in paths if p.suffix == ".py" and "settings" in (p.stem, p.parent.name)]
        ranked = [p for best in _BEST_SETTINGS for p in modules if p.stem.startswith(best)]
        return [{"env": {_VARIABLE: ".".join(path.with_suffix("").parts)}} for path in ranked]

    def detect_changes(self, build: "Build") -> ModelChanges:
        return self._ask(build, protocol.DetectDjangoChanges())

    def _ask(self, build: "Build", request: Request[A]) -> A:
        build.load_once(lambda: protocol.LoadDjango(str(self.manage_py), self.module))
        return build.ask(request)


def _candidates(root: Path) -> list[Path]:
    """The shallowest manage.py files that are Django's."""
    paths = [path for path in files.walk(root, DEPTH) if path.name == "manage.py"]
    ours = [path for path in paths if not NOT_OURS & set(path.relative_to(root).parts)]
    found = [path for path in ours or paths if _USES_DJANGO.search(path.read_bytes())]
    return [path for path in found if len(path.parts) == len(found[0].parts)]


def _chosen(settings: Settings) -> str | None:
    return os.environ.get(_VARIABLE) or settings.env.get(_VARIABLE)


def _for_pytest(*folders: Path) -> str | None:
    """The settings that pytest-django would use, so that `up` builds the template that it needs."""
    for folder in folders:
        for name, section in _PYTEST_SECTIONS.items():
            text = (
                files.read_text(folder / name, errors="replace")
                if (folder / name).is_file()
                else ""
            )
            found = re.search(rf"(?ms)^\[{section}\](.*?)(?=^\[|\Z)", text)
            own = re.sub(r"(?m)^\s*[#;].*", "", found[1]) if found else ""
            if module := _OPTION.search(own) or _IN_PYTEST_CONFIG.search(own):
                return module[1]
    return None
