"""The safe way to do what a hazardous statement does."""

from collections.abc import Callable

from testdb.runner.protocol import Hazard
from testdb.sources.base import MigrationHistory
from testdb.sql import online
from testdb.sql.code import Code, Match, statements
from testdb.sql.online import ALTER, Statement

_COLUMN_RULES = "NOT NULL | DEFAULT | CHECK | UNIQUE | GENERATED | REFERENCES | PRIMARY KEY"
_ONLINE = {
    "CREATE | REINDEX": "Build it without the lock:",
    "REFRESH": "Give the view a unique index, and refresh it without stopping its readers:",
    f"{ALTER} ADD [CONSTRAINT name] {{UNIQUE|PRIMARY}}": (
        "Build its index without the lock, and then attach it:"
    ),
    f"{ALTER} ADD": "Add it unchecked, and check the rows in a transaction of their own:",
    "ALTER": "Prove it with a check first, which SET NOT NULL then relies on:",
}
_WITHOUT_A_WAY = {
    "fails_on_rows": "Give the existing rows fitting values first. If they have them, accept it:",
    "blocks": "There is no way without the lock. Run it at a quiet time, and accept it:",
    "rewrites": "There is no way without the lock. Run it at a quiet time, and accept it:",
}
_COPY_FIRST = "Copy what is still needed first. If nothing is, accept it, on the line above:"
_LATER = "Deploy code that no longer uses it first. Then accept it, on the line above:"

Way = tuple[str, list[Statement]]


def advise(hazard: Hazard, history: MigrationHistory) -> str:
    if own := history.safe_way(hazard):
        words, code = own
    elif way := _way(hazard):
        words, code = way[0], history.as_code(way[1])
    else:
        is_of_rows = hazard.kind == "loses_data" and not hazard.what.startswith("drops")
        words = _COPY_FIRST if is_of_rows else _WITHOUT_A_WAY.get(hazard.kind, _LATER)
        code = [f"{history.comment} testdb: accept {hazard.kind} because ..."]
    return "\n".join([words, *(f"  {line}" for line in code)])


def _way(hazard: Hazard) -> Way | None:
    statement = next(statements(hazard.statement), Code([]))
    if hazard.kind == "blocks" and (steps := online.without_long_lock(statement)):
        return next(words for start, words in _ONLINE.items() if statement.match(start)), steps
    for kinds, synopsis, way in _WAYS:
        if hazard.kind in kinds and (found := statement.match(synopsis)):
            return way(found)
    return None


def _retyped(found: Match) -> Way:
    table, column = found["table"].text, found["column"].text
    new = online.named("", column, "new")
    return "Fill a new column beside it, and move the code over in a later deploy:", [
        Statement(f"ALTER TABLE {table} ADD COLUMN {new} {found['type'].text}"),
        Statement(f"UPDATE {table} SET {new} = {found['using'].text or column}", True),
    ]


def _added(found: Match) -> Way:
    table, column, kind = (found[part].text for part in ("table", "column", "type"))
    kind = {"serial": "integer", "bigserial": "bigint"}.get(kind.lower(), kind)
    words = "Add it with no rule or computed value. Fill it, and add those in a later deploy:"
    return words, [Statement(f"ALTER TABLE {table} ADD COLUMN {column} {kind}")]


def _renamed(found: Match) -> Way:
    new = ".".join(found[part].text for part in ("schema", "new") if found[part])
    return "Keep the old name as a view until the deployed code has moved:", [
        Statement(found["all"].text),
        Statement(f"CREATE VIEW {found['table'].text} AS SELECT * FROM {new}"),
    ]


def _outside_the_lock(found: Match) -> Way:
    words = "Commit what holds the lock first. On a large table, work in batches:"
    return words, [Statement(found["all"].text, True)]


# The first that fits is taken.
_WAYS: list[tuple[tuple[str, ...], str, Callable[[Match], Way]]] = [
    (("blocks",), "{!ALTER | ALTER !TABLE | ALTER TABLE ... VALIDATE} ... $", _outside_the_lock),
    (
        ("blocks", "rewrites", "loses_data"),
        f"{ALTER} ALTER [COLUMN] column [SET DATA] TYPE type... [USING using...] $",
        _retyped,
    ),
    (
        ("blocks", "rewrites", "fails_on_rows", "breaks_running_code"),
        f"{ALTER} ADD [COLUMN] !CONSTRAINT !UNIQUE !PRIMARY !CHECK !FOREIGN !EXCLUDE !COLUMN"
        f" column type... {{{_COLUMN_RULES}|$}}",
        _added,
    ),
    (("breaks_running_code",), f"{ALTER} RENAME TO new $", _renamed),
]
