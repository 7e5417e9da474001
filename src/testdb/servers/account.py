"""Who runs the local server. PostgreSQL refuses to be root, so root borrows an account."""

import hashlib
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from testdb.errors import ServerError
from testdb.servers.binaries import Binaries
from testdb.state import own_folder


@dataclass(frozen=True)
class Account:
    uid: int
    gid: int

    @classmethod
    def choose(cls) -> "Account":
        import pwd

        if os.geteuid() != 0:
            return cls(os.geteuid(), os.getegid())
        for name in ("postgres", "daemon", "nobody"):
            with suppress(KeyError):
                entry = pwd.getpwnam(name)
                return cls(entry.pw_uid, entry.pw_gid)
        raise ServerError(
            "PostgreSQL does not run as root, and there is no other account to run it",
            "Create one: useradd --system postgres",
        )

    @property
    def borrowed(self) -> bool:
        return self.uid != os.geteuid()

    @property
    def switch(self) -> dict[str, Any]:
        """Arguments for `subprocess` that run a program as this account."""
        return {"user": self.uid, "group": self.gid, "extra_groups": []} if self.borrowed else {}

    def give(self, path: Path) -> None:
        if self.borrowed:
            os.chown(path, self.uid, self.gid, follow_symlinks=False)

    def runnable(self, binaries: Binaries) -> Path:
        """The folder with the programs, or a copy if this account may not enter theirs."""
        if not self.borrowed or self._can_run(binaries.folder / "postgres"):
            return binaries.folder
        program = (binaries.folder / "postgres").stat()
        identity = f"{binaries.folder} {program.st_size} {program.st_mtime_ns}"
        shelf = own_folder(Path("/var/tmp")) or own_folder(Path("/tmp"))
        if not shelf:
            raise ServerError(
                f"the account that runs PostgreSQL may not enter {binaries.folder}",
                "Make /var/tmp writable, so that testdb can put a copy there.",
            )
        copy = shelf / f"binaries-{hashlib.sha256(os.fsencode(identity)).hexdigest()[:12]}"
        if not copy.exists():
            with tempfile.TemporaryDirectory(dir=shelf) as partial:
                _mirror(binaries, Path(partial, "copy"))
                with suppress(OSError):  # another process was quicker
                    Path(partial, "copy").rename(copy)
        return copy / binaries.folder.relative_to(_top(binaries))

    def _can_run(self, program: Path) -> bool:
        try:
            answer = subprocess.run([program, "-V"], capture_output=True, cwd="/", **self.switch)
        except PermissionError:
            return False
        return answer.returncode == 0


def _parts(binaries: Binaries) -> list[Path]:
    """All that the server needs. It finds them by their paths relative to itself."""
    prefix = binaries.folder.parent
    parts = [binaries.folder / "postgres", binaries.folder / "initdb"]
    patterns = ("lib*/*.so*", "lib*/p*sql*", "share/icu", "share/proj")
    parts += [path for pattern in patterns for path in prefix.glob(pattern)]
    if prefix.name.startswith("pginstall"):  # a wheel's bundled libraries lie beside its package
        parts += prefix.parent.parent.glob(f"{prefix.parent.name}.libs")
    return [*parts, binaries.share] if binaries.share else parts


def _top(binaries: Binaries) -> Path:
    """The copy keeps three levels above `bin`: PostgreSQL compares them with where it was built."""
    common = Path(os.path.commonpath(_parts(binaries)))
    return min([common, *binaries.folder.parents[:4]], key=lambda path: len(path.parts))


def _mirror(binaries: Binaries, target: Path) -> None:
    top = _top(binaries)
    for part in _parts(binaries):
        copy = target / part.relative_to(top)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if part.is_dir():
            shutil.copytree(part, copy, dirs_exist_ok=True, ignore_dangling_symlinks=True)
        elif part.exists():
            shutil.copyfile(part, copy)
    for path in (target, *target.rglob("*")):
        path.chmod(0o755)
