"""Reads a project's compose files as the Compose specification says.

testdb does not ask `docker compose config`. The files matter most where there is no Docker, since
a local server then takes its version, locale and options from them. Compose also rejects a whole
project for one missing env_file, and takes 0.1 to 1 s where this takes 0.01 s.
"""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from testdb import files
from testdb.errors import SettingsError
from testdb.project import in_repository
from testdb.settings import read_dotenv

Model = dict[str, Any]
FILE_NAMES = ("compose.yaml", "compose.yml", "docker-compose.yaml", "docker-compose.yml")
_VARIABLE = re.compile(r"\$(?:\$|(\w+)|\{(\w+)(?:(:?)([-+?]))?)")
_CHECK_IT = "Correct it. `docker compose config` says more."
_DEEPEST = 10  # includes within includes


@dataclass(frozen=True)
class _Replacing:
    """A value tagged !override or !reset, which is not merged with the one before it."""

    value: Any


def main_file(root: Path) -> Path | None:
    folders = in_repository(root) or [root, root.parent]
    return next((f / n for f in folders for n in FILE_NAMES if (f / n).is_file()), None)


@dataclass
class Reader:
    folder: Path  # where Compose would be run
    environment: Mapping[str, str]

    @cached_property
    def variables(self) -> dict[str, str]:
        return {**read_dotenv(self.folder / ".env"), **self.environment}

    def load(self) -> Model:
        """Raises SettingsError for files that Compose would reject."""
        paths = self._chosen()
        try:
            return self._merged(paths, 0)
        except (AttributeError, LookupError, TypeError, ValueError):
            names = " or ".join(path.name for path in paths)
            raise SettingsError(f"{names} is not a valid compose file", _CHECK_IT) from None

    def _chosen(self) -> list[Path]:
        if listed := self.variables.get("COMPOSE_FILE"):
            separator = self.variables.get("COMPOSE_PATH_SEPARATOR") or os.pathsep
            return [self.folder / name for name in listed.split(separator)]
        mains = [self.folder / name for name in FILE_NAMES]
        overrides = [path.with_suffix(f".override{path.suffix}") for path in mains]
        return [path for kind in (mains, overrides) for path in [*filter(Path.is_file, kind)][:1]]

    def _merged(self, paths: list[Path], depth: int) -> Model:
        """Relative paths in all of them start at the first one's folder."""
        model: Model = {}
        for path in paths:
            document = self._document(path, paths[0].parent)
            for entry in document.pop("include", []) if depth < _DEEPEST else []:
                named = entry["path"] if isinstance(entry, dict) else entry
                inner = [path.parent / n for n in ([named] if isinstance(named, str) else named)]
                included = Reader(inner[0].parent, self.variables)._merged(inner, depth + 1)
                included.pop("name", None)
                model = _merge(model, included)
            services = document.get("services", {})
            document["services"] = {n: self._extended(path, services, n, 0) for n in services}
            model = _merge(model, document)
        return model

    def _extended(self, path: Path, services: Model, name: str, depth: int) -> Any:
        own = services[name]
        if not isinstance(own, dict) or "extends" not in own or depth > _DEEPEST:
            return own
        base = own["extends"] if isinstance(own["extends"], dict) else {"service": own["extends"]}
        if "file" in base:
            path = path.parent / base["file"]
            services = self._document(path, path.parent)["services"]
        rest = {key: value for key, value in own.items() if key != "extends"}
        return _merge(_merge({}, self._extended(path, services, base["service"], depth + 1)), rest)

    def _document(self, path: Path, folder: Path) -> Model:
        if not path.is_file():
            return {}
        document: Model = self._filled(_parse(path) or {})
        for service in document.get("services", {}).values():
            if isinstance(service, dict):
                _normalise(service, folder)
        return document

    def _filled(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self._filled(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(self._filled, value))
        if isinstance(value, _Replacing):
            return _Replacing(self._filled(value.value))
        return self._interpolated(value) if isinstance(value, str) else value

    def _interpolated(self, text: str) -> str:
        found = _VARIABLE.search(text)
        if not found:
            return text
        before, rest = text[: found.start()], text[found.end() :]
        if not found[2]:
            value = (self.variables.get(found[1]) or "") if found[1] else "$"
            return before + value + self._interpolated(rest)
        end = _closing_brace(rest)
        given, other = self.variables.get(found[2]), self._interpolated(rest[:end])
        is_set = bool(given) if found[3] else given is not None
        choices = {"-": given if is_set else other, "+": other if is_set else ""}
        return before + (choices.get(found[4], given) or "") + self._interpolated(rest[end + 1 :])


def _parse(path: Path) -> Any:
    import yaml

    class Loader(yaml.SafeLoader):
        pass

    def replacing(loader: Any, node: Any) -> _Replacing:
        if node.tag == "!reset":
            return _Replacing(None)
        if node.id == "scalar":
            return _Replacing(loader.construct_scalar(node))
        return _Replacing(getattr(loader, f"construct_{node.id}")(node, deep=True))

    for tag in ("!reset", "!override"):
        Loader.add_constructor(tag, replacing)
    try:
        return yaml.load(files.read_text(path, errors="replace"), Loader)
    except yaml.YAMLError as error:
        # Its own message quotes the line, which may hold a password.
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise SettingsError(f"{path.name} is not valid YAML{where}", _CHECK_IT) from None


def _normalise(service: Model, folder: Path) -> None:
    """The environment as a table, mounts in the long form, and absolute paths."""
    if isinstance(listed := service.get("environment"), list):
        pairs = (entry.partition("=") for entry in listed)
        service["environment"] = {name: value if equals else None for name, equals, value in pairs}
    if isinstance(named := service.get("env_file"), str | list):
        service["env_file"] = [
            {**entry, "path": str(folder / entry["path"])}
            if isinstance(entry, dict)
            else str(folder / entry)
            for entry in ([named] if isinstance(named, str) else named)
        ]
    if isinstance(service.get("volumes"), list):
        service["volumes"] = [_mount(volume, folder) for volume in service["volumes"]]


def with_env_files(service: Model) -> Model:
    """With the variables of its `env_file`, which those in its `environment` outrank."""
    variables: Model = {}
    for entry in service.get("env_file") or []:
        with suppress(SettingsError):  # it may be for the deployment's eyes only
            variables |= read_dotenv(Path(entry["path"] if isinstance(entry, dict) else entry))
    return {**service, "environment": _merge(variables, service.get("environment") or {})}


def _mount(volume: Any, folder: Path) -> Any:
    if isinstance(volume, str):
        found = re.fullmatch(r"((?:[A-Za-z]:\\)?[^:]+):([^:]+)(?::(.*))?", volume)
        if not found or not re.match(r"[./~]|[A-Za-z]:\\", found[1]):
            return volume
        volume = {"type": "bind", "source": found[1], "target": found[2]}
        volume |= {"read_only": True} if "ro" in (found[3] or "").split(",") else {}
    if volume.get("type") != "bind":
        return volume
    return {**volume, "source": os.path.normpath(folder / Path(volume["source"]).expanduser())}


def _closing_brace(text: str) -> int:
    depth = 0
    for brace in re.finditer(r"\$\{|\}", text):
        depth += -1 if brace[0] == "}" else 1
        if depth < 0:
            return brace.start()
    raise ValueError("a ${ is never closed")


def _merge(old: Any, new: Any, key: str = "") -> Any:
    if isinstance(new, _Replacing):
        return _merge(None, new.value)
    if isinstance(new, dict):
        merged = dict(old) if isinstance(old, dict) else {}
        for name, value in new.items():
            merged[name] = _merge(merged.get(name), value, name)
            if value == _Replacing(None):
                del merged[name]
        return merged
    is_a_command = key in ("command", "entrypoint", "test")
    if isinstance(old, list) and isinstance(new, list) and not is_a_command:
        return [*old, *(item for item in new if item not in old)]
    return new
