"""Reads other commits, without touching the working tree or the repository's state."""

import io
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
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

    def files(self, commit: str, folders: Sequence[str], suffix: str) -> dict[Path, bytes]:
        names = [os.path.relpath(folder, self._root) for folder in folders]
        listing = self._run("ls-tree", "-r", "-z", commit, "--", *names).split(b"\0")
        entries = [
            line.split(b"\t", 1)
            for line in listing
            if b" blob " in line[:12] and line.endswith(suffix.encode())
        ]
        request = b"".join(facts.split()[2] + b"\n" for facts, _ in entries)
        contents = io.BytesIO(self._run("cat-file", "--batch", request=request))
        found = {}
        for _, path in entries:
            size = int(contents.readline().split()[2])
            content = contents.read(size + 1)[:-1]  # a line feed follows each
            found[Path(os.path.normpath(self._root / os.fsdecode(path)))] = content
        return found

    @contextmanager
    def checked_out(self, commit: str) -> Iterator[Path]:
        """The project's folder as it was, with what git ignores, such as .env, as it is now."""
        top = Path(os.fsdecode(self._run("rev-parse", "--show-toplevel").strip())).resolve()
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
