"""`--base`: revisions that are already merged must stay as they are, and the rest must deploy."""

import ast
import io
import os
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from testdb import progress
from testdb.drift_check.findings import NOTE, Check, Finding
from testdb.drift_check.scratch import ScratchDatabases
from testdb.errors import SettingsError
from testdb.runner.protocol import Apply, History, Upgrade
from testdb.sources.failures import BuildError

_MERGED = "Databases have already run it. Put it back, and make the change in a new revision."


@dataclass(frozen=True)
class Revision:
    path: str
    parents: frozenset[str]
    code: str  # without comments, docstrings and layout


def _parse(path: str, source: bytes) -> dict[str, Revision]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return {}
    values = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.FunctionDef) and ast.get_docstring(node) is not None:
            node.body.pop(0)
    for node in list(tree.body):
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            name = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)
            if name in ("revision", "down_revision"):
                tree.body.remove(node)
                with suppress(ValueError):
                    values[name] = ast.literal_eval(node.value)
    if not isinstance(values.get("revision"), str):
        return {}
    down = values.get("down_revision") or ()
    parents = frozenset([down] if isinstance(down, str) else down)
    return {values["revision"]: Revision(path, parents, ast.dump(tree))}


class BaseBranch:
    def __init__(self, scratch: ScratchDatabases, history: History, reference: str) -> None:
        self._scratch, self._history, self._reference = scratch, history, reference
        commit = self._git("rev-parse", "--verify", "--end-of-options", f"{reference}^{{commit}}")
        self._merged = self._revisions_at(commit.decode().strip())
        self._at_fork = self._merged
        with suppress(SettingsError):  # a shallow clone may not reach back that far
            fork = self._git("merge-base", commit.decode().strip(), "HEAD")
            self._at_fork = self._revisions_at(fork.decode().strip())
        self.new = [name for name in history.revisions if name not in self._merged]

    def changes(self) -> Iterator[Finding]:
        for name, merged in self._merged.items():
            path = self._history.revisions.get(name)
            now = _parse(path, Path(path).read_bytes()).get(name) if path else None
            if not path and name not in self._at_fork:
                yield self._behind(name, merged)
            elif not path:
                yield self._finding(name, merged.path, "deleted")
            elif now and (now.parents, now.code) != _essence(self._at_fork.get(name)):
                if now.parents != merged.parents:
                    yield self._finding(name, path, "re-parented")
                elif now.code != merged.code:
                    yield self._finding(name, path, "edited")

    def deploy(self) -> list[Finding]:
        """Commit the base's head first: PostgreSQL is stricter about what already exists."""
        old = [name for name in self._history.revisions if name not in self.new]
        if not old or not self.new:
            return []

        def work() -> list[Finding]:
            build.prepare()
            try:
                self._scratch.migrate(build, Apply(old, up=True))
                self._scratch.migrate(build, Upgrade("heads"))
            except BuildError as error:
                what = f"fails when it is deployed on top of {self._reference}"
                return [self._scratch.blame(error, Check.BASE, what, "Correct the revision.")]
            return []

        with (
            progress.step(f"deploying onto {self._reference}", f"deployed onto {self._reference}"),
            self._scratch.build() as build,
            self._scratch.database(build, work) as (_, findings),
        ):
            return findings

    def _finding(self, name: str, path: str, what: str) -> Finding:
        message = f"revision {name} is merged in {self._reference} and has been {what}"
        return self._scratch.about(Check.BASE, name, path, message, _MERGED)

    def _behind(self, name: str, merged: Revision) -> Finding:
        """It came after this branch began, which is only trouble if the branch has its own."""
        message = f"revision {name} is in {self._reference}, and this branch does not have it yet"
        advice = "Merge or rebase, and put the new revisions after it, or there will be two heads."
        finding = self._scratch.about(Check.BASE, name, "", message, advice)
        paths = (self._history.revisions[new] for new in self.new)
        ours = [r for path in paths for r in _parse(path, Path(path).read_bytes()).values()]
        forks = any(revision.parents & merged.parents for revision in ours)
        return finding if forks else replace(finding, severity=NOTE, advice="")

    def _revisions_at(self, commit: str) -> dict[str, Revision]:
        root = self._scratch.plan.root
        folders = [os.path.relpath(folder, root) for folder in self._history.folders]
        listing = self._git("ls-tree", "-r", "-z", commit, "--", *folders).split(b"\0")
        entries = [line.split(b"\t", 1) for line in listing if line.endswith(b".py")]
        request = b"".join(facts.split()[2] + b"\n" for facts, _ in entries)
        contents = io.BytesIO(self._git("cat-file", "--batch", request=request))
        revisions: dict[str, Revision] = {}
        for _, path in entries:
            size = int(contents.readline().split()[2])
            revisions |= _parse(str(root / os.fsdecode(path)), contents.read(size + 1))
        return revisions

    def _git(self, *arguments: str, request: bytes = b"") -> bytes:
        try:
            answer = subprocess.run(
                ["git", *arguments], cwd=self._scratch.plan.root, input=request, capture_output=True
            )
        except OSError:
            raise SettingsError("--base needs git", "Install it, or put it on PATH.") from None
        if answer.returncode:
            raise SettingsError(
                f'git cannot read "{self._reference}"',
                answer.stderr.decode(errors="replace").strip(),
                "Check the name, and fetch it first: CI often clones one branch only.",
            )
        return answer.stdout


def _essence(revision: Revision | None) -> tuple[frozenset[str], str] | None:
    return (revision.parents, revision.code) if revision else None
