"""Which settings a Django project's tests are likely to have, as far as that shows in advance."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from testdb import files
from testdb.runner.django.shape import MANAGE_PY, OTHER, PYTEST, Wanted
from testdb.settings import Settings
from testdb.sources.alembic.config import DEPTH
from testdb.sources.django.memory import Invocation

VARIABLE = "DJANGO_SETTINGS_MODULE"
_MODULE = r"""["']?([A-Za-z_][\w.]*)"""
_IN_MANAGE_PY = re.compile(rf"""setdefault\(\s*["']{VARIABLE}["'],\s*(?=["']){_MODULE}""")
_BEST_SETTINGS = ("test", "dev", "local", "ci", "settings", "base")
_OPTION = re.compile(rf"--(?:ds|settings)[= ]{_MODULE}")
_IN_PYTEST_CONFIG = re.compile(rf"""(?m)^[ \t"']*{VARIABLE}\s*=\s*{_MODULE}""")
_MIGRATIONS = re.compile(r"--(no-?|)migrations\b")
_RUNNERS = {
    PYTEST: r"(^|[\s/\\])py\.?test(\.exe)?(\s|$)",
    MANAGE_PY: r"(manage(\.py)?|django-admin(\.exe)?|-m django) test(\s|$)",
    OTHER: r"test\w*\.py(\s|$)",  # such as runtests.py
}
_PYTEST_SECTIONS = {
    "pytest.toml": "pytest",
    "pytest.ini": "pytest",
    "pyproject.toml": r"tool\.pytest(?:\.ini_options)?",
    "tox.ini": "pytest",
    "setup.cfg": "tool:pytest",
}


def as_deployed(settings: Settings) -> str | None:
    """None leaves it to manage.py. Settings for tests often turn the migrations off."""
    return os.environ.get(VARIABLE) or settings.env.get(VARIABLE)


def invocation(settings: Settings, arguments: Sequence[str], *folders: Path) -> Invocation:
    """`arguments` are the command that runs the tests, if there is one."""
    command, config = " ".join(arguments), _pytest_config(*folders)
    runner = next((name for name, text in _RUNNERS.items() if re.search(text, command)), None)
    option, configured = _OPTION.search(command), _OPTION.search(config)
    configured = configured or _IN_PYTEST_CONFIG.search(config)
    switches = _MIGRATIONS.findall(f"{config} {command}") if runner in (None, PYTEST) else []
    migrates = switches[-1:] in ([], [""])
    names = option and option[1], as_deployed(settings), configured and configured[1]
    return Invocation(runner, *names, migrates)


def expected(run: Invocation, *folders: Path) -> Wanted:
    """Before any tests have said what they want."""
    has_pytest = run.configured or any((folder / "conftest.py").exists() for folder in folders)
    runner = run.runner or (PYTEST if has_pytest else MANAGE_PY)
    module = run.option or run.variable or (run.configured if runner == PYTEST else None)
    return Wanted(module, runner, run.migrates)


def of_manage_py(path: Path) -> str | None:
    default = _IN_MANAGE_PY.search(files.read_text(path, errors="replace"))
    return default[1] if default else None


def candidates(folder: Path) -> list[str]:
    """For a project that names none. The best come first."""
    paths = (path.relative_to(folder) for path in files.walk(folder, DEPTH))
    modules = [p for p in paths if p.suffix == ".py" and "settings" in (p.stem, p.parent.name)]
    ranked = [p for best in _BEST_SETTINGS for p in modules if p.stem.startswith(best)]
    return [".".join(path.with_suffix("").parts) for path in ranked]


def _pytest_config(*folders: Path) -> str:
    """Its text, where that says anything to pytest-django."""
    for folder in folders:
        for name, section in _PYTEST_SECTIONS.items():
            path = folder / name
            text = files.read_text(path, errors="replace") if path.is_file() else ""
            found = re.search(rf"(?ms)^\[{section}\](.*?)(?=^\[|\Z)", text)
            own = re.sub(r"(?m)^\s*[#;].*", "", found[1]) if found else ""
            if any(each.search(own) for each in (_OPTION, _IN_PYTEST_CONFIG, _MIGRATIONS)):
                return own
    return ""
