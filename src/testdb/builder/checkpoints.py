"""What a checkpoint depends on, and the decisions of a build that makes or resumes one.

A checkpoint is the database after some steps of the history. Its manifest has the files that
those steps read, like a template's, and under `used:` the values that only the runner can check.
"""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from testdb.fingerprint.manifest import Inputs, Manifest, merged
from testdb.progress import log
from testdb.runner.protocol import INCOMPARABLE, OPAQUE, Evaluate, Reached, Starting

_USED = "used:"
# They shape only what follows the history, or count through what the steps are seen to read.
_NOT_OF_THE_HISTORY = {
    f"setting:{n}" for n in ("after", "env", "metadata", "imports", "switch_role")
}
_BEFORE_THE_NEWEST = (1, 3)  # these are the steps that people edit
_CAN_CHANGE = ("value:", "environ:", "django setting:", "listeners:")


@dataclass(frozen=True)
class Checkpoint:
    name: str
    manifest: Manifest

    def note(self, subject: str) -> list[str]:
        return list(json.loads(self.manifest.get(f"note:{subject}", "[]")))

    @property
    def steps(self) -> list[str]:
        return self.note("steps")

    @property
    def used(self) -> dict[str, str]:
        items = self.manifest.items()
        return {key.removeprefix(_USED): digest for key, digest in items if key.startswith(_USED)}

    @property
    def read(self) -> Manifest:
        """What a template that is built on it depends on too."""
        return {k: v for k, v in self.manifest.items() if not k.startswith((_USED, "note:"))}


class StartOver(Exception):
    """The build is to begin again, from `start` or from nothing."""

    def __init__(
        self, reason: str, start: Checkpoint | None = None, in_one_run: bool = False
    ) -> None:
        self.reason, self.start, self.in_one_run = reason, start, in_one_run


def facts(inputs: Inputs) -> Manifest:
    return {key: value for key, value in inputs.facts.items() if key not in _NOT_OF_THE_HISTORY}


@dataclass(frozen=True)
class Evidence:
    """What a build has read so far."""

    of_history: Manifest  # by testdb itself: SQL files, and `watch`
    of_project: Manifest  # by the project's processes, in a step or not
    development: list[str]
    libraries: Callable[[], list[str]]  # that the steps used, which `evaluate` finds more of
    evaluate: Callable[[Evaluate], dict[str, str]] | None  # unless no step runs in the runner


@dataclass
class Resumption:
    """Answers a history's two questions: where to stop, and what to keep at a stop."""

    inputs: Inputs
    candidates: list[Checkpoint]  # whose files are as they were, the furthest first
    start: Checkpoint | None  # the one that the database is a copy of
    edited: set[str]  # files that have changed since the latest checkpoint
    in_one_run: bool
    save: Callable[[Manifest], None]
    announce: Callable[[list[str]], None]  # is told the steps that will run
    has_begun: bool = False
    is_midway: bool = False  # env.py is ended early, and has to run again for the later steps
    was_split: bool = False
    obstacle: str = ""  # why no checkpoint could be kept
    _done: list[str] = field(default_factory=list)
    _keys: set[str] = field(default_factory=set)
    _read: Manifest = field(default_factory=dict)

    def starting(self, history: Starting, evidence: Evidence) -> list[str]:
        """Checks the checkpoint that the build is on. Returns the steps after which to stop."""
        self.has_begun, self._history, self.obstacle = True, history, history.obstacle
        if self.start:
            self._check(self.start, evidence)
            self._done, self._keys, self._read = (
                self.start.steps,
                {*self.start.used},
                self.start.read,
            )
        names = list(history.steps)
        pending = [name for name in names if name not in set(self._done)]
        self.announce(pending)
        stops = pending[-1:]
        if not self.in_one_run:
            stops += [pending[-1 - n] for n in _BEFORE_THE_NEWEST if n < len(pending)]
            is_edited = [self._file(name) in self.edited for name in pending]
            if any(is_edited[1:]) and not is_edited[0]:
                stops.append(pending[is_edited.index(True) - 1])
        self.is_midway = history.runs_again and len(set(stops)) > 1
        return stops

    def _check(self, start: Checkpoint, evidence: Evidence) -> None:
        if self.obstacle:
            raise StartOver(self.obstacle)
        reason = ""
        for candidate in self.candidates[self.candidates.index(start) :]:
            if changed := self._change_since(candidate, evidence):
                reason = reason or changed
            elif candidate == start:
                return
            else:
                raise StartOver(reason, candidate)
        raise StartOver(reason)

    def _change_since(self, checkpoint: Checkpoint, evidence: Evidence) -> str:
        names, done = list(self._history.steps), checkpoint.steps
        is_in_order = names[: len(done)] == done
        if not is_in_order and not (self._history.in_any_order and set(done) <= set(names)):
            return "the order of the migrations changed"
        used = checkpoint.used
        now = evidence.evaluate(Evaluate(list(used), now=False)) if evidence.evaluate else {}
        changed = [
            key for key, digest in used.items() if digest not in (now.get(key), INCOMPARABLE)
        ]
        return ", ".join(f"{_in_words(key)} changed" for key in changed[:3])

    def reached(self, report: Reached, evidence: Evidence) -> None:
        """After a stop, or after the last step."""
        left_behind = set(self.start.note("mutated")) if self.start else set()
        reaches_any = any(key.startswith("value:") for key in report.keys)  # by whatever name
        relied_on = [
            k for k in left_behind if k in report.keys or (reaches_any and k[:6] == "value:")
        ]
        if relied_on and report.steps:
            raise StartOver(f"an earlier migration changes {_in_words(min(relied_on))} as it runs")
        self._done = [*self._done, *report.steps]
        self._keys.update(report.keys)
        used, mutated = self._values(evidence)
        self.obstacle = report.obstacle or (
            "the migrations add listeners as they run" if "listeners:" in mutated else ""
        )
        self.is_midway &= len(self._done) < len(self._history.steps)
        self.was_split |= self.is_midway
        if self.obstacle and (self.was_split or self.start):
            raise StartOver(self.obstacle, in_one_run=True)
        self._read = merged(self._read, self._files(report, evidence, used))
        if report.is_committed and not self.obstacle:
            notes = {"steps": self._done, "mutated": sorted(left_behind | mutated)}
            notes |= {"recreated": report.recreated, "development": evidence.development}
            manifest = {f"note:{subject}": json.dumps(each) for subject, each in notes.items()}
            self.save(self._read | manifest | {_USED + key: value for key, value in used.items()})

    def _values(self, evidence: Evidence) -> tuple[dict[str, str], set[str]]:
        """As they were before the first step, and the keys of those that the steps have changed."""
        if not evidence.evaluate:  # a `before` hook may have run, with nothing to sum it up
            return {OPAQUE: INCOMPARABLE}, set()
        used = evidence.evaluate(Evaluate(sorted(self._keys), now=False))
        if unknown := [_in_words(key) for key, digest in used.items() if digest == INCOMPARABLE]:
            log.debug(
                "the checkpoint depends on all that was read, through: %s", ", ".join(unknown)
            )
        watched = [key for key in used if key.startswith((*_CAN_CHANGE, "import:"))]
        now = evidence.evaluate(Evaluate(watched, now=True))
        return used, {key for key in watched if now[key] != used[key]}

    def _files(self, report: Reached, evidence: Evidence, used: dict[str, str]) -> Manifest:
        files = {name: self._file(name) for name in self._history.steps}
        if INCOMPARABLE in used.values():  # so all that the project has read counts
            later = {files[name] for name in files.keys() - set(self._done)}
            folders = {os.path.dirname(file) for file in files.values()}

            def counts(kind: str, name: str) -> bool:
                return name not in later and not (kind == "folder" and name in folders)
        else:
            own = {files[name] for name in report.steps}
            read = {(kind, self.inputs.relative(path)) for kind, path in report.files}
            paths = {path for _, path in read}

            def counts(kind: str, name: str) -> bool:
                is_read = (kind, name) in read or (kind == "file" and name in paths)
                return is_read or name in own

        traced = {k: v for k, v in evidence.of_project.items() if counts(*k.split(":", 1))}
        traced |= self.inputs.libraries_among(evidence.of_project, set(evidence.libraries()))
        return facts(self.inputs) | traced | evidence.of_history

    def _file(self, step: str) -> str:
        return self.inputs.relative(self._history.steps[step])


def _in_words(key: str) -> str:
    kind, _, name = key.partition(":")
    if kind in ("value", "module"):
        home, *links = json.loads(name)
        return str(home).removeprefix("./") + "".join(map(_link, links))
    if kind == "function":
        return "the function {2} in {0}".format(*name.rpartition("::"))
    words = {
        "opaque": "a subprocess, or code that is chosen at run time",
        "environ": f"the variable {name}",
        "mentioned": "a variable that a migration names",
        "django setting": f"the setting {name}",
        "models": f"a model of {name}" if name else "a model",
        "listeners": "a listener, signal receiver or patch",
        "statements": "what the project sends to the database before its migrations",
        "options": "a setting of the migrations, such as the naming convention,",
    }
    return words.get(kind, name)


def _link(link: Any) -> str:
    return f".{link}" if isinstance(link, str) else repr(link)
