"""Copies from the migrated schema what `create_all` needs and models cannot declare.

A table that it cannot create gets a stand-in, so that the other tables can still be compared.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

import psycopg
from psycopg import sql

from testdb.builder.build import Target
from testdb.drift_check.schema.items import Item, Schema
from testdb.runner.protocol import Failure, ModelFacts
from testdb.servers.base import Endpoint
from testdb.servers.connecting import connect_to
from testdb.sql.code import Code

_MISSING = re.compile(
    r"function (?P<function>.+?)\(.*\) does not exist"
    r'|(?P<kind>type|relation|collation|text search configuration) "?(?P<name>.+?)(?:\[\])?"?'
    r'(?: for encoding "\w+")? does not exist'
)
_KINDS = {"type": ("enum", "domain", "type"), "relation": ("sequence",)}
_KEY = "{PRIMARY KEY|UNIQUE} ... ( columns,... )"
_ABOUT_A_TABLE = (
    "{CREATE [UNLOGGED] TABLE [IF NOT EXISTS] | ALTER TABLE | CREATE [UNIQUE] INDEX ... ON}"
    " [schema .] table"
)


class Prerequisites:
    def __init__(self, migrated: Schema, target: Target) -> None:
        self._migrated, self._target = migrated, target
        self._copied: list[Item] = []
        self.stand_ins: dict[tuple[str, str], str] = {}  # each table, and why it needs one

    def create_schemas_and_extensions(self) -> None:
        """One that cannot be made only matters if the models need it."""
        for kind, endpoint in (("schema", self._target.user), ("extension", self._target.admin)):
            for item in self._migrated.items:
                if item.kind == kind:
                    with suppress(psycopg.Error):
                        self._create(item, endpoint)

    def supply(self, failure: Failure) -> bool:
        """Copy what `create_all` missed, if the migrations have it."""
        found = _MISSING.search(failure.message)
        if not found:
            return False
        kinds = _KINDS.get(found["kind"], (found["kind"] or "function",))
        name = (found["function"] or found["name"]).replace('"', "")
        wanted = [
            item
            for item in self._migrated.items
            if item.kind in kinds and item not in self._copied
            if name in (bare := item.name.partition("(")[0], f"{item.schema}.{bare}")
        ]
        return any([self._copy(item) for item in wanted])  # noqa: C419 (every overload)

    def stand_in(self, failure: Failure) -> bool:
        """Create the table that it failed at, which `create_all` will then pass over.

        It has only its keys, for other tables to refer to.
        """
        found = Code.of(failure.statement).match(_ABOUT_A_TABLE)
        if not found or failure.sqlstate.startswith(("08", "5")):
            return False
        named = (*found["schema"].names, *found["table"].names)
        items = [i for i in self._migrated.items if named in ((i.table,), (i.schema, i.table))]
        tables = [(item.schema, item.name) for item in items if item.kind == "table"]
        if len(tables) != 1 or tables[0] in self.stand_ins:
            return False
        with connect_to(self._target.user, self._target.database) as connection:
            for statement in _with_only_keys(sql.Identifier(*tables[0]), items):
                with suppress(psycopg.Error):  # then a table that refers to it gets a stand-in too
                    connection.execute(statement)
        self.stand_ins[tables[0]] = failure.first_line
        return True

    def _copy(self, item: Item) -> bool:
        while True:
            try:
                self._create(item, self._target.user)
                return True
            except psycopg.Error as error:
                if not self.supply(Failure(message=str(error))):  # what that needs in turn
                    return False

    def _create(self, item: Item, endpoint: Endpoint) -> None:
        with connect_to(endpoint, self._target.database) as connection:
            connection.execute(sql.SQL("SET check_function_bodies = off"))
            connection.execute(item.definition.encode())
        self._copied.append(item)

    def remove_from(self, built: Schema, facts: ModelFacts) -> Schema:
        """The models' side without what was copied, unless they declare it themselves."""
        declared = {("schema", name) for name in facts.schemas}
        declared |= {("extension", name) for name in facts.extensions}
        # A serial column's sequence that the models name in a default is theirs as well.
        copied = {i.key for i in self._copied if (i.kind, i.name) not in declared and not i.owner}
        return Schema(built.postgres, [item for item in built.items if item.key not in copied])


def _with_only_keys(table: sql.Identifier, items: list[Item]) -> Iterator[sql.Composed]:
    yield sql.SQL("CREATE TABLE {} ()").format(table)
    types = {item.name: item.attributes["type"] for item in items if item.kind == "column"}
    for item in items:
        is_a_rule = item.kind in ("constraint", "index")
        if is_a_rule and (key := Code.of(item.definition).match(_KEY)):
            names = [token.value for token in key["columns"].tokens if token.value in types]
            for name in names:
                add = sql.SQL("ALTER TABLE {} ADD IF NOT EXISTS {} {}")
                yield add.format(table, sql.Identifier(name), sql.SQL(types[name]))
            columns = sql.SQL(", ").join(map(sql.Identifier, names))
            yield sql.SQL("ALTER TABLE {} ADD UNIQUE ({})").format(table, columns)
