"""The safe way to do what a hazardous statement does."""

import re
from collections.abc import Callable

from testdb.runner.protocol import Hazard
from testdb.sources.base import MigrationHistory, Statement
from testdb.sql.code import Code, Match, statements

_ALTER = "ALTER TABLE [IF EXISTS] [ONLY] [schema .] table"
_ADD_RULE = f"{_ALTER} ADD [CONSTRAINT name]"
_ALTER_COLUMN = f"{_ALTER} ALTER [COLUMN] column"
_COLUMN_RULES = "NOT NULL | DEFAULT | CHECK | UNIQUE | GENERATED | REFERENCES | PRIMARY KEY"
_WITHOUT_A_WAY = {
    "fails_on_rows": "Give the existing rows fitting values first. If they have them, accept it:",
    "blocks": "There is no way without the lock. Run it at a quiet time, and accept it:",
    "rewrites": "There is no way without the lock. Run it at a quiet time, and accept it:",
}
_LATER = "Deploy code that no longer uses it first. Then accept it, on the line above:"


Parts = dict[str, str]  # of a statement, by their names in its synopsis
Way = tuple[str, list[Statement]]


def advise(hazard: Hazard, history: MigrationHistory) -> str:
    statement = next(statements(hazard.statement), Code([]))
    for kinds, synopsis, way in _WAYS:
        if hazard.kind in kinds and (found := statement.match(synopsis)):
            words, steps = way(_parts(found))
            code = history.as_code(steps)
            return "\n".join([words, *(f"  {line}" for line in code)])
    comment = f"{history.comment} testdb: accept {hazard.kind} because ..."
    return f"{_WITHOUT_A_WAY.get(hazard.kind, _LATER)}\n  {comment}"


def _parts(found: Match) -> Parts:
    parts = {name: code.text for name, code in found.items()}
    if parts.get("schema"):
        parts["schema"] += "."
        parts["table"] = parts["schema"] + parts["table"]
    return parts


def _index(found: Parts) -> Way:
    statement = f"{found['command']} CONCURRENTLY {found['rest']}"
    return "Build it without the lock:", [Statement(statement, True)]


def _unique(found: Parts) -> Way:
    table, columns, kind = found["table"], found["columns"], found["kind"]
    name = found["name"] or _named(table, columns, "key")
    attach = f"ALTER TABLE {table} ADD CONSTRAINT {name} {kind} USING INDEX {name} {found['rest']}"
    return "Build its index without the lock, and then attach it:", [
        Statement(f"CREATE UNIQUE INDEX CONCURRENTLY {name} ON {table} ({columns})", True),
        Statement(attach.rstrip()),
    ]


def _validated(found: Parts) -> Way:
    table, kind, rule = found["table"], found["kind"], found["rule"]
    suffix = "check" if kind.upper() == "CHECK" else "fkey"
    name = found["name"] or _named(table, rule.split()[0], suffix)
    return "Add it unchecked, and check the rows in a transaction of their own:", [
        Statement(f"ALTER TABLE {table} ADD CONSTRAINT {name} {kind} {rule} NOT VALID"),
        Statement(f"ALTER TABLE {table} VALIDATE CONSTRAINT {name}", True),
    ]


def _not_null(found: Parts) -> Way:
    table, column = found["table"], found["column"]
    name = _named(table, column, "is_set")
    return "Prove it with a check first, which SET NOT NULL then relies on:", [
        Statement(
            f"ALTER TABLE {table} ADD CONSTRAINT {name} CHECK ({column} IS NOT NULL) NOT VALID"
        ),
        Statement(f"ALTER TABLE {table} VALIDATE CONSTRAINT {name}", True),
        Statement(found["all"]),
        Statement(f"ALTER TABLE {table} DROP CONSTRAINT {name}"),
    ]


def _retyped(found: Parts) -> Way:
    table, column = found["table"], found["column"]
    new = _named("", column, "new")
    return "Fill a new column beside it, and move the code over in a later deploy:", [
        Statement(f"ALTER TABLE {table} ADD COLUMN {new} {found['type']}"),
        Statement(f"UPDATE {table} SET {new} = {found['using'] or column}", True),
    ]


def _added(found: Parts) -> Way:
    kind = {"serial": "integer", "bigserial": "bigint"}.get(found["type"].lower(), found["type"])
    words = "Add it with no rule or computed value. Fill it, and add those in a later deploy:"
    return words, [Statement(f"ALTER TABLE {found['table']} ADD COLUMN {found['column']} {kind}")]


def _renamed(found: Parts) -> Way:
    return "Keep the old name as a view until the deployed code has moved:", [
        Statement(found["all"]),
        Statement(f"CREATE VIEW {found['table']} AS SELECT * FROM {found['schema']}{found['new']}"),
    ]


def _outside_the_lock(found: Parts) -> Way:
    words = "Commit what holds the lock first. On a large table, work in batches:"
    return words, [Statement(found["all"], True)]


# The first that fits is taken.
_WAYS: list[tuple[tuple[str, ...], str, Callable[[Parts], Way]]] = [
    (("blocks",), "command={CREATE [UNIQUE] INDEX|REINDEX {INDEX|TABLE}} rest... $", _index),
    (("blocks",), f"{_ADD_RULE} kind={{UNIQUE|PRIMARY KEY}} ( columns... ) rest... $", _unique),
    (("blocks",), f"{_ADD_RULE} kind={{CHECK|FOREIGN KEY}} rule... $", _validated),
    (("blocks",), f"{_ALTER_COLUMN} SET NOT NULL $", _not_null),
    (("blocks",), "{!ALTER | ALTER !TABLE | ALTER TABLE ... VALIDATE} ... $", _outside_the_lock),
    (
        ("blocks", "rewrites", "loses_data"),
        f"{_ALTER_COLUMN} [SET DATA] TYPE type... [USING using...] $",
        _retyped,
    ),
    (
        ("blocks", "rewrites", "fails_on_rows", "breaks_running_code"),
        f"{_ALTER} ADD [COLUMN] !CONSTRAINT !UNIQUE !PRIMARY !CHECK !FOREIGN !EXCLUDE !COLUMN"
        f" column type... {{{_COLUMN_RULES}|$}}",
        _added,
    ),
    (("breaks_running_code",), f"{_ALTER} RENAME TO new $", _renamed),
]


def _named(table: str, columns: str, suffix: str) -> str:
    words = re.findall(r"\w+", f"{table.rpartition('.')[2]} {columns}")
    return "_".join([*words, suffix]).lower()
