"""Which settings module a Django project is built with."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from testdb import files
from testdb.settings import Settings
from testdb.sources.alembic.config import DEPTH

VARIABLE = "DJANGO_SETTINGS_MODULE"
_MODULE = r"""["']?([A-Za-z_][\w.]*)"""
_IN_MANAGE_PY = re.compile(rf"""setdefault\(\s*["']{VARIABLE}["'],\s*(?=["']){_MODULE}""")
_BEST_SETTINGS = ("test", "dev", "local", "ci", "settings", "base")
_OPTION = re.compile(rf"--(?:ds|settings)[= ]{_MODULE}")
_IN_PYTEST_CONFIG = re.compile(rf"""(?m)^[ \t"']*{VARIABLE}\s*=\s*{_MODULE}""")
_PYTEST_SECTIONS = {
    "pytest.toml": "pytest",
    "pytest.ini": "pytest",
    "pyproject.toml": r"tool\.pytest(?:\.ini_options)?",
    "tox.ini": "pytest",
    "setup.cfg": "tool:pytest",
}


def choose(settings: Settings, arguments: Sequence[str] | None, *folders: Path) -> str | None:
    """None leaves it to manage.py. Without a test runner's `arguments`, as it is deployed."""
    chosen = os.environ.get(VARIABLE) or settings.env.get(VARIABLE)
    if arguments is None:  # settings for tests often turn the migrations off
        return chosen
    option = _OPTION.search(" ".join(arguments))
    return option[1] if option else chosen or _for_pytest(*folders)


def of_manage_py(path: Path) -> str | None:
    default = _IN_MANAGE_PY.search(files.read_text(path, errors="replace"))
    return default[1] if default else None


def candidates(folder: Path) -> list[str]:
    """For a project that names none. The best come first."""
    paths = (path.relative_to(folder) for path in files.walk(folder, DEPTH))
    modules = [p for p in paths if p.suffix == ".py" and "settings" in (p.stem, p.parent.name)]
    ranked = [p for best in _BEST_SETTINGS for p in modules if p.stem.startswith(best)]
    return [".".join(path.with_suffix("").parts) for path in ranked]


def _for_pytest(*folders: Path) -> str | None:
    """The settings that pytest-django would use, so that `up` builds the template that it needs."""
    for folder in folders:
        for name, section in _PYTEST_SECTIONS.items():
            path = folder / name
            text = files.read_text(path, errors="replace") if path.is_file() else ""
            found = re.search(rf"(?ms)^\[{section}\](.*?)(?=^\[|\Z)", text)
            own = re.sub(r"(?m)^\s*[#;].*", "", found[1]) if found else ""
            if module := _OPTION.search(own) or _IN_PYTEST_CONFIG.search(own):
                return module[1]
    return None
