"""What shaped a schema, as a manifest that any checkout can compare with its own files.

A manifest maps `kind:name` to a digest. Paths are relative to the project's root.
"""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from testdb.files import matches
from testdb.fingerprint import variables
from testdb.fingerprint.interpreter import Interpreter
from testdb.runner.tracing import digests

Manifest = dict[str, str]

# They differ between shells and runs, and say nothing of the schema.
_VOLATILE = re.compile(
    r"_|(OLD)?PWD|SHLVL|PATH|HOME|TERM|COLUMNS|LINES|VIRTUAL_ENV|(_?TESTDB|PYTEST)_.*|PYTHON.*"
    r"|(TEST_)?DATABASE_URL|PG[A-Z]+|RANDOM|SECONDS|LINENO|BASH_\w+"
)
_KINDS = (
    "setting",
    "server",
    "file",
    "folder",
    "match",
    "exists",
    "variable",
    "variables",
    "library",
    "plugins",
)


@dataclass
class Inputs:
    """The present value of anything that a manifest can hold. Each is read once."""

    root: Path
    interpreter: Interpreter
    facts: Mapping[str, str]  # the settings and the server, which every manifest holds
    fixed: Mapping[str, str | None]  # the `env` table; None where testdb fills in an address
    _known: Manifest = field(default_factory=dict)

    def value(self, key: str) -> str:
        if key not in self._known:
            self._known[key] = self.facts.get(key) or self._read(*key.partition(":")[::2])
        return self._known[key]

    def _read(self, kind: str, name: str) -> str:
        path = os.path.join(self.root, name)
        if kind == "file":
            return digests.of_file(path)
        if kind == "folder":
            return digests.of_names(digests.names_in(path))
        if kind == "exists":
            return str(os.path.exists(path))
        if kind == "match":
            return digests.of_names(self.relative(p) for p in matches(self.root, name))
        if kind == "library":
            return self.interpreter.version_of(name)
        if kind == "variable" and self.fixed.get(name, "") is not None:
            value = os.environ.get(name, self.fixed.get(name))
            # Short, since others on the server can read it and it may stand for a secret.
            return digests.ABSENT if value is None else digests.of_text(value)[:6]
        if kind == "variables":
            starting = (v for v in {*os.environ, *self.fixed} if v.upper().startswith(name))
            chosen = (v for v in starting if not _VOLATILE.fullmatch(v))
            values = {v: self.value(f"variable:{v}") for v in chosen}
            return digests.of_names(f"{v}={d}" for v, d in values.items() if d != digests.ABSENT)[
                :6
            ]
        if kind == "plugins":
            return digests.of_names(self.interpreter.installed())
        return digests.ABSENT

    def match(self, manifest: Manifest) -> bool:
        return self.facts.keys() <= manifest.keys() and all(
            self.value(key) == digest for key, digest in manifest.items()
        )

    def changes(self, manifest: Manifest) -> list[str]:
        """Each difference from `manifest`, in words."""
        keys = [k for k in {**self.facts, **manifest} if self.value(k) != manifest.get(k)]
        keys.sort(key=lambda key: (_KINDS.index(key.partition(":")[0]), key))
        return list(dict.fromkeys(self._describe(key, manifest) for key in keys))

    def _describe(self, key: str, manifest: Manifest) -> str:
        kind, _, name = key.partition(":")
        if kind in ("folder", "match"):
            listed = [self.root / name / n for n in digests.names_in(self.root / name)]
            paths = map(self.relative, listed if kind == "folder" else matches(self.root, name))
            known = {k.partition(":")[2] for k in manifest}
            new = [p for p in paths if p not in known and os.path.isfile(self.root / p)]
            new.sort(key=lambda path: (self.root / path).stat().st_mtime)
            return f"{new[-1]} is new" if new else f"the files in {name} changed"
        if kind in ("file", "exists"):
            if manifest.get(key) in (digests.ABSENT, "False"):
                return f"{name} is new"
            return f"{name} changed" if os.path.exists(self.root / name) else f"{name} is gone"
        if kind == "variables":
            return f"a variable that starts with {name} changed"
        if kind == "plugins":
            return "the project looks for plugins, and the installed libraries changed"
        if kind == "library":
            return f"{name} went from {manifest[key]} to {self.value(key)}"
        return f"the {kind}'s {name} changed" if kind == "server" else f"the {kind} {name} changed"

    def relative(self, path: str | Path) -> str:
        try:
            return Path(os.path.relpath(path, self.root)).as_posix()
        except ValueError:  # on another drive
            return str(path)

    def of_patterns(self, patterns: Iterable[str]) -> Manifest:
        """The files that the patterns match, and that no others do."""
        keys = []
        for pattern in patterns:
            keys.append(f"match:{pattern}")
            keys += [f"file:{self.relative(path)}" for path in matches(self.root, pattern)]
        return self.of_keys(keys)

    def of_keys(self, keys: Iterable[str]) -> Manifest:
        return {key: self.value(key) for key in keys}

    def of_trace(self, trace: list[list[Any]]) -> Manifest:
        """What the runner saw a build read, without what the build itself wrote."""
        written = {entry[1] for entry in trace if entry[0] == "wrote"}
        read = {entry[1] for entry in trace if entry[0] in ("file", "folder")}
        manifest: Manifest = {}
        for kind, name, *rest in trace:
            if kind in ("variables", "plugins"):
                manifest[f"{kind}:{name}"] = self.value(f"{kind}:{name}")
            elif kind == "folder":
                own = {os.path.basename(p) for p in written if os.path.dirname(p) == name}
                names = set(rest[0]) - own | own & set(digests.names_in(name))
                if name not in written or (rest[0] and os.path.isdir(name)):
                    manifest.setdefault(f"{kind}:{self.relative(name)}", digests.of_names(names))
            elif name not in written and (
                kind == "file" or (kind == "exists" and name not in read)
            ):
                manifest.setdefault(f"{kind}:{self.relative(name)}", str(rest[0]))
        for name in variables.variables_read(trace):
            key = f"variables:{name[:-1]}" if name.endswith("*") else f"variable:{name}"
            if not _VOLATILE.fullmatch(name):
                manifest[key] = self.value(key)
        modules = {entry[1] for entry in trace if entry[0] == "library"}
        for library in self.interpreter.providers(modules) - {"testdb_cli"}:
            manifest[f"library:{library}"] = self.value(f"library:{library}")
        return manifest


def fingerprint(project: str, manifest: Manifest) -> str:
    return digests.of_names(
        [project, "format 2", *(f"{key}={value}" for key, value in manifest.items())]
    )
