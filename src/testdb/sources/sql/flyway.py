"""Flyway's order: by version across folders, then repeatable scripts, with callbacks around."""

import re
from collections.abc import Callable
from pathlib import Path

from testdb.progress import log

_VERSIONED = re.compile(r"([VB])(\d+(?:[._]\d+)*)(?:__.*)?\.(?i:sql)")
_CALLBACK = re.compile(r"((?:before|after)[A-Z][A-Za-z]*|createSchema)(?:__.*)?\.sql")
_PLACEHOLDER = re.compile(r"\$\{([\w.:-]+)\}")


def is_versioned(name: str) -> bool:
    return bool(_VERSIONED.fullmatch(name))


def applies_to(paths: list[Path]) -> bool:
    """Not if some file starts with a number, since another tool must be running that folder."""
    names = [path.name for path in paths]
    return any(map(is_versioned, names)) and not any(name[0].isdigit() for name in names)


def order(paths: list[Path]) -> list[Path]:
    """Folders that repeat a version are histories of their own, as in Spring Modulith."""
    versions = [_version(path) for path in paths if path.name[0] == "V" and is_versioned(path.name)]
    folders = list(dict.fromkeys(path.parent for path in paths))
    if len(set(versions)) < len(versions) and len(folders) > 1:
        return [p for folder in folders for p in order([p for p in paths if p.parent == folder])]

    def callbacks(event: str) -> list[Path]:
        named = (p for p in paths if (found := _CALLBACK.fullmatch(p.name)) and found[1] == event)
        return sorted(named, key=_description)

    def each(scripts: list[Path]) -> list[Path]:
        before, after = callbacks("beforeEachMigrate"), callbacks("afterEachMigrate")
        return [path for script in scripts for path in (*before, script, *after)]

    repeatable = sorted((path for path in paths if path.name.startswith("R__")), key=_description)
    for path in paths:
        if not _is_run(path.name):
            log.warning("left out %s, as Flyway would. To run it, name it by itself", path.name)
    return [
        *callbacks("beforeMigrate"),
        *each(_versioned(paths)),
        *callbacks("afterVersioned"),
        *callbacks("beforeRepeatables"),
        *each(repeatable),
        *callbacks("afterMigrateApplied"),
        *callbacks("afterMigrate"),
    ]


def fill(path: Path, text: str, value: Callable[[str], str]) -> str:
    """Flyway fills in its placeholders everywhere, in strings too."""
    return _PLACEHOLDER.sub(lambda found: value(found[1]), text) if _is_run(path.name) else text


def _is_run(name: str) -> bool:
    return is_versioned(name) or name.startswith("R__") or bool(_CALLBACK.fullmatch(name))


def _versioned(paths: list[Path]) -> list[Path]:
    """An empty database starts from the latest baseline script."""
    scripts = sorted((path for path in paths if is_versioned(path.name)), key=_version)
    baseline = [path for path in scripts if path.name[0] == "B"][-1:]
    later = (p for p in scripts if all(_version(p) > _version(each) for each in baseline))
    return [*baseline, *later]


def _version(path: Path) -> tuple[int, ...]:
    found = _VERSIONED.fullmatch(path.name)
    assert found
    return tuple(map(int, re.split(r"[._]", re.sub(r"([._]0+)+$", "", found[2]))))


def _description(path: Path) -> str:
    return path.stem.partition("__")[2].replace("_", " ")
