"""Asks PostgreSQL how to change a column's type, and what becomes of the values."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field

import psycopg

from testdb.drift_check.fix import samples
from testdb.drift_check.fix.calls import string
from testdb.drift_check.fix.objects import TYPES
from testdb.drift_check.schema.items import Schema
from testdb.servers.connecting import Connection

Types = tuple[str, str]  # from, and to

_DOMAIN = """
    SELECT format_type(typbasetype, typtypmod) FROM pg_type
    WHERE oid = to_regtype(%s) AND typtype = 'd'
"""
_LABELS = "SELECT enumlabel::text FROM pg_enum WHERE enumtypid = to_regtype(%s)"
# A cast to one of these cuts a longer value in silence. Storing it in the column refuses it.
_HAS_LENGTH = re.compile(r"(character|bit)(?: varying)?\(\d+\)((?:\[\])*)")


@dataclass
class Conversion:
    cast: str  # what follows the column in USING; empty if PostgreSQL needs no USING
    back: str  # the casts that give a converted value its old type again
    values: list[str] = field(default_factory=list)  # of the old type, which the new one accepts
    loss: str = ""  # what is wrong with it, as the end of a sentence


def study(connection: Connection, pairs: Collection[Types], new: Schema) -> dict[Types, Conversion]:
    """Each pair in both directions. The database has the old types, and `new` has the others."""
    with connection.transaction(force_rollback=True):
        connection.execute(f"SET LOCAL timezone = '{samples.ZONE}'".encode())
        for kind in ("schema", "extension", *TYPES):
            for item in (item for item in new.items if item.kind == kind):
                with suppress(psycopg.DatabaseError), connection.transaction():  # if it is there
                    connection.execute(item.definition.encode())
        both_ways = {*pairs, *(pair[::-1] for pair in pairs)}
        casts = {pair: _cast(connection, *pair) for pair in both_ways}
        found = {(a, b): Conversion(casts[a, b], f"{casts[b, a]}::{a}") for a, b in both_ways}
        for pair in pairs:
            _try_values(connection, *pair, found[pair])
    return found


def describe_loss(before: str | None, after: str | None) -> str:
    return f"loses data: {_short(before)} comes back as {_short(after)}"


def _short(value: str | None) -> str:
    return string(value if value is None or len(value) <= 40 else f"{value[:37]}...")


def _cast(connection: Connection, old: str, new: str) -> str:
    """The least that PostgreSQL accepts. Any type can be reached through text."""
    limited = _HAS_LENGTH.fullmatch(_without_domains(connection, new))
    whole = f"{limited[1]} varying{limited[2]}" if limited else new
    for cast in ("", f"::{whole}", f"::{new}"):
        with suppress(psycopg.DatabaseError), connection.transaction(force_rollback=True):
            connection.execute(f"CREATE TEMP TABLE probe (value {old})".encode())
            connection.execute(_alter(new, cast))
            return cast
    return f"::text::{whole}"


def _alter(new: str, cast: str) -> bytes:
    return f"ALTER TABLE pg_temp.probe ALTER value TYPE {new} USING value{cast}".encode()


def _without_domains(connection: Connection, name: str) -> str:
    if name.endswith("[]"):
        return f"{_without_domains(connection, name[:-2])}[]"
    base = connection.execute(_DOMAIN, [name]).fetchone()
    return _without_domains(connection, base[0]) if base else name


def _samples(connection: Connection, name: str) -> list[str]:
    """Expressions of that type."""
    if name.endswith("[]"):
        return [f"ARRAY[{value}]" for value in _samples(connection, name[:-2])]
    labels = [label for (label,) in connection.execute(_LABELS, [name])]
    return [f"{string(text)}::{name}" for text in labels or samples.of_type(name)]


def _try_values(connection: Connection, old: str, new: str, conversion: Conversion) -> None:
    """A value survives if it can be had back. A domain stands for all that its base type holds."""
    base = _without_domains(connection, old)
    back = f"{_cast(connection, new, base)}::{base}"
    changed, refused = [], []
    for value in _samples(connection, base):
        before = None
        try:
            with connection.transaction(force_rollback=True):
                connection.execute(f"CREATE TEMP TABLE probe AS SELECT {value} AS value".encode())
                before = _read(connection, "")
                connection.execute(_alter(new, conversion.cast))
                after = _read(connection, back)
        except psycopg.DatabaseError:
            if before is not None:  # or else the old type does not hold it either
                refused.append(f"can lose data or fail: {_short(before)} does not convert")
            continue
        conversion.values.append(value)
        if after != before:
            changed.append(describe_loss(before, after))
    untried = "" if conversion.values else "may lose data: there were no values to try it on"
    conversion.loss = [*changed, *refused, untried][0]


def _read(connection: Connection, cast: str) -> str | None:
    query = f"SELECT value{cast}::text FROM pg_temp.probe"
    text: str | None = connection.execute(query.encode()).fetchall()[0][0]
    return text
