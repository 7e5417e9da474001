"""The cache's files. Each entry is a zip file, which appears whole or not at all."""

import json
import os
import shutil
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import IO, Any

from testdb import state
from testdb.progress import log
from testdb.settings import Settings

FORMAT, VERSION = "testdb-cache", 1
DAMAGED = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, TypeError, ValueError)
_HEADER, _DUMP = "entry.json", "dump.sql"
_NAMES = f"{'[0-9a-f]' * 12}-*.testdb"  # nothing else in the folder is ever removed
_KEPT = 20  # of a project's entries, since a build reads the header of each
_ABANDONED_AFTER = 3600


@dataclass(frozen=True)
class Header:
    """All of an entry but its dump."""

    kind: str
    server: str  # what a dump depends on, beyond the facts in the manifest
    manifest: dict[str, str]
    seconds: float
    in_stages: bool
    development: dict[str, bool]
    version_tables: list[str]
    roles: dict[str, bool]  # as in a mark
    role_statements: list[str]
    passwords: dict[str, str]  # where in the project each role's is written
    properties: list[str]  # statements for the database's settings and grants
    extensions: dict[str, list[str]] = field(default_factory=dict)  # version and owner
    digests: dict[str, str] = field(default_factory=dict)
    unfit: str = ""  # why it does not restore exactly. It then has no dump, and is not tried again


@dataclass(frozen=True)
class Entry:
    path: Path
    header: Header

    @contextmanager
    def dump(self) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(self.path) as archive:
            if archive.testzip():  # first, so that no damaged statement is ever run
                raise zipfile.BadZipFile
            with archive.open(_DUMP) as dump:
                yield dump


@dataclass(frozen=True)
class Folder:
    path: Path
    limit: int  # bytes
    is_named: bool = False  # by the user, who may share it

    @classmethod
    def of(cls, settings: Settings, root: Path) -> "Folder | None":
        if settings.cache is False:
            return None
        limit = settings.cache_size * 2**20
        if settings.cache is True:
            return cls(state.home() / "cache", limit)
        return cls(root / os.path.expanduser(settings.cache), limit, is_named=True)

    def files(self) -> dict[Path, os.stat_result]:
        """The one that was used last comes first."""
        found = {}
        with suppress(OSError):
            for path in self.path.glob(_NAMES):
                with suppress(OSError):  # another job has removed it
                    found[path] = path.stat()
        return dict(sorted(found.items(), key=lambda item: -item[1].st_mtime))

    @property
    def is_writable(self) -> bool:
        nearest = next(p for p in (self.path, *self.path.parents) if os.path.exists(p))
        return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)

    def summary(self) -> dict[str, Any]:
        sizes = [stat.st_size for stat in self.files().values()]
        return {
            "folder": str(self.path),
            "entries": len(sizes),
            "bytes": sum(sizes),
            "limit": self.limit,
            "writable": self.is_writable,
        }

    def read(self, path: Path) -> Entry | None:
        try:
            with zipfile.ZipFile(path) as archive:
                content = json.loads(archive.read(_HEADER))
            if (content["format"], content["version"]) == (FORMAT, VERSION):
                return Entry(path, Header(**content["entry"]))
            log.debug("passed over %s, which has another format", path)
        except (OSError, *DAMAGED) as error:
            log.debug("passed over %s: %s", path, error)
        return None

    def write(self, path: Path, header: Header, dump: IO[bytes] | None) -> None:
        self.path.mkdir(0o777 if self.is_named else 0o700, parents=True, exist_ok=True)
        content = {"format": FORMAT, "version": VERSION, "entry": asdict(header)}
        partial = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
        try:
            with zipfile.ZipFile(partial, "x", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_HEADER, json.dumps(content))
                if dump:
                    with archive.open(_DUMP, "w", force_zip64=True) as member:
                        shutil.copyfileobj(dump, member)
            if partial.stat().st_size > self.limit:
                raise OSError("it is larger than `cache_size`")
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        self._trim()

    def _trim(self) -> None:
        room, projects = self.limit, list[str]()
        for path, stat in self.files().items():
            projects.append(path.name.partition("-")[0])
            if stat.st_size > room or projects.count(projects[-1]) > _KEPT:
                remove(path)
            else:
                room -= stat.st_size
        for path in self.path.glob(f".{_NAMES}.*"):  # of a job that was killed as it wrote
            with suppress(OSError):
                if time.time() - path.stat().st_mtime > _ABANDONED_AFTER:
                    path.unlink()


def remove(path: Path) -> bool:
    with suppress(OSError):
        path.unlink(missing_ok=True)
        return True
    return False
