"""What a migration may change, as its own transaction sees it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from .session import Session

_COLUMNS = """
    SELECT c.oid::text, nspname::text, relname::text, relkind::text,
           coalesce(pg_partition_root(c.oid)::oid, c.oid)::text,
           EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgtype & 7 = 7),
           attname::text, attnum::int, format_type(atttypid, atttypmod), attnotnull,
           coalesce(pg_get_expr(adbin, adrelid), typdefault), attidentity <> '', attgenerated <> '',
           array(SELECT enumlabel::text FROM pg_enum WHERE enumtypid IN (t.oid, typelem))
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped
    JOIN pg_type t ON t.oid = atttypid
    LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
    WHERE c.oid >= 16384 AND relkind IN ('r', 'p', 'v', 'm') AND relpersistence <> 't'
"""
_RULES = """
    SELECT conrelid::text, conname::text, CASE contype WHEN 'c' THEN 'check' WHEN 'f' THEN 'key'
           ELSE 'exclusion' END, coalesce(conkey::int[], '{}'), convalidated,
           coalesce(pg_get_expr(conbin, conrelid), confrelid::text)
    FROM pg_constraint WHERE conrelid >= 16384 AND contype IN ('c', 'f', 'x') AND conislocal
    UNION ALL
    SELECT indrelid::text, relname::text, 'unique', array(
               SELECT n::int FROM unnest((indkey::int2[])[:indnkeyatts - 1]) n WHERE n > 0
               UNION SELECT refobjsubid FROM pg_depend WHERE indexprs IS NOT NULL
               AND refobjsubid > 0 AND classid = c.tableoid AND objid = indexrelid ORDER BY 1),
           indisvalid, coalesce(pg_get_expr(indpred, indrelid), '')
    FROM pg_index JOIN pg_class c ON c.oid = indexrelid
    WHERE indrelid >= 16384 AND indisunique AND NOT relispartition AND relnamespace <> 99
"""
# A function with defaults has a row for each list of arguments that it can be called with.
_NAMES = """
    SELECT 'function', pronamespace::regnamespace::text, proname::text, array_to_string(
               (proargtypes::oid[]::regtype[])[:given - 1], ', ')
    FROM pg_proc p, generate_series(pronargs::int - pronargdefaults, pronargs) given
    WHERE oid >= 16384 AND prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype)
      AND pronamespace <> pg_my_temp_schema() AND NOT EXISTS (
          SELECT FROM pg_depend
          WHERE classid = p.tableoid AND objid = p.oid AND deptype IN ('e', 'i'))
    UNION ALL
    SELECT 'sequence', relnamespace::regnamespace::text, relname::text, CASE WHEN EXISTS (
        SELECT FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype <> 'n'
    ) THEN 'owned' ELSE '' END FROM pg_class c WHERE relkind = 'S' AND relpersistence <> 't'
"""


class Column(NamedTuple):
    name: str
    number: int
    type: str
    not_null: bool
    default: str | None
    is_identity: bool
    is_generated: bool
    labels: list[str]


class Rule(NamedTuple):
    name: str
    kind: str  # check, key, exclusion or unique
    columns: list[int]
    is_valid: bool
    condition: str  # of a check or a partial index; of a key, the table that it refers to


class Name(NamedTuple):
    """A function or a sequence, which the deployed code may use."""

    kind: str
    schema: str
    name: str
    detail: str


@dataclass
class Relation:
    oid: str
    schema: str
    name: str
    kind: str
    root: str  # the table that it is a partition of, or else itself
    has_insert_trigger: bool
    columns: dict[int, Column] = field(default_factory=dict)
    rules: list[Rule] = field(default_factory=list)

    def fills_in(self, column: Column) -> bool:
        return self.has_insert_trigger or column.is_identity or column.default is not None


class Catalog:
    def __init__(self, session: Session) -> None:
        self.relations: dict[str, Relation] = {}
        for row in session.query(_COLUMNS):
            column = Column(*row[6:])
            self.relations.setdefault(row[0], Relation(*row[:6])).columns[column.number] = column
        for oid, *facts in session.query(_RULES):
            if oid in self.relations:
                self.relations[oid].rules.append(Rule(*facts))
        self.by_name = {(each.schema, each.name): each for each in self.relations.values()}
        self.names = {Name(*row) for row in session.query(_NAMES)}
