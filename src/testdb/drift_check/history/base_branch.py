"""`--base`: revisions that are already merged must stay as they are."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from testdb.drift_check.history.git import Git
from testdb.drift_check.report.findings import NOTE, Check, Finding
from testdb.drift_check.scratch import ScratchDatabases
from testdb.runner.protocol import History
from testdb.sources.base import Revision

_MERGED = "Databases have already run it. Put it back, and make the change in a new revision."


class BaseBranch:
    def __init__(self, scratch: ScratchDatabases, history: History, git: Git) -> None:
        self._scratch, self._history, self._git = scratch, history, git
        self._merged = self._revisions_at(git.commit)
        self._fork = git.fork()
        self._at_fork = self._revisions_at(self._fork) if self._fork else None
        today = {Path(path).resolve() for path in history.revisions.values()}
        self._now = scratch.history.steps_among(history, today, _read)
        self.new = [name for name in history.revisions if name not in self._merged]

    @property
    def deployed(self) -> str | None:
        """The latest commit of the base that has no revision which this branch lacks."""
        for commit, revisions in ((self._git.commit, self._merged), (self._fork, self._at_fork)):
            if revisions is not None and revisions.keys() <= self._history.revisions.keys():
                return commit
        return None

    def changes(self) -> Iterator[Finding]:
        for name, merged in self._merged.items():
            path = self._history.revisions.get(name)
            now, then = self._now.get(name), (self._at_fork or {}).get(name)
            if not path and not then:
                yield self._behind(name, merged)
            elif not path:
                yield self._finding(name, merged.path, "deleted")
            elif now and not (then and (now.parents, now.code) == (then.parents, then.code)):
                if now.parents != merged.parents:
                    yield self._finding(name, path, "re-parented", ", ".join(sorted(now.parents)))
                elif now.code != merged.code:
                    yield self._finding(name, path, "edited", now.code)

    def _finding(self, name: str, path: str, what: str, state: str = "") -> Finding:
        """`state` goes into the baseline, so that accepting one edit does not accept the next."""
        message = f"revision {name} is merged in {self._git.reference} and has been {what}"
        finding = self._scratch.finding(Check.BASE, name, path, message, _MERGED)
        return replace(finding, expected=f"{what} {state}".strip())

    def _behind(self, name: str, merged: Revision) -> Finding:
        """The base gained it after this branch began. That is drift if it would make two heads."""
        message = f"revision {name} is in {self._git.reference}, and this branch does not have it"
        message += " yet" if self._fork else " (the clone is too shallow to tell if it ever did)"
        advice = "Merge or rebase, and put the new revisions after it, or there will be two heads."
        finding = self._scratch.finding(Check.BASE, name, "", message, advice)
        ours = [self._now[new] for new in self.new if new in self._now]
        forks = any(revision.parents & merged.parents for revision in ours)
        return finding if forks else replace(finding, severity=NOTE, advice="")

    def _revisions_at(self, commit: str) -> dict[str, Revision]:
        listing = self._git.listing(commit)
        return self._scratch.history.steps_among(
            self._history, listing, lambda paths: self._git.read({p: listing[p] for p in paths})
        )


def _read(paths: Iterable[Path]) -> dict[Path, bytes]:
    return {path: path.read_bytes() for path in paths}
