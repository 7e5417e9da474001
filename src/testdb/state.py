"""What testdb remembers of a checkout, in the user's state folder."""

import hashlib
import json
import os
import re
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testdb import files
from testdb.errors import SettingsError
from testdb.progress import log
from testdb.version import __version__

if TYPE_CHECKING:
    from filelock import BaseFileLock

VERSION = 1
_SHAPE = {"root": str, "folder": str, "chosen": str, "servers": dict, "snapshots": list}
_SHAPE |= {"variables": dict, "extensions": list}


def home() -> Path:
    if chosen := os.environ.get("TESTDB_HOME"):
        return Path(chosen).expanduser().resolve()
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_STATE_HOME"):
        return Path(base, "testdb").resolve()
    return Path("~/.local/state/testdb").expanduser().resolve()


def own_folder(shared: Path) -> Path | None:
    """This user's folder in a place that everyone can write to, unless someone else made it."""
    folder = shared / f"testdb-{os.geteuid()}"
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid():
            return None
        folder.chmod(0o711)
    except OSError:
        return None
    return folder


def _key(path: Path) -> str:
    return hashlib.sha256(os.fsencode(path)).hexdigest()[:16]


def _load(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


class Checkout:
    """One copy of a project on this machine. Reading creates nothing."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._suffix = ".cache"
        self.folder = home() / "checkouts" / _key(root)
        # Names the checkout's cluster and container, so that they are found with no state.
        self.key = _key(self.folder)

    @classmethod
    def known(cls) -> list["Checkout"]:
        """Every checkout that has state here, whether or not its files still exist."""
        states = (cls._state_in(folder) for folder in sorted(home().glob("checkouts/*")))
        return [cls(Path(state["root"])) for state in states if "root" in state]

    def for_further(self, name: str) -> "Checkout":
        """The same, with caches of its own for one of the project's further databases."""
        view = Checkout(self.root)
        view._suffix = f".{_key(Path(name))}.cache"
        return view

    @staticmethod
    def _state_in(folder: Path) -> dict[str, Any]:
        for path in (folder / "state.json", folder / "state.copy"):
            state = _load(path)
            if isinstance(state.get("version"), int) and state["version"] > VERSION:
                raise SettingsError(
                    f"{path} was written by a newer testdb",
                    "Upgrade testdb, or set TESTDB_HOME to another folder.",
                )
            whole = all(isinstance(state.get(k, kind()), kind) for k, kind in _SHAPE.items())
            if whole and re.fullmatch(r"[0-9a-f]{16}", str(state.get("id"))):
                return state
        return {}

    def read(self) -> dict[str, Any]:
        return self._state_in(self.folder)

    @cached_property
    def id(self) -> str:
        if not self.read():
            self.update()
        return str(self.read()["id"])

    def update(self, **changes: Any) -> None:
        known = _load(self.folder / "state.json")
        is_so = known and changes.items() <= known.items() and known.get("root") == str(self.root)
        if is_so and known == _load(self.folder / "state.copy") == self.read():
            return  # without the lock, whose library is slow to import
        with self.lock():
            old = self.read() or {"version": VERSION, "id": os.urandom(8).hex()}
            new = {**old, "root": str(self.root), **changes}
            for path in (self.folder / "state.json", self.folder / "state.copy"):
                if _load(path) != new:
                    files.write(path, json.dumps(new, indent=2).encode())

    def server(self, kind: str) -> dict[str, Any]:
        """What was noted about this checkout's server of one kind."""
        record = self.read().get("servers", {}).get(kind)
        return record if isinstance(record, dict) else {}

    def note_server(self, kind: str, record: dict[str, Any] | None) -> None:
        if record is not None and self.read().get("servers", {}).get(kind) == record:
            return
        with self.lock():
            others = {k: v for k, v in self.read().get("servers", {}).items() if k != kind}
            self.update(servers=others if record is None else {**others, kind: record})

    def cached(self, name: str, key: object) -> Any:
        """What `cache` stored under an equal key, or None."""
        entry = _load(self.folder / f"{name}{self._suffix}")
        return entry.get("value") if entry.get("key") == _cache_key(key) else None

    def cache(self, name: str, key: object, value: object) -> None:
        with suppress(SettingsError):  # a cache that cannot be written only costs time
            self._create()
            entry = {"key": _cache_key(key), "value": value}
            files.write(self.folder / f"{name}{self._suffix}", json.dumps(entry).encode())

    def discard(self, *patterns: str) -> None:
        for pattern in patterns:
            for path in self.folder.glob(pattern):
                path.unlink(missing_ok=True)

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Keep other processes out of this checkout's state and server. Re-entrant."""
        from filelock import Timeout

        self._create()
        try:
            self._lock.acquire(2, 0.02)  # the timeout, and how often to try
        except Timeout:
            log.info("waiting for another testdb command, which is starting or stopping the server")
            self._lock.acquire()
        try:
            yield
        finally:
            self._lock.release()

    @cached_property
    def _lock(self) -> "BaseFileLock":
        from filelock import FileLock

        return FileLock(self.folder / "lock")

    def _create(self) -> None:
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise SettingsError(
                f"cannot keep testdb's state in {self.folder}",
                f"{error.strerror}.",
                "Set TESTDB_HOME to a folder that you can write to.",
            ) from None


def _cache_key(key: object) -> str:
    text = json.dumps([__version__, key], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()
