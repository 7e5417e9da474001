"""Reading files as people save them, and writing files whole or not at all."""

import codecs
import glob
import json
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from testdb.errors import SettingsError

MAX_CONFIG_BYTES = 10 * 2**20
MAX_DATA_BYTES = 2**30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
EVERYTHING = "**"
_NOT_THE_APP = {"tests", "test", "versions", "docs", "scripts", "examples", "conftest.py"}
_NOT_THE_PROJECT = {"__pycache__", "node_modules", "site-packages", "build", "dist", "vendor"}


def encoding_of(head: bytes) -> tuple[bytes, str]:
    """The byte-order mark that a file starts with, if any, and the file's encoding."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return mark, encoding
    if head[1:2] == b"\0" and head[:1] != b"\0":
        return b"", "utf-16-le"
    if head[:1] == b"\0" and head[1:2] != b"\0":
        return b"", "utf-16-be"
    return b"", "utf-8"


def read_lines(path: Path, limit: int = MAX_DATA_BYTES, errors: str = "strict") -> Iterator[str]:
    """The lines of a text file, with every kind of line ending turned into a line feed."""
    encoding = "utf-8"
    try:
        if (size := path.stat().st_size) > limit:
            raise SettingsError(
                f"{path} is too large",
                f"It has {size // 2**20} MB, and the limit for such a file is {limit // 2**20} MB.",
                "Check that it is the right file, or split it.",
            )
        with path.open("rb") as raw:
            mark, encoding = encoding_of(raw.read(4))
        with path.open(encoding=encoding, errors=errors) as text:
            if mark:
                text.read(1)
            yield from text
    except UnicodeError:
        raise SettingsError(
            f"cannot read {path}",
            f"Line {_first_bad_line(path, encoding)} is not valid {encoding.upper()}.",
            "Save the file as UTF-8.",
        ) from None
    except OSError as error:
        raise SettingsError(
            f"cannot read {path}", f"{error.strerror}.", "Check the path and its permissions."
        ) from None


def _first_bad_line(path: Path, encoding: str) -> int:
    with path.open(encoding=encoding, errors="replace") as text:
        return next((n for n, line in enumerate(text, 1) if "\ufffd" in line), 1)


def read_text(path: Path, limit: int = MAX_CONFIG_BYTES, errors: str = "strict") -> str:
    return "".join(read_lines(path, limit, errors))


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path} is not valid TOML", f"{error}.", "Correct it.") from None


def read_versioned(path: Path, kind: str, version: int) -> dict[str, Any]:
    """A JSON document that `write_versioned` wrote."""
    try:
        document = json.loads(read_text(path, MAX_DATA_BYTES))
    except (ValueError, RecursionError) as error:
        raise SettingsError(
            f"{path} is not valid JSON", f"{error}.", "Restore it, or write it again."
        ) from None
    if not isinstance(document, dict) or document.get("format") != kind:
        raise SettingsError(
            f"{path} is not a {kind} file", f'It lacks "format": "{kind}".', "Check the path."
        )
    if document.get("version") not in range(1, version + 1):
        raise SettingsError(
            f"{path} has format version {document.get('version')}",
            f"This testdb reads versions up to {version}. Upgrade testdb.",
        )
    return document


def check_replaceable(path: Path, kind: str, version: int) -> None:
    """A file that holds something else is not testdb's to overwrite."""
    if path.is_file() and path.stat().st_size:
        try:
            read_versioned(path, kind, version)
        except SettingsError as error:
            raise SettingsError(
                f"will not overwrite {path}", f"{error.summary}.", "Remove it, or choose another."
            ) from None


def write_versioned(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    """Write a JSON document that is meant to be committed."""
    document = {"format": kind, "version": version, **content}
    write(path, (json.dumps(document, indent=2, ensure_ascii=False) + "\n").encode(), 0o666)


def write(path: Path, content: bytes, mode: int = 0o600) -> None:
    """Replace a file in one step. By default only the user can read it."""
    partial = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise SettingsError(
            f"cannot write {path}",
            f"{error.strerror}.",
            "Check that the folder exists, is writable and has room.",
        ) from None


def relative(path: str | Path, root: Path) -> str:
    """As settings and reports name a file, on any system. No path gives none."""
    return Path(os.path.relpath(path, root)).as_posix() if path else ""


def walk(root: Path, depth: int) -> Iterator[Path]:
    """A project's own files, level by level: nothing hidden, installed or built."""
    level = [root]
    for _ in range(depth + 1):
        below = []
        for folder in level:
            try:
                entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
            except OSError:
                continue
            if folder != root and any(e.name in ("pyvenv.cfg", "conda-meta") for e in entries):
                continue
            for entry in entries:
                if entry.name.startswith(".") or entry.name in _NOT_THE_PROJECT:
                    continue
                if entry.is_dir(follow_symlinks=False):
                    below.append(Path(entry))
                elif not entry.name.endswith(".testdb"):  # an entry of a cache in the project
                    yield Path(entry)
        level = below


def matches(root: Path, pattern: str) -> list[Path]:
    """The files that a glob pattern names, or all in a folder that it names."""
    if pattern == EVERYTHING:
        return list(walk(root, 32))
    literal = root / pattern
    if literal.exists():
        pattern = f"{glob.escape(pattern)}/**" if literal.is_dir() else glob.escape(pattern)
    paths = (root / name for name in glob.iglob(pattern, root_dir=root, recursive=True))
    return [path for path in paths if path.is_file() and "__pycache__" not in path.parts]


def python_files(folder: Path) -> Iterator[Path]:
    """The app's own, without tests, revisions and scripts."""
    for path in walk(folder, 6):
        is_aside = _NOT_THE_APP & set(path.relative_to(folder).parts)
        if path.suffix == ".py" and not is_aside and not path.name.startswith("test_"):
            yield path


def is_imported(path: Path, folder: Path) -> bool:
    """Whether another of the app's files seems to import it."""
    mention = re.compile(rf"(?m)^\s*(from|import) .*\b{re.escape(path.stem)}\b".encode())
    others = (each for each in python_files(folder) if each != path and os.access(each, os.R_OK))
    return any(mention.search(other.read_bytes()) for other in others)
