"""The form of a schema change that holds no strong lock while it reads a table."""

from __future__ import annotations

import re
from typing import NamedTuple

from .code import Code
from .tokens import cut_name

ALTER = "ALTER TABLE [IF EXISTS] [ONLY] table={[schema .] unqualified}"
_ADD_RULE = f"{ALTER} ADD [CONSTRAINT name]"


class Statement(NamedTuple):
    sql: str
    commits_alone: bool = False


def without_long_lock(statement: Code) -> list[Statement] | None:
    """None if it has no such form, or is in that form already."""
    if found := statement.match(
        "command={CREATE [UNIQUE] INDEX|REINDEX {INDEX|TABLE}|REFRESH MATERIALIZED VIEW}"
        " !CONCURRENTLY rest... $"
    ):
        return [Statement(f"{found['command'].text} CONCURRENTLY {found['rest'].text}", True)]
    if found := statement.match(
        f"{_ADD_RULE} kind={{UNIQUE|PRIMARY KEY}} nulls={{[NULLS [NOT] DISTINCT]}}"
        " ( columns... ) include={[INCLUDE ( ... )] [WITH ( ... )]} rest... $"
    ):
        table, columns = found["table"].text, found["columns"].text
        name = found["name"].text or named(table, columns, "key")
        index = f"CREATE UNIQUE INDEX CONCURRENTLY {name} ON {table} ({columns})"
        attach = (
            f"ALTER TABLE {table} ADD CONSTRAINT {name} {found['kind'].text} USING INDEX {name}"
        )
        details = Code.of(found["include"].text).match("include... storage={[WITH ...]} $")
        assert details
        parts = (details["include"], found["nulls"], details["storage"])
        return [
            Statement(" ".join([index, *(part.text for part in parts if part)]), True),
            Statement(f"{attach} {found['rest'].text}".rstrip()),
        ]
    found = statement.match(f"{_ADD_RULE} kind={{CHECK|FOREIGN KEY}} rule... $")
    if found and not statement.search("NOT VALID $"):
        table, kind, rule = found["table"].text, found["kind"].text, found["rule"].text
        suffix = "check" if kind.upper() == "CHECK" else "fkey"
        name = found["name"].text or named(table, rule.split()[0], suffix)
        return _validated(table, name, f"{kind} {rule}")
    if found := statement.match(f"{ALTER} ALTER [COLUMN] column SET NOT NULL $"):
        table, column = found["table"].text, found["column"].text
        name = named(table, column, "is_set")
        return [
            *_validated(table, name, f"CHECK ({column} IS NOT NULL)"),
            Statement(statement.text),
            Statement(f"ALTER TABLE {table} DROP CONSTRAINT {name}"),
        ]
    return None


def _validated(table: str, name: str, rule: str) -> list[Statement]:
    return [
        Statement(f"ALTER TABLE {table} ADD CONSTRAINT {name} {rule} NOT VALID"),
        Statement(f"ALTER TABLE {table} VALIDATE CONSTRAINT {name}", True),
    ]


def named(table: str, columns: str, suffix: str) -> str:
    """A name for a constraint or column, in the style of those that PostgreSQL makes up."""
    words = "_".join(re.findall(r"\w+", f"{table.rpartition('.')[2]} {columns}")).lower()
    start = cut_name(words, spare=len(suffix) + 1)
    return f"{start}_{suffix}" if not start[:1].isdigit() else f'"{start}_{suffix}"'
