"""What shaped a schema, as a manifest that any checkout can compare with its own files.

A manifest maps `kind:name` to a digest. Paths are relative to the project's root. A module is
of the kind `code`, and `ran` lists those of its functions that ran.
"""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from testdb.files import matches
from testdb.fingerprint import code, variables
from testdb.fingerprint.interpreter import Interpreter
from testdb.runner.protocol import EVERY_LIBRARY
from testdb.runner.tracing import digests

Manifest = dict[str, str]

_KINDS = (
    "setting",
    "server",
    "asked",
    "code",
    "file",
    "folder",
    "match",
    "exists",
    "variable",
    "variables",
    "library",
    "plugins",
)
_NOT_DIGESTS_OF_INPUTS = ("ran:", "used:", "note:")


@dataclass
class Inputs:
    """The present value of anything that a manifest can hold. Each is read once."""

    root: Path
    interpreter: Interpreter
    facts: Mapping[str, str]  # the settings and the server, which every manifest holds
    fixed: Mapping[str, str | None]  # the `env` table; None where testdb fills in an address
    sources: Path | None = None  # of earlier builds. Without them, a module counts by its bytes
    asked: Mapping[str, str] = field(default_factory=dict)  # facts that count if a build notes them
    _known: Manifest = field(default_factory=dict)

    def value(self, key: str) -> str:
        if key not in self._known:
            self._known[key] = self.facts.get(key) or self._read(*key.partition(":")[::2])
        return self._known[key]

    def _read(self, kind: str, name: str) -> str:
        path = os.path.join(self.root, name)
        if kind in ("file", "code"):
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
            return digests.of_variable(os.environ.get(name, self.fixed.get(name)))
        if kind == "variables":
            starting = (v for v in {*os.environ, *self.fixed} if v.upper().startswith(name))
            chosen = (v for v in starting if not digests.VOLATILE.fullmatch(v))
            values = {v: self.value(f"variable:{v}") for v in chosen}
            return digests.of_names(f"{v}={d}" for v, d in values.items() if d != digests.ABSENT)[
                :6
            ]
        if kind == "asked":
            return self.asked.get(name, digests.ABSENT)
        if kind == "plugins":
            return digests.of_names(self.interpreter.installed())
        return digests.ABSENT

    def match(self, manifest: Manifest) -> bool:
        if not self.facts.keys() <= manifest.keys():
            return False
        changed = self._changed(manifest)  # the cheap question comes first
        is_all_code = all(key.startswith("code:") for key in changed)
        return is_all_code and all(self._is_harmless(key, manifest) for key in changed)

    def differing(self, manifest: Manifest) -> list[str]:
        """The keys that no longer hold."""
        return [key for key in self._changed(manifest) if not self._is_harmless(key, manifest)]

    def _changed(self, manifest: Manifest) -> list[str]:
        """A variable that the build gave itself holds with its value from before, or from after."""
        keys = (key for key in manifest if not key.startswith(_NOT_DIGESTS_OF_INPUTS))
        return [k for k in keys if self.value(k) not in (manifest[k], manifest.get(f"note:{k}"))]

    def _is_harmless(self, key: str, manifest: Manifest) -> bool:
        kind, _, name = key.partition(":")
        if kind != "code" or not self.sources:
            return False
        ran = manifest.get(f"ran:{name}", "").split()
        return code.is_same(self.sources, manifest[key], self.root / name, ran)

    def changes(self, manifest: Manifest) -> list[str]:
        """Why `manifest` does not match. Edited modules are parsed only if nothing else says."""
        changed = [*self.facts.keys() - manifest.keys(), *self._changed(manifest)]
        certain = [key for key in changed if not key.startswith("code:")]
        return self.in_words(certain or self.differing(manifest), manifest)

    def in_words(self, keys: list[str], manifest: Manifest) -> list[str]:
        keys = sorted(keys, key=lambda key: (_KINDS.index(key.partition(":")[0]), key))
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
        if kind in ("code", "file", "exists"):
            if manifest.get(key) in (digests.ABSENT, "False"):
                return f"{name} is new"
            return f"{name} changed" if os.path.exists(self.root / name) else f"{name} is gone"
        if kind == "asked":
            return f"{name} changed"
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
        read = {entry[1] for entry in trace if entry[0] in ("code", "file", "folder")}
        manifest: Manifest = {}
        ran: defaultdict[str, set[str]] = defaultdict(set)
        for kind, name, *rest in trace:
            if kind == "ran":
                ran[name].add(rest[0])
            elif kind == "note":
                manifest[f"note:{name}"] = rest[0]
            elif kind in ("variables", "plugins", "asked"):
                manifest[f"{kind}:{name}"] = self.value(f"{kind}:{name}")
            elif kind == "folder":
                own = {os.path.basename(p) for p in written if os.path.dirname(p) == name}
                names = set(rest[0]) - own | own & set(digests.names_in(name))
                if name not in written or (rest[0] and os.path.isdir(name)):
                    manifest.setdefault(f"{kind}:{self.relative(name)}", digests.of_names(names))
            elif name not in written and (
                kind in ("code", "file") or (kind == "exists" and name not in read)
            ):
                manifest.setdefault(f"{kind}:{self.relative(name)}", str(rest[0]))
        manifest |= {f"ran:{self.relative(k)}": " ".join(sorted(v)) for k, v in ran.items()}
        for name in variables.variables_read(trace):
            key = f"variables:{name[:-1]}" if name.endswith("*") else f"variable:{name}"
            if not digests.VOLATILE.fullmatch(name):
                manifest[key] = self.value(key)
        modules = {entry[1] for entry in trace if entry[0] == "library"}
        for library in self.interpreter.providers(modules) - {"testdb_cli"}:
            manifest[f"library:{library}"] = self.value(f"library:{library}")
        given = {entry[1]: entry[2] for entry in trace if entry[0] == "given"}
        return manifest | self._once_given(given, manifest) if given else manifest

    def _once_given(self, given: dict[str, str], manifest: Manifest) -> Manifest:
        """Notes of what its variables came to, once the build had set those with these digests."""
        counted = [name for name in given if self.fixed.get(name, "") is not None]
        known = {f"variable:{name}": given[name] for name in counted}
        after = replace(self, fixed={**self.fixed, **dict.fromkeys(counted, "")}, _known=known)
        keys = [key for key in manifest if key.startswith(("variable:", "variables:"))]
        return {f"note:{k}": after.value(k) for k in keys if after.value(k) != manifest[k]}

    def libraries_among(self, manifest: Manifest, modules: set[str]) -> Manifest:
        """Of its libraries, those with these top-level modules and those that they require."""
        loaded = {key.partition(":")[2] for key in manifest if key.startswith("library:")}
        used = loaded if EVERY_LIBRARY in modules else self.interpreter.providers(modules)
        if used != loaded:
            used = self.interpreter.with_requirements(used, loaded)
        return {f"library:{name}": manifest[f"library:{name}"] for name in used}


def merged(earlier: Manifest, later: Manifest) -> Manifest:
    """All that either depended on."""
    both = [key for key in earlier.keys() & later.keys() if key.startswith("ran:")]
    ran = {key: " ".join(sorted({*earlier[key].split(), *later[key].split()})) for key in both}
    return earlier | later | ran


def fingerprint(project: str, manifest: Manifest) -> str:
    return digests.of_names(
        [project, "format 3", *(f"{key}={value}" for key, value in manifest.items())]
    )
