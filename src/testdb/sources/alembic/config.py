"""Finding a project's Alembic environment, whatever shape it has."""

import configparser
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from testdb import files
from testdb.errors import ChoiceError, SettingsError
from testdb.project import has_tool

DEPTH, DEEPEST = 4, 8  # folders below the root: the second only counts if the first has none
NOT_OURS = {"tests", "test", "examples", "example", "docs", "templates", "fixtures"}


@dataclass(frozen=True)
class AlembicConfig:
    folder: Path  # where a person would run `alembic`
    ini: Path | None = None
    toml: Path | None = None
    section: str = "alembic"
    scripts: Path | None = None  # the folder with env.py, if it could be told without importing
    choices: Sequence[Path] = ()  # for `scripts`, where the config leaves several open

    @property
    def location(self) -> Path:
        """What the `alembic` setting would name."""
        chosen = self.scripts if self.choices else None
        return chosen or self.ini or self.toml or self.scripts or self.folder

    def urls(self) -> list[str]:
        """Every `sqlalchemy.url` in the ini file."""
        written = re.findall(r"(?m)^sqlalchemy\.url\s*[=:]\s*(\S.*)", _text(self.ini))
        here = str(self.location.parent)
        return [url.strip().replace("%(here)s", here).replace("%%", "%") for url in written]

    def import_roots(self, root: Path) -> list[Path]:
        """Each folder above the migrations that is not a package, and the config's own."""
        above = self.scripts.parents if self.scripts else ()
        own = [f for f in above if f.is_relative_to(root) and not (f / "__init__.py").exists()]
        return [*own, self.location.parent]

    def env_py(self) -> str:
        return _text(self.scripts / "env.py") if self.scripts else ""


def find(
    root: Path, setting: str | None, section: str | None, taken: Sequence[Path] = ()
) -> AlembicConfig | None:
    """`taken` are those of further databases."""
    path = root / setting if setting else _only_candidate(root, section, taken)
    found = _at(root, path, section) if path else None
    if found and found.choices and not found.scripts:
        summary = f"{found.location} does not say which of several migrations folders to use"
        raise ChoiceError(summary, "alembic", [files.relative(p, root) for p in found.choices])
    return found


def _only_candidate(root: Path, section: str | None, taken: Sequence[Path]) -> Path | None:
    theirs = [_at(root, path, None).location.resolve() for path in taken]
    found = [path for path in candidates(root) if path.resolve() not in theirs]
    if theirs and not found:  # the one at the root has hidden those below it
        found = [path for path in _below(root, DEPTH) if path.resolve() not in theirs]
    if len(found) > 1 and not _share_their_scripts(root, found, section):
        paths = [path.relative_to(root).as_posix() for path in found]
        raise ChoiceError("found several Alembic environments", "alembic", paths)
    return min(found, key=lambda path: len(path.parts), default=None)


def _share_their_scripts(root: Path, paths: list[Path], section: str | None) -> bool:
    """As when a project keeps a copy of its ini file, to run Alembic from a folder above."""
    outermost = min((path.parent for path in paths), key=lambda folder: len(folder.parts))
    if not all(path.is_relative_to(outermost) for path in paths):
        return False
    try:
        configs = [_at(root, path, section) for path in paths]
    except SettingsError:
        return False
    if any(not each.scripts or _has_version_locations(each.ini) for each in configs):
        return False
    urls = {url for each in configs for url in each.urls() if not url.startswith("driver://")}
    return len({each.scripts for each in configs}) == 1 and len(urls) <= 1


def candidates(root: Path) -> list[Path]:
    """Alembic configs, or failing those, bare migrations folders."""
    if config := _config_in(root):
        return [config]
    return _below(root, DEPTH) or _below(root, DEEPEST)


def _below(root: Path, depth: int) -> list[Path]:
    names = ("alembic.ini", "pyproject.toml", "env.py")
    paths = [path for path in files.walk(root, depth) if path.name in names]
    paths = [p for p in paths if not NOT_OURS & set(p.relative_to(root).parts)]
    configs = [config for p in paths if (config := _config_in(p.parent))]
    scripts = [p.parent for p in paths if p.name == "env.py" and b"alembic" in p.read_bytes()]
    return list(dict.fromkeys(configs or scripts))


def _config_in(folder: Path) -> Path | None:
    if (folder / "alembic.ini").is_file():
        return folder / "alembic.ini"
    return folder / "pyproject.toml" if has_tool(folder, "alembic") else None


def _at(root: Path, path: Path, section: str | None) -> AlembicConfig:
    if path.name == "env.py":
        path = path.parent
    if path.is_dir():
        if config := _config_in(path):
            return _from_config(root, config, section)
        if not (path / "env.py").is_file():
            raise SettingsError(
                f"{path} holds no alembic.ini, [tool.alembic] or env.py",
                "Correct the `alembic` setting.",
            )
        with suppress(SettingsError):  # the config beside it may have nothing to do with it
            if config := _config_in(path.parent):
                found = _from_config(root, config, section)
                if path.resolve() in found.choices:
                    return replace(found, scripts=path.resolve())
        for folder in (_above_package(root, path), root):
            config = _config_in(folder)
            if config and (found := _from_config(root, config, section)).scripts == path.resolve():
                return found
        return AlembicConfig(_above_package(root, path), scripts=path)
    if not path.is_file():
        raise SettingsError(f"{path} does not exist", "Correct the `alembic` setting.")
    return _from_config(root, path, section)


def _from_config(root: Path, path: Path, section: str | None) -> AlembicConfig:
    here = path.parent
    toml = here / "pyproject.toml" if has_tool(here, "alembic") else None
    ini = path if path.suffix != ".toml" else here / "alembic.ini"
    locations = _script_locations(ini) if ini.is_file() else {}
    if toml and (location := files.read_toml(toml)["tool"]["alembic"].get("script_location")):
        locations.setdefault("alembic", location)
    inside = (here / "env.py").is_file()
    section = section or _only_section(path, locations)
    if section not in locations and not inside:
        raise SettingsError(
            f"{path} has no script_location in [{section}]",
            "Add it, or choose another section with the `alembic_section` setting.",
        )
    location = locations.get(section, "%(here)s").replace("%(here)s", str(here))
    folders = [_above_package(root, here), here] if inside else [here]
    searched = (*folders, *(p for p in here.parents if p.is_relative_to(root)))
    readings = [(folder, scripts) for folder in searched for scripts in _readings(folder, location)]
    found = [(folder, scripts) for folder, scripts in readings if (scripts / "env.py").is_file()]
    # A script_location that leads nowhere is a placeholder, which the project's own code replaces.
    found = found[:1] or [(folders[0], scripts) for scripts in _scripts_in(here)]
    known = ini if ini.is_file() else None
    if len(found) != 1:
        choices = [scripts.resolve() for _, scripts in found]
        return AlembicConfig(folders[0], known, toml, section, choices=choices)
    folder, scripts = found[0]
    # Unless its paths are written for that very folder.
    if (inside or ":" in location) and not _has_version_locations(known):
        folder = _outside_packages(root, folder)
    if os.path.isabs(location) and _is_run_from_outside(root, folder, ini, scripts):
        folder = _above_package(root, folder / "__init__.py")
    return AlembicConfig(folder, known, toml, section, scripts.resolve())


def _scripts_in(folder: Path) -> list[Path]:
    """An app may have a module of its own that is named env.py."""
    paths = [*folder.glob("env.py")] or sorted(folder.glob("*/env.py"))
    return [path.parent for path in [p for p in paths if "alembic" in _text(p)] or paths]


def _is_run_from_outside(root: Path, folder: Path, ini: Path, scripts: Path) -> bool:
    """As with `alembic -c shop/alembic.ini`, where env.py imports from the package `shop`."""
    if folder == root or not (folder / "__init__.py").exists():
        return False
    has_paths_for_inside = re.search(r"(?m)^version_locations(?!.*%\(here\)s)", _text(ini))
    if has_paths_for_inside or (folder / ".env").exists() or (folder / folder.name).exists():
        return False
    imports_it = rf"(?m)^\s*(from|import) [\w.]*\b{re.escape(folder.name)}\b"
    return bool(re.search(imports_it, _text(scripts / "env.py")))


def _text(path: Path | None) -> str:
    return files.read_text(path, errors="replace") if path and path.is_file() else ""


def _has_version_locations(ini: Path | None) -> bool:
    return bool(re.search(r"(?m)^version_locations", _text(ini)))


def _outside_packages(root: Path, folder: Path) -> Path:
    """Nobody runs a command from inside a package, whose modules would then hide libraries."""
    if folder == root or not (folder.parent / "__init__.py").exists():
        return folder
    above = [each for each in folder.parents if each.is_relative_to(root)]
    packaged = (each for each in above if (each / "pyproject.toml").exists())
    return next(packaged, _above_package(root, folder))


def _readings(folder: Path, location: str) -> list[Path]:
    """What a script_location can mean: a path, or `package:path`."""
    package, colon, rest = location.partition(":")
    if not colon or Path(location).is_absolute():
        return [folder / location]
    return [
        base / package.replace(".", "/") / rest.replace(":", "/")
        for base in (folder, folder / "src")
    ]


def _script_locations(ini: Path) -> dict[str, str]:
    parser = configparser.RawConfigParser()
    try:
        parser.read_string(files.read_text(ini, errors="replace"), str(ini))
    except configparser.Error as error:
        line = getattr(error, "lineno", None) or re.findall(r"\[line +(\d+)", str(error))[0]
        # The parser's own message quotes the line, which may hold a password.
        cause = " ".join(re.findall("[A-Z][a-z]+", type(error).__name__)).lower()
        raise SettingsError(f"{ini} is not a valid ini file", f"Line {line}: {cause}.") from None
    others = ("logger", "handler", "formatter", "post_write_hooks")
    own = [name for name in parser.sections() if not name.startswith(others)]
    return {s: parser[s]["script_location"] for s in own if "script_location" in parser[s]}


def _only_section(path: Path, locations: dict[str, str]) -> str:
    if "alembic" in locations or not locations:
        return "alembic"
    if len(locations) > 1:
        summary = f"{path} has several sections with migrations"
        raise ChoiceError(summary, "alembic_section", list(locations))
    return next(iter(locations))


def _above_package(root: Path, scripts: Path) -> Path:
    """The folder from which the package that holds the migrations can be imported."""
    if scripts == root:
        return root
    folder = scripts.parent
    while folder != root and ((folder / "__init__.py").exists() or folder.name == "src"):
        folder = folder.parent
    return folder
