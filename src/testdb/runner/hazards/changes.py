"""What the difference between two catalogs means for stored values, and for the deployed code."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ...sql.tokens import quote_name
from .catalog import Catalog, Relation, Rule
from .session import Session


class Effect(NamedTuple):
    """On a relation as the base has it. `protocol.Hazard` lists the kinds."""

    kind: str
    relation: Relation
    what: str
    columns: tuple[int, ...] = ()
    condition: str = ""


def of_rows(old: Relation, before: Relation, now: Relation | None, moved: bool) -> Iterator[Effect]:
    """What one statement did to a table: `old` in the base, `before` the statement, and `now`.

    `moved` says that the statement rewrote it.
    """
    if not now:
        yield Effect("loses_data", old, "drops the table")
        return
    for number, column in before.columns.items():
        if number not in old.columns or column.is_generated or old.root != old.oid:
            continue
        new, name = now.columns.get(number), old.columns[number].name
        if not new:
            yield Effect("loses_data", old, f"drops the column {name}", (number,))
            continue
        if moved and new.type != column.type:
            yield Effect("converts", old, f"converts {name} to {new.type}", (number,))
        elif new.type != column.type and "with time zone" in new.type + column.type:
            yield Effect("time_zone", old, f"changes the time zone of {name}")
        if new.not_null and not column.not_null:
            yield Effect("requires", old, f"requires a value in {name}", (number,))
    known = [rule[1:] for rule in (*old.rules, *before.rules)]
    for rule in now.rules:
        if rule.is_valid and rule[1:] not in known:
            yield from _of_rule(old, now, rule)


def _of_rule(old: Relation, now: Relation, rule: Rule) -> Iterator[Effect]:
    numbers = tuple(number for number in rule.columns if number in old.columns)
    names = ", ".join(old.columns[number].name for number in numbers)
    if not numbers or (rule.kind != "check" and len(numbers) < len(rule.columns)):
        return
    if rule.kind == "unique":
        yield Effect("unique", old, f"requires {names} to be unique", numbers, rule.condition)
    elif rule.condition.replace('"', "") == f"({now.columns[numbers[0]].name} IS NOT NULL)":
        yield Effect("requires", old, f"requires a value in {names}", numbers)
    else:
        yield Effect("checks", old, f"holds the rows to {rule.name}", numbers)


class Breakage:
    """What code that was written for the base would trip over."""

    def __init__(self, base: Catalog) -> None:
        self._base = base
        self._refusals: dict[str, bool] = {}

    def find(self, now: Catalog, session: Session) -> Iterator[Effect]:
        for key, old in self._base.by_name.items():
            if old.root != old.oid:
                continue
            if key in now.by_name:
                yield from self._of_columns(old, now.by_name[key])
                yield from self._of_checks(old, now.by_name[key], session)
            else:
                noun = "table" if old.kind in "rp" else "view"
                yield Effect("breaks_running_code", old, f"takes away the name of the {noun}")
        sequences = {name[:3] for name in now.names if name.kind == "sequence"}
        for gone in sorted(self._base.names - now.names):
            if gone.detail != "owned" and gone[:3] not in sequences:
                call = f"({gone.detail})" if gone.kind == "function" else ""
                subject = Relation("", gone.schema.strip('"'), gone.name, gone.kind, "", False)
                what = f"takes away the {gone.kind} {gone.name}{call}"
                yield Effect("breaks_running_code", subject, what)

    def _of_columns(self, old: Relation, now: Relation) -> Iterator[Effect]:
        today = {column.name: column for column in now.columns.values()}
        for was in old.columns.values():
            new = today.get(was.name)
            if not new:
                what = f"takes away the column {was.name}"
                yield Effect("breaks_running_code", old, what, (was.number,))
            elif new.labels and (gone := set(was.labels) - set(new.labels)):
                what = f"takes the label {min(gone)!r} away from {was.name}"
                yield Effect("breaks_running_code", old, what)
        named = [c.name for c in old.columns.values() if not (c.not_null and old.fills_in(c))]
        for new in today.values():
            if new.not_null and not now.fills_in(new) and new.name not in named:
                what = f"makes inserts fail that leave out {new.name}"
                yield Effect("breaks_running_code", old, what)

    def _of_checks(self, old: Relation, now: Relation, session: Session) -> Iterator[Effect]:
        """A check holds for new rows even if it is NOT VALID, and they lack the new columns."""
        known = {column.name for column in old.columns.values()}
        for rule in now.rules if not now.has_insert_trigger else []:
            used = [now.columns[number] for number in rule.columns if number in now.columns]
            new = [c for c in used if c.name not in known and c.number not in old.columns]
            if rule.kind != "check" or not new or any(c.is_generated or c.is_identity for c in new):
                continue
            if rule.is_valid and all(c.default for c in new):
                continue  # the rows that were there got the same default, and passed
            values = [
                f"({c.default or 'NULL'})::{c.type} AS " * (c in new) + quote_name(c.name)
                for c in used
            ]
            table = f"FROM {quote_name(now.schema)}.{quote_name(now.name)}" * (used != new)
            rows = f"(SELECT {', '.join(values)} {table}) AS rows"
            query = f"SELECT bool_and(({rule.condition}) IS FALSE) FROM {rows}"
            if query not in self._refusals and (answer := session.attempt(query)):
                self._refusals[query] = bool(answer[0][0])
            if self._refusals.get(query):
                what = f"makes inserts fail that leave out {new[0].name}"
                yield Effect("breaks_running_code", old, what)
