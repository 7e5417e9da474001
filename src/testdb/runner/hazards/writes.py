"""The rows that a statement may delete or overwrite, even if no made-up row was among them."""

from __future__ import annotations

from collections.abc import Iterator

from ...sql.code import Code
from .catalog import Catalog, Relation
from .changes import Effect
from .session import Session

_TABLE = "[ONLY] [schema .] table"
_WHERE = "[WHERE condition...] {RETURNING|$}"
# A trigger for the whole statement fires when no row matches, and from inside a function too.
TRIGGER_FUNCTION = """
    CREATE SCHEMA testdb_rehearsal;
    CREATE FUNCTION testdb_rehearsal.deleting() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        PERFORM set_config('testdb.deleting',
                           concat(current_setting('testdb.deleting', true), ' ', TG_RELID), false);
        RETURN NULL;
    END $$
"""
TRIGGER = (
    "CREATE TRIGGER testdb_rehearsal BEFORE DELETE ON {}"
    " FOR EACH STATEMENT EXECUTE FUNCTION testdb_rehearsal.deleting()"
)


def deleted_from(session: Session, catalog: Catalog) -> dict[str, str]:
    """Tables by oid, each with the statement's condition if it has one."""
    fired = session.query("SELECT current_setting('testdb.deleting', true)")[0][0] or ""
    found = dict.fromkeys(fired.split(), "")
    for command in session.commands:  # also those in a branch that was not taken
        if deletes := command.match(f"DELETE FROM {_TABLE} ... {_WHERE}"):
            for table in _named(deletes["schema"], deletes["table"], session, catalog):
                found[table.oid] = deletes["condition"].text
    return found


def overwrites(session: Session, base: Catalog, now: Catalog) -> Iterator[Effect]:
    for command in session.commands:
        updates = command.search(f"UPDATE {_TABLE} [[AS] alias] SET values... {_WHERE}")
        if not updates or command.match("CREATE"):
            continue
        targets = updates["all"].find_all("{SET|,} target={name | ( names,... )} =")
        assigned = {name for found in targets for name in found["target"].names}
        assigned -= _known_beforehand(updates["condition"])
        for table in _named(updates["schema"], updates["table"], session, now):
            old = base.relations.get(table.oid)
            for number, column in table.columns.items():
                if old and number in old.columns and column.name in assigned:
                    what = f"overwrites the values of {old.columns[number].name}"
                    yield Effect("overwrites", old, what, (number,), updates["condition"].text)


def _known_beforehand(condition: Code) -> set[str]:
    """The columns whose old value the condition states, as in `note IS NULL`. None is lost."""
    if any(not found["is"] for found in condition.find_all("is={[IS]} NOT")):
        return set()
    given = condition.find_all("name {IS NULL | {= | IN (} value}")
    return {found["name"].value for found in given if not found["value"].names}


def _named(schema: Code, table: Code, session: Session, catalog: Catalog) -> list[Relation]:
    path = (
        [schema.value] if schema else session.query("SELECT current_schemas(false)::text[]")[0][0]
    )
    keys = [(name, table.value) for name in path]
    return [catalog.by_name[key] for key in keys if key in catalog.by_name][:1]
