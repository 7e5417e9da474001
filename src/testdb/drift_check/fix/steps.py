"""The steps that turn one schema's objects into another's. With the sides swapped, they undo it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from testdb.drift_check.fix import alterations, calls, making, objects
from testdb.drift_check.fix.calls import alter, quoted
from testdb.drift_check.fix.conversions import Conversion, Types
from testdb.drift_check.fix.objects import DEPENDENTS, RULES, labels_of, members, mentions
from testdb.drift_check.fix.phases import Phase, Steps
from testdb.drift_check.fix.safe_forms import SafeForms
from testdb.drift_check.schema.items import Item, Schema
from testdb.sources.alembic.code import execute


@dataclass(frozen=True)
class Change:
    old: Schema
    new: Schema
    conversions: Mapping[Types, Conversion]
    safe_forms: SafeForms = field(default_factory=SafeForms)

    def steps(self, before: Item | None, after: Item | None, attribute: str) -> Steps:
        """Nothing, if there is no way to write it."""
        if before and after:
            yield from self._alter(before, after, attribute)
        elif after:
            yield from self._create(after)
        elif before:
            yield from making.drop(before, self.old)

    def _alter(self, old: Item, new: Item, attribute: str) -> Steps:
        kind, value = new.kind, new.attributes.get(attribute)
        if attribute == "comment":
            yield Phase.DEPENDENTS, making.comment(new)
        elif attribute == "name":
            yield Phase.RULES, _rename(old, new)
        elif kind == "column" and attribute in ("type", "collation"):
            conversion = self.conversions.get((old.attributes["type"], new.attributes["type"]))
            for code in alterations.change_type(old, new, conversion.cast if conversion else ""):
                yield Phase.COLUMNS, code
            yield from self._around_views(old)
        elif kind == "column" and attribute == "nullability" and value == "NOT NULL":
            yield from self.safe_forms.require(new)
        elif kind == "column":
            # A column cannot have a default and an identity at once, so either one goes first.
            is_removal = attribute in ("default", "identity") and not value
            for code in alterations.of_column(old, new, attribute):
                yield Phase.DROP_RULES if is_removal else Phase.COLUMNS, code
            if attribute == "generated":
                yield from self._around_views(old)
        elif kind == "table":
            for action in alterations.of_table(old, new, attribute):
                yield Phase.COLUMNS, alter(new, action)
        elif kind == "enum":
            yield from self._alter_enum(old, new)
        elif kind == "sequence":
            option = calls.sequence_options(f"{attribute} {value}") if value else "NO CYCLE"
            yield Phase.TYPES, execute(f"ALTER SEQUENCE {objects.reference(new)} {option}")
        elif kind == "domain":
            for action in alterations.of_domain(old, new, attribute):
                yield Phase.TYPES, execute(f"ALTER DOMAIN {objects.reference(new)} {action}")
        elif kind == "function":
            if attribute in ("result", "arguments"):
                for _, code in making.drop(old, self.old):
                    yield Phase.DROP_RULES, code
            yield from making.create(new, self.new)
        elif kind in (*RULES, *DEPENDENTS, "view"):
            if kind == "view":
                yield from self._around_views(old)
            yield from self._replace(old, new)

    def _replace(self, old: Item, new: Item) -> Steps:
        yield from making.drop(old, self.old)
        yield from self._create(new)

    def _create(self, item: Item) -> Steps:
        return self.safe_forms.create(item) or making.create(item, self.new)

    def _newer(self, item: Item) -> Item:
        return next((each for each in self.new.items if each.key == item.key), item)

    def _around_views(self, item: Item) -> Steps:
        """PostgreSQL will not change what a view reads. `phases.in_order` sorts these steps."""
        views = (v for v in self.old.items if v.kind == "view" and v.name != item.table)
        for view in views:
            if mentions(view.definition, item.table) and mentions(view.definition, item.name):
                yield from self._around_views(view)
                yield from self._replace(view, self._newer(view))

    def _alter_enum(self, old: Item, new: Item) -> Steps:
        have, want = labels_of(old), labels_of(new)
        name = objects.reference(new)
        if have and [label for label in want if label in have] == have:
            yield Phase.TYPES, _add_labels(name, have, want)
            return
        aside = quoted(f"{new.name}_old")
        yield Phase.TYPES, execute(f"ALTER TYPE {name} RENAME TO {aside}")
        yield Phase.TYPES, execute(new.definition)
        for column in self.old.items:
            if column.kind == "column" and column.attributes["type"].removesuffix("[]") == name:
                yield Phase.TYPES, _convert(column, self._newer(column))
                yield from self._around_views(column)
                for rule in members(self.old, column, RULES):
                    if f"::{name}" in rule.definition:
                        yield from self._replace(rule, self._newer(rule))
        yield Phase.TYPES, execute(f"DROP TYPE {quoted(new.schema)}.{aside}")


def _rename(old: Item, new: Item) -> str:
    if new.kind == "index":
        return execute(f"ALTER INDEX {objects.reference(old)} RENAME TO {quoted(new.name)}")
    return alter(old, f"RENAME CONSTRAINT {quoted(old.name)} TO {quoted(new.name)}")


def _add_labels(enum: str, have: list[str], want: list[str]) -> str:
    lines = ["with op.get_context().autocommit_block():"]
    for index, label in enumerate(want):
        if label not in have:
            where = f"AFTER {want[index - 1]}" if index else f"BEFORE {have[0]}"
            lines.append("        " + execute(f"ALTER TYPE {enum} ADD VALUE {label} {where}"))
    return "\n".join(lines)


def _convert(column: Item, newer: Item) -> str:
    """To the enum that has taken its type's name."""
    kind, name = column.attributes["type"], quoted(column.name)
    through = "text[]" if kind.endswith("[]") else "text"
    actions = [f"TYPE {kind} USING {name}::{through}::{kind}"]
    if "default" in column.attributes:
        default = newer.attributes.get("default", "NULL")
        actions = ["DROP DEFAULT", *actions, f"SET DEFAULT {default}"]
    return alter(column, ", ".join(f"ALTER {name} {action}" for action in actions))
