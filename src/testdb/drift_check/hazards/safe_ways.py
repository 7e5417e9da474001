"""The safe way to do what a hazardous statement does, as Alembic code or as SQL."""

import re
from collections.abc import Callable
from typing import NamedTuple

from testdb.drift_check.code import execute
from testdb.runner.protocol import Hazard

_NAME = r'(?:"[^"]+"|\w+)'
_TABLE = rf"(?:{_NAME}\.)?{_NAME}"
_ALTER = rf"ALTER TABLE (?:ONLY )?({_TABLE}) "
_ADD_RULE = rf"{_ALTER}ADD (?:CONSTRAINT ({_NAME}) )?"
_ALTER_COLUMN = rf"{_ALTER}ALTER (?:COLUMN )?({_NAME}) "
_COLUMN_RULES = " NOT NULL| DEFAULT | CHECK| UNIQUE| GENERATED| REFERENCES| PRIMARY KEY"
_WITHOUT_A_WAY = {
    "fails_on_rows": "Give the existing rows fitting values first. If they have them, accept it:",
    "blocks": "There is no way without the lock. Run it at a quiet time, and accept it:",
    "rewrites": "There is no way without the lock. Run it at a quiet time, and accept it:",
}
_LATER = "Deploy code that no longer uses it first. Then accept it, on the line above:"


class Step(NamedTuple):
    sql: str
    commits_alone: bool = False


Way = tuple[str, list[Step]]


def advise(hazard: Hazard, is_sql: bool) -> str:
    text = " ".join(hazard.statement.split()).rstrip(";")
    for kinds, pattern, way in _WAYS:
        if hazard.kind in kinds and (found := re.fullmatch(pattern, text, re.IGNORECASE)):
            words, steps = way(found)
            code = _as_sql(steps) if is_sql else _as_alembic(steps)
            return "\n".join([words, *(f"  {line}" for line in code)])
    comment = f"{'--' if is_sql else '#'} testdb: accept {hazard.kind} because ..."
    return f"{_WITHOUT_A_WAY.get(hazard.kind, _LATER)}\n  {comment}"


def _index(found: re.Match[str]) -> Way:
    return "Build it without the lock:", [Step(f"{found[1]} CONCURRENTLY {found[2]}", True)]


def _unique(found: re.Match[str]) -> Way:
    table, name, kind, columns, rest = found.groups()
    name = name or _named(table, columns, "key")
    return "Build its index without the lock, and then attach it:", [
        Step(f"CREATE UNIQUE INDEX CONCURRENTLY {name} ON {table} {columns}", True),
        Step(f"ALTER TABLE {table} ADD CONSTRAINT {name} {kind} USING INDEX {name}{rest}"),
    ]


def _validated(found: re.Match[str]) -> Way:
    table, name, kind, rule = found.groups()
    suffix = "check" if kind.upper() == "CHECK" else "fkey"
    name = name or _named(table, rule.split()[0], suffix)
    return "Add it unchecked, and check the rows in a transaction of their own:", [
        Step(f"ALTER TABLE {table} ADD CONSTRAINT {name} {kind} {rule} NOT VALID"),
        Step(f"ALTER TABLE {table} VALIDATE CONSTRAINT {name}", True),
    ]


def _not_null(found: re.Match[str]) -> Way:
    table, column = found.groups()
    name = _named(table, column, "is_set")
    return "Prove it with a check first, which SET NOT NULL then relies on:", [
        Step(f"ALTER TABLE {table} ADD CONSTRAINT {name} CHECK ({column} IS NOT NULL) NOT VALID"),
        Step(f"ALTER TABLE {table} VALIDATE CONSTRAINT {name}", True),
        Step(found[0]),
        Step(f"ALTER TABLE {table} DROP CONSTRAINT {name}"),
    ]


def _retyped(found: re.Match[str]) -> Way:
    table, column, kind, using = found.groups()
    new = _named("", column, "new")
    return "Fill a new column beside it, and move the code over in a later deploy:", [
        Step(f"ALTER TABLE {table} ADD COLUMN {new} {kind}"),
        Step(f"UPDATE {table} SET {new} = {using or column}", True),
    ]


def _added(found: re.Match[str]) -> Way:
    table, column, kind = found.groups()
    kind = {"serial": "integer", "bigserial": "bigint"}.get(kind.lower(), kind)
    words = "Add it with no rule or computed value. Fill it, and add those in a later deploy:"
    return words, [Step(f"ALTER TABLE {table} ADD COLUMN {column} {kind}")]


def _renamed(found: re.Match[str]) -> Way:
    schema = re.match(rf"(?:{_NAME}\.)?", found[1])
    assert schema
    return "Keep the old name as a view until the deployed code has moved:", [
        Step(found[0]),
        Step(f"CREATE VIEW {found[1]} AS SELECT * FROM {schema[0]}{found[2]}"),
    ]


def _outside_the_lock(found: re.Match[str]) -> Way:
    words = "Commit what holds the lock first. On a large table, work in batches:"
    return words, [Step(found[0], True)]


# The first that fits is taken.
_WAYS: list[tuple[tuple[str, ...], str, Callable[[re.Match[str]], Way]]] = [
    (("blocks",), r"(CREATE (?:UNIQUE )?INDEX|REINDEX (?:INDEX|TABLE)) (.*)", _index),
    (("blocks",), rf"{_ADD_RULE}(UNIQUE|PRIMARY KEY) ?(\([^)]*\))(.*)", _unique),
    (("blocks",), rf"{_ADD_RULE}(CHECK|FOREIGN KEY) ?(.*)", _validated),
    (("blocks",), rf"{_ALTER_COLUMN}SET NOT NULL", _not_null),
    (("blocks",), r"(?!ALTER TABLE (?!.* VALIDATE )).*", _outside_the_lock),
    (
        ("blocks", "rewrites", "loses_data"),
        rf"{_ALTER_COLUMN}(?:SET DATA )?TYPE (.+?)(?: USING (.*))?",
        _retyped,
    ),
    (
        ("blocks", "rewrites", "fails_on_rows", "breaks_running_code"),
        rf"{_ALTER}ADD (?:COLUMN )?(?!CONSTRAINT |UNIQUE|PRIMARY |EXCLUDE |COLUMN )"
        rf"({_NAME}) (.+?)(?:(?:{_COLUMN_RULES}).*)?",
        _added,
    ),
    (("breaks_running_code",), rf"{_ALTER}RENAME TO ({_NAME})", _renamed),
]


def _named(table: str, columns: str, suffix: str) -> str:
    words = re.findall(r"\w+", f"{table.rpartition('.')[2]} {columns}")
    return "_".join([*words, suffix]).lower()


def _as_sql(steps: list[Step]) -> list[str]:
    lines = []
    for step in steps:
        if step.commits_alone and "CONCURRENTLY" not in step.sql:
            lines += ["COMMIT;", f"{step.sql};", "COMMIT;"]
        else:
            lines.append(f"{step.sql};")
    return lines


def _as_alembic(steps: list[Step]) -> list[str]:
    lines = []
    for step in steps:
        call = _index_call(step.sql) or execute(step.sql)
        if step.commits_alone:
            lines += ["with op.get_context().autocommit_block():", f"    {call}"]
        else:
            lines.append(call)
    return lines


def _index_call(sql: str) -> str | None:
    plain = r"CREATE (UNIQUE )?INDEX CONCURRENTLY (\w+) ON (\w+) \((\w+(?:, ?\w+)*)\)"
    if not (found := re.fullmatch(plain, sql)):
        return None
    arguments = [repr(found[2]), repr(found[3]), repr(re.findall(r"\w+", found[4]))]
    if found[1]:
        arguments.append("unique=True")
    return f"op.create_index({', '.join(arguments)}, postgresql_concurrently=True)"
