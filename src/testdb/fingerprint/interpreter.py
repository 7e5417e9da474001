"""The project's own Python, and the libraries installed in it."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from testdb.errors import SettingsError
from testdb.project import in_repository
from testdb.runner.tracing import digests
from testdb.state import Checkout

_PROGRAM = "Scripts/python.exe" if sys.platform == "win32" else "bin/python"
_PROBE = "import json, sys; print('\\n' + json.dumps([sys.version_info[:2], sys.path[1:]]))"


def find_python(root: Path, folder: Path, setting: str | None) -> Path:
    """Never resolved: a virtual environment's python is a link, and only works through it."""
    if setting:
        path = root / Path(setting).expanduser()
        found = path / _PROGRAM if path.is_dir() else path
        if not found.is_file() and not (found := Path(shutil.which(setting) or "")).is_file():
            raise SettingsError(
                f"the interpreter {setting} does not exist",
                "Create the environment, or correct the `python` setting.",
            )
        return found.absolute()
    programs = (program for each in _environments(root, folder) for program in _pythons_in(each))
    fallback = Path(os.environ.get("TESTDB_FALLBACK_PYTHON") or sys.executable)
    return next((program for program in programs if program.is_file()), fallback)


def _environments(root: Path, folder: Path) -> Iterator[Path]:
    folders = [folder, *(in_repository(root) or [root])]
    yield from (each / ".venv" for each in folders)
    active = Path(os.environ["VIRTUAL_ENV"]) if os.environ.get("VIRTUAL_ENV") else None
    # pre-commit activates the hook's own environment, in front of the one that was active.
    is_the_hooks = bool(
        active and "PRE_COMMIT" in os.environ and active.resolve() == Path(sys.prefix).resolve()
    )
    if is_the_hooks:
        on_path = (Path(entry).parent for entry in os.get_exec_path())
        yield from (each for each in on_path if each != active and (each / "pyvenv.cfg").exists())
    elif active:
        yield active
    yield from (each / "venv" for each in folders[:2])
    if not active or is_the_hooks:
        yield from _of_poetry(folders[:2])
    if os.environ.get("CONDA_DEFAULT_ENV", "base") != "base" and "CONDA_PREFIX" in os.environ:
        yield Path(os.environ["CONDA_PREFIX"])


def _of_poetry(folders: list[Path]) -> Iterator[Path]:
    poetry = shutil.which("poetry")
    home = next((folder for folder in folders if (folder / "poetry.lock").exists()), None)
    if poetry and home:
        environment = {name: value for name, value in os.environ.items() if name != "VIRTUAL_ENV"}
        with suppress(OSError, subprocess.SubprocessError):
            command = [poetry, "env", "info", "--path"]
            answer = subprocess.run(
                command, cwd=home, env=environment, capture_output=True, check=True, timeout=30
            )
            yield Path(os.fsdecode(answer.stdout).strip())


def _pythons_in(environment: Path) -> list[Path]:
    return [environment / _PROGRAM, environment / "python.exe"]  # the second is conda's


@dataclass(frozen=True)
class Interpreter:
    program: Path
    version: str
    sites: tuple[str, ...]

    @classmethod
    def inspect(cls, program: Path, checkout: Checkout) -> "Interpreter":
        marks = (program, program.parent.parent / "pyvenv.cfg")
        times = [path.stat().st_ctime_ns for path in marks if path.exists()]
        key = [program, program.resolve(), times, os.environ.get("PYTHONPATH")]
        facts = checkout.cached("interpreter", key)
        if not facts:
            facts = _probe(program)
            checkout.cache("interpreter", key, facts)
        (major, minor), path = facts
        if (major, minor) < (3, 9):
            raise SettingsError(
                f"{program} is Python {major}.{minor}, and testdb needs 3.9 or later there",
                "Name another with the `python` setting.",
            )
        return cls(program, f"{major}.{minor}", tuple(p for p in path if p.endswith("-packages")))

    @cached_property
    def _distributions(self) -> dict[str, Path]:
        found: dict[str, Path] = {}
        for site in self.sites:
            for entry in digests.names_in(site):
                if entry.endswith((".dist-info", ".egg-info")):
                    found.setdefault(_normal(entry.partition("-")[0]), Path(site, entry))
        return found

    def installed(self) -> list[str]:
        return [info.stem for info in self._distributions.values()]

    def has(self, distribution: str) -> bool:
        names = (distribution, f"{distribution}_binary")
        return any(_normal(name) in self._distributions for name in names)

    @property
    def default_driver(self) -> str:
        """What a bare postgresql:// means to its SQLAlchemy."""
        return "psycopg2" if self.version_of("sqlalchemy").startswith(("1.", "2.0")) else "psycopg"

    def version_of(self, distribution: str) -> str:
        info = self._distributions.get(distribution)
        if not info:
            return digests.ABSENT
        version = info.stem.partition("-")[2]
        with suppress(OSError):
            # One installed from a folder or a commit can change and keep its version.
            if b'"editable"' not in (info / "direct_url.json").read_bytes():
                record = (info / "RECORD").read_text(errors="replace").splitlines()
                own = (r for r in record if not r.startswith(("..", info.name)) and ".pyc" not in r)
                return f"{version}+{digests.of_names(own)[:8]}"
        return version

    def providers(self, modules: set[str]) -> set[str]:
        """The distributions that installed these top-level modules."""
        found = {_normal(m) for m in modules if _normal(m) in self._distributions}
        rest = {m for m in modules if _normal(m) not in found and not m.startswith("__")}
        if rest:
            pattern = re.compile(rf"(?m)^({'|'.join(map(re.escape, rest))})(/|\.py,)")
            for name, info in self._distributions.items():
                with suppress(OSError):
                    if pattern.search((info / "RECORD").read_text(errors="replace")):
                        found.add(name)
        return found

    def with_requirements(self, distributions: set[str], among: set[str]) -> set[str]:
        """And what they require in turn, for any extra."""
        found: set[str] = set()
        while new := distributions & among - found:
            found |= new
            distributions = {_normal(name) for each in new for name in self._required_by(each)}
        return found

    def _required_by(self, distribution: str) -> list[str]:
        from importlib.metadata import PathDistribution

        requirements = PathDistribution(self._distributions[distribution]).requires or []
        return [re.split(r"[^\w.-]", requirement)[0] for requirement in requirements]


def _normal(name: str) -> str:
    return re.sub(r"[-_.]+", "_", name.removesuffix(".egg")).lower()


def _probe(program: Path) -> list[list[str]]:
    try:
        answer = subprocess.run(
            [program, "-c", _PROBE], capture_output=True, stdin=subprocess.DEVNULL, cwd=os.sep
        )
        return list(json.loads(answer.stdout.splitlines()[-1]))
    except (OSError, ValueError, IndexError):
        raise SettingsError(
            f"{program} does not run as a Python interpreter",
            "Create the environment again, or name another with the `python` setting.",
        ) from None
