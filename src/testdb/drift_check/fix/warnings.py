"""Words for the steps of a revision that lose data or a rule."""

from testdb.drift_check.fix.conversions import Conversion, Types
from testdb.drift_check.fix.objects import labels_of
from testdb.drift_check.report.findings import Finding
from testdb.drift_check.schema.compare import Subject
from testdb.drift_check.schema.items import Item
from testdb.progress import printable

_HOLDS_DATA = ("table", "column")


def label_of(finding: Finding) -> str:
    return printable(f"{finding.kind} {finding.path}")


def retyped_columns(wanted: dict[Finding, Subject]) -> dict[str, tuple[Item, Types]]:
    """The columns that get another type, by their labels."""
    found = {}
    for finding, (new, old) in wanted.items():
        if old and new and old.kind == "column" and finding.attribute in ("type", "collation"):
            types = old.attributes["type"], new.attributes["type"]
            if types[0] != types[1]:
                found[label_of(finding)] = old, types
    return found


def changing(label: str, types: Types, loss: str) -> str:
    return printable(f"changing {label} from {types[0]} to {types[1]} {loss}.")


def if_renamed(added: list[str]) -> str:
    """What to append to the warning for a drop, where these names are added beside it."""
    return f" If it was renamed to {' or '.join(added)}, rename it instead." if added else ""


def warnings_for(wanted: dict[Finding, Subject], known: dict[Types, Conversion]) -> dict[str, str]:
    found = {
        label: changing(label, types, known[types].loss)
        for label, (_, types) in retyped_columns(wanted).items()
        if known[types].loss
    }
    for finding, (new, old) in wanted.items():
        label = label_of(finding)
        if old and not new and old.kind in _HOLDS_DATA:
            beside = (n for n, o in wanted.values() if n and not o and n.kind == old.kind)
            added = [n.name for n in beside if n.kind == "table" or n.table == old.table]
            found[label] = f"dropping {label} loses its data.{if_renamed(added)}"
        elif old and not new and (old.kind == "constraint" or old.definition.startswith("UNIQUE")):
            found[label] = f"without {label}, its rule is no longer enforced."
        elif new and finding.attribute == "generated" and "generated" in new.attributes:
            found[label] = f"computing {label} anew loses its data."
        elif old and finding.kind == "enum" and new:
            gone = ", ".join(sorted(set(labels_of(old)) - set(labels_of(new))))
            if gone:
                found[label] = f"{label} loses {gone}, so rows with that must change first."
    return {label: printable(text) for label, text in found.items()}
