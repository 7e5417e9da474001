"""Compares two schemas, and decides what is drift and what is only a note."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from testdb.drift_check.report.findings import DRIFT, NOTE, Check, Finding, Severity
from testdb.drift_check.schema import allowances, equivalence
from testdb.drift_check.schema.items import Item, Schema
from testdb.runner.protocol import ModelFacts
from testdb.sql.code import Code

_DECLARED_BY_MODELS = ("table", "column", "constraint", "index")
_PAIRED_BY_MEANING = ("constraint", "index")
_RARELY_IN_MODELS = (
    *("row security", "forced row security", "replica identity", "index use", "access method"),
    *("storage", "toast storage", "column storage", "compression"),
    *("statistics target", "column options", "cost", "rows"),
)
_GENERATED_NAME = re.compile(r".*_(pkey|key|fkey|check|excl|idx)\d*")
# A difference in one of these is not reported beside a difference in what it follows from.
_FOLLOWS_FROM = {
    "sequence": {"default", "identity", "type"},
    "generation": {"generated"},
    "check names": {"checks"},
}
_LARGEST = {"smallint": 2**15 - 1, "integer": 2**31 - 1}


class Subject(NamedTuple):
    """The object that a finding is about, on each side that has it."""

    expected: Item | None
    actual: Item | None


@dataclass(frozen=True)
class Comparison:
    """With `models`, `expected` is what they built. Without, both sides are whole schemas."""

    check: Check
    models: ModelFacts | None = None
    subjects: dict[Finding, Subject] = field(default_factory=dict)
    sides: list[Schema] = field(default_factory=list)  # as they were compared

    def run(self, expected: Schema, actual: Schema) -> list[Finding]:
        if self.models:
            expected = allowances.with_serial_keys(expected, actual, self.models)
            expected = allowances.with_merged_keys(expected, actual, self.models)
        free = {i.key for side in (expected, actual) for i in side.items if not i.owner}
        ours, theirs = (_fold_sequences(side.items, free) for side in (expected, actual))
        self.sides[:] = [replace(expected, items=ours), replace(actual, items=theirs)]
        relations = [
            {(i.schema, i.table): i.kind for i in side if _is_relation(i)}
            for side in (ours, theirs)
        ]
        shared = {key for key, _ in relations[0].items() & relations[1].items()}
        groups: dict[tuple[str, ...], tuple[list[Item], list[Item]]] = {}
        for side, items in enumerate((ours, theirs)):
            for item in items:
                # A table that one side lacks is one finding, not one for each of its columns.
                if not item.table or _is_relation(item) or (item.schema, item.table) in shared:
                    group = item.key[: 3 if item.kind in _PAIRED_BY_MEANING else 4]
                    groups.setdefault(group, ([], []))[side].append(item)
        # A sequence that is on both sides may be folded into its column on only one.
        both = {i.key for i in expected.items} & {i.key for i in actual.items}
        keys = [k for k in sorted(groups) if all(groups[k]) or k[2] != "sequence" or k not in both]
        found = [finding for key in keys for finding in self._compare(*groups[key])]
        return allowances.judge(found, expected, self.models) if self.models else found

    def _compare(self, expected: list[Item], actual: list[Item]) -> Iterator[Finding]:
        """Pair the items up, by the strictest test first. Those left over are missing or extra."""
        expected = sorted(expected, key=lambda item: not self._name_counts(item, item))
        tests: list[Callable[[Item, Item], bool]] = [
            lambda a, b: self._same_name(a, b) and a.agrees(b, "definition"),
            lambda a, b: a.agrees(b, "definition"),
            self._same_name,
            lambda a, b: _keyed_on(a) == _keyed_on(b) != "" and not self._name_counts(a, b),
        ]
        for test in tests:
            for item in list(expected):
                if partner := next((other for other in actual if test(item, other)), None):
                    expected.remove(item)
                    actual.remove(partner)
                    yield from self._differences(item, partner)
        for item in expected:
            severity = NOTE if not self.models and _comes_with_use(item) else DRIFT
            finding = self._finding(item, severity, "is missing from the migrations")
            yield self._about(replace(finding, expected=item.definition), item, None)
        for item in actual:
            severity = self._severity_of_extra(item)
            finding = self._finding(item, severity, "is only in the migrations")
            yield self._about(replace(finding, actual=item.definition), None, item)

    def _about(self, finding: Finding, expected: Item | None, actual: Item | None) -> Finding:
        self.subjects[finding] = Subject(expected, actual)
        return finding

    def _differences(self, expected: Item, actual: Item) -> Iterator[Finding]:
        def differs(name: str, ours: str | None, theirs: str | None, severity: Severity) -> Finding:
            finding = self._finding(expected, severity, f"differs in its {name}")
            finding = replace(finding, attribute=name, expected=ours, actual=theirs)
            return self._about(finding, expected, actual)

        if not self._same_name(expected, actual) and self._name_counts(expected, actual):
            yield differs("name", expected.name, actual.name, DRIFT)
        if expected.kind in _PAIRED_BY_MEANING and expected.agrees(actual, "definition"):
            tuned, built = (
                equivalence.split_storage(i.meanings.get("definition", ""))[1]
                for i in (expected, actual)
            )
            if tuned != built:
                yield differs("storage", tuned, built, NOTE if self.models and not tuned else DRIFT)
        names = sorted({*expected.attributes, *actual.attributes})
        different = [name for name in names if not expected.agrees(actual, name)]
        for name in different:
            ours, theirs = expected.attributes.get(name), actual.attributes.get(name)
            if _FOLLOWS_FROM.get(name, set()) & set(different):
                continue
            if name == "check names" and not self._names_of_checks_count(ours, theirs):
                continue
            rare = name in _RARELY_IN_MODELS
            if self.models and name in ("default", "generated", "identity"):
                rare = [expected.table, expected.name] in self.models.fetched
            rare |= name == "comment" and expected.kind not in ("table", "column")
            yield differs(
                name, ours, theirs, NOTE if self.models and rare and ours is None else DRIFT
            )

    def _same_name(self, expected: Item, actual: Item) -> bool:
        cut = self.models.shortened.get(expected.name) if self.models else None
        return actual.name in (expected.name, cut)

    def _name_counts(self, expected: Item, actual: Item) -> bool:
        if self.models:
            return expected.name in self.models.names
        return not all(_GENERATED_NAME.fullmatch(item.name) for item in (expected, actual))

    def _names_of_checks_count(self, expected: str | None, actual: str | None) -> bool:
        """Those of a domain."""
        ours, theirs = (set((names or "").split(", ")) for names in (expected, actual))
        if self.models:
            return bool((ours - theirs) & set(self.models.names))
        return not all(map(_GENERATED_NAME.fullmatch, ours ^ theirs))

    def _severity_of_extra(self, item: Item) -> Severity:
        if not self.models:
            return NOTE if self.check == Check.ROUNDTRIP and item.kind == "extension" else DRIFT
        usual = item.kind in _DECLARED_BY_MODELS and "partition" not in item.attributes
        return DRIFT if usual and item.schema in self.models.schemas else NOTE

    def _finding(self, item: Item, severity: Severity, what: str) -> Finding:
        noun = "partition" if "partition" in item.attributes else item.kind
        message = f"{noun} {item.name} {what}"
        return Finding(self.check, severity, item.kind, item.name, message, item.schema, item.table)


def _is_relation(item: Item) -> bool:
    return item.kind in ("table", "view")


def _comes_with_use(item: Item) -> bool:
    """What a live database gains without any migration."""
    return item.kind == "extension" or "partition" in item.attributes


def _keyed_on(item: Item) -> str:
    """What a constraint is about, as in `FOREIGN KEY (customer_id)`."""
    found = Code.of(item.definition).match("PRIMARY KEY | {FOREIGN KEY|UNIQUE} ... )")
    return found["all"].text if found else ""


def _fold_sequences(items: list[Item], free: set[tuple[str, str, str, str]]) -> list[Item]:
    """A serial or identity column's sequence has a generated name, so it becomes an attribute.

    Not if it stands `free` on either side, where it is an object of its own.
    """
    owned = {i.owning_column: i for i in items if i.owner and i.key not in free}
    result, folded = [], set()
    for item in items:
        sequence = owned.get(item.key)
        serial = sequence and item.attributes.get("default") == sequence.owner[2]
        if sequence and (serial or "identity" in item.attributes):
            options = {k: v for k, v in sequence.attributes.items() if k != "comment"}
            reachable = min(int(options["maximum"]), _LARGEST.get(item.attributes["type"], 2**63))
            options["maximum"] = str(reachable)
            changes = {"sequence": ", ".join(f"{k} {v}" for k, v in sorted(options.items()))}
            changes |= {"default": "serial"} if serial else {}
            meanings = {k: v for k, v in item.meanings.items() if k != "default"}
            item = replace(item, attributes=item.attributes | changes, meanings=meanings)
            folded.add(sequence.key)
        result.append(item)
    return [item for item in result if item.key not in folded]
