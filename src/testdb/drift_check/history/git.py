"""Reads other commits, without touching the working tree or the repository's state."""

import io
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from testdb.errors import SettingsError

_LARGEST_IGNORED = 2**20


class Git:
    def __init__(self, root: Path, reference: str) -> None:
        self._root, self.reference = root, reference
        found = self._run("rev-parse", "--verify", "--end-of-options", f"{reference}^{{commit}}")
        self.commit = found.decode().strip()

    def fork(self) -> str | None:
        """Where this branch left the other. A shallow clone may not reach back that far."""
        try:
            return self._run("merge-base", self.commit, "HEAD").decode().strip()
        except SettingsError:
            return None

    def listing(self, commit: str) -> dict[Path, bytes]:
        """Each file of the repository at that commit, with its object's name."""
        top = self._top()
        lines = self._run("ls-tree", "-r", "-z", "--full-tree", commit).split(b"\0")
        entries = [(line.split()[1:3], line.partition(b"\t")[2]) for line in lines if line]
        return {top / os.fsdecode(path): name for (kind, name), path in entries if kind == b"blob"}

    def read(self, files: dict[Path, bytes]) -> dict[Path, bytes]:
        """The contents of some of a listing's files."""
        request = b"".join(name + b"\n" for name in files.values())
        answer = io.BytesIO(self._run("cat-file", "--batch", request=request))
        contents = {}
        for path in files:
            header = answer.readline().split()
            if header[-1] == b"missing":
                raise SettingsError(f'git lacks {path.name} of "{self.reference}"', "Fetch it.")
            contents[path] = answer.read(int(header[-1]) + 1)[:-1]  # a line feed follows each
        return contents

    @contextmanager
    def checked_out(self, commit: str) -> Iterator[Path]:
        """The project's folder as it was, with what git ignores, such as .env, as it is now."""
        top = self._top()
        with tempfile.TemporaryDirectory(prefix="testdb-base-") as name:
            folder = Path(name).resolve()
            tree, index = folder / top.name, {"GIT_INDEX_FILE": str(folder / ".index")}
            here = ["-C", str(top), "-c", "core.sparseCheckout=false"]
            here += ["-c", "core.splitIndex=false"]
            self._run(*here, "read-tree", commit, variables=index)
            self._run(*here, "checkout-index", "--all", f"--prefix={tree}/", variables=index)
            (tree / ".git").mkdir(parents=True)  # so that nothing is looked for above it
            ignored = self._run(*here, "ls-files", "-zoi", "--exclude-standard", "--directory")
            for each in filter(None, map(os.fsdecode, ignored.split(b"\0"))):
                _carry_over(top / each, tree / each)
            yield tree / self._root.relative_to(top)

    def _top(self) -> Path:
        return Path(os.fsdecode(self._run("rev-parse", "--show-toplevel").strip())).resolve()

    def _run(
        self, *arguments: str, request: bytes = b"", variables: dict[str, str] | None = None
    ) -> bytes:
        environment = {**os.environ, "GIT_LFS_SKIP_SMUDGE": "1", **(variables or {})}
        try:
            answer = subprocess.run(
                ["git", *arguments],
                cwd=self._root,
                input=request,
                env=environment,
                capture_output=True,
            )
        except OSError:
            raise SettingsError("--base needs git", "Install it, or put it on PATH.") from None
        if answer.returncode:
            raise SettingsError(
                f'git cannot read "{self.reference}"',
                answer.stderr.decode(errors="replace").strip(),
                "Check the name, and fetch it first: CI often clones one branch only.",
            )
        return answer.stdout


def _carry_over(source: Path, target: Path) -> None:
    """Copies, so that the old code cannot change them. Of a folder, only that it is there."""
    if not target.parent.is_dir() or target.exists() or source.name == "__pycache__":
        return
    if source.is_dir():
        target.mkdir()
    elif source.is_file() and source.stat().st_size <= _LARGEST_IGNORED:
        shutil.copy(source, target)
