"""Made-up values for a column, as expressions of `g`, the row's number."""

import re
from dataclasses import dataclass

from testdb.sql.code import Code
from testdb.sql.tokens import NUMBER, STRING

_MOMENT = "timestamp '2024-01-15 10:20:30'"
_BY_TYPE = {
    "uuid": "md5(g::text)",
    "json|jsonb": "'{}'",
    "boolean": "g % 2 = 0",
    "bytea": "md5(g::text)",
    "date|time.*": f"{_MOMENT} + interval '0.456 s' + g * interval '1 day 1 minute'",
    "interval.*": "g * interval '1 hour'",
    r"numeric\((\d+),\1\)": "g * 0.1357",
    r"numeric.*|real|double precision": "g + 0.13579",
    "inet|cidr": "'192.0.2.' || g",
    "macaddr8?": "'08:00:2b:01:02:0' || g",
    "tsvector|xml": "'word' || g",
    "point": "point(g, g)",
    "bit.*": "g::bit(3)",
    ".*multirange": "'{}'",
    ".*range": "'empty'",
}
_BITS = {"smallint": 15, "integer": 31, "bigint": 63}
_UNLIMITED = 20_000  # characters, for a type that sets no length


@dataclass
class Column:
    number: int
    name: str
    quoted: str
    type: str
    base: str  # the type, or what it is a domain over
    category: str  # pg_type.typcategory
    required: bool
    is_serial: bool  # or an identity
    default: str | None
    given: str | None = None  # what to try before anything is made up

    def made_up(self) -> str:
        value = next((v for name, v in _BY_TYPE.items() if re.fullmatch(name, self.base)), None)
        if self.category == "E":
            labels = f"enum_range(NULL::{self.base})"
            value = f"({labels})[1 + (g - 1) % cardinality({labels})]"
        if self.category == "A":
            return "'{}'"
        return value or {"N": "g", "S": "g::text"}.get(self.category) or self.default or "NULL"

    def is_held_to(self, check: str, of_domain: bool) -> bool:
        if of_domain:
            return self.type != self.base
        return self.name in Code.of(check).names

    def alternatives(self, check: str, backwards: bool) -> list[str]:
        """Other values to try, when the usual ones break this check."""
        literals = [token.text for token in Code.of(check).tokens if token.kind in (NUMBER, STRING)]
        if self.category == "N":  # some are printed in quotes
            literals = re.findall(r"\d+(?:\.\d+)?", " ".join(literals))
        else:
            literals = [literal for literal in literals if literal.endswith("'")]
        texts = [
            "'a' || g || '@example.com'",
            "repeat('a', 8) || g",
            "repeat('A', 2)",
            "repeat('A', 3)",
        ]
        more = {"N": ["g + 1000", "-g", "0"], "S": texts, "B": ["true", "false"]}
        more["D"] = [f"timestamp '{y}-01-15 12:00' + g * interval '1 day'" for y in (2134, 1990)]
        others = [*literals[:4], *more.get(self.category, [])]
        found = [self.made_up(), *(others[::-1] if backwards else others), self.default]
        return list(dict.fromkeys(filter(None, [*found, None if self.required else "NULL"])))

    def filling_its_type(self, tail: str) -> str | None:
        """Values that use the type's last place, for the digit `tail`. Pairs differ only there."""
        head, sizes = "((g + 1) / 2)", [int(digits) for digits in re.findall(r"\d+", self.base)]
        if self.category == "A":
            return f"'{{' || {head} || ',' || {tail} || '}}'"
        if self.category == "S":
            length = sizes[0] if sizes else _UNLIMITED
            return f"{head} || repeat('x', {length - 2}) || {tail}" if length > 1 else None
        if self.base in _BITS:
            return f"{2 ** _BITS[self.base] - 100} + {head} * 10 + {tail}"
        places = {"numeric": 20, "double precision": 12, "real": 5}.get(self.base)
        if self.base.startswith("numeric(") and sizes[0] > sizes[1] > 0:
            places = sizes[1]
        if places:
            return f"{head} + {tail} * 1e-{places}"
        if self.base.startswith(("time", "interval")):
            start = "interval '0'" if self.base.startswith("interval") else _MOMENT
            unit = 10 ** -(sizes[0] if sizes else 6)
            return f"{start} + {head} * interval '25 hours' + {tail} * interval '{unit:f} s'"
        if self.base in ("json", "jsonb"):
            return f"json_build_object('head', {head}, 'tail', {tail})"
        return None


# Ways to vary the usual expression. That of a foreign key is a subquery, which `full` must keep.


def shifted(column: Column, usual: str) -> str:
    return f"(SELECT ({usual})::{column.type} FROM (SELECT g + 1 AS g) other)"


def repeated(column: Column, usual: str) -> str:
    return f"(SELECT ({usual})::{column.type} FROM (SELECT 1 AS g) other)"


def with_a_null(column: Column, usual: str) -> str:
    return f"CASE WHEN g > 1 THEN ({usual})::{column.type} END"


def null(column: Column, usual: str) -> str:
    return "NULL"


def full(column: Column, usual: str) -> str:
    return (not usual.startswith("(SELECT") and column.filling_its_type("(1 + g % 2)")) or usual


def full_with_other_starts(column: Column, usual: str) -> str:
    return shifted(column, full(column, usual))


def full_with_other_ends(column: Column, usual: str) -> str:
    return (not usual.startswith("(SELECT") and column.filling_its_type("(3 + g % 2)")) or usual
