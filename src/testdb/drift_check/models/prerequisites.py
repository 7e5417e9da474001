"""Copies from the migrated schema what `create_all` needs and models cannot declare."""

import re
from contextlib import suppress

import psycopg
from psycopg import sql

from testdb.builder.build import Target
from testdb.drift_check.schema.items import Item, Schema
from testdb.runner.protocol import Failure, ModelFacts
from testdb.servers.base import Endpoint
from testdb.servers.connecting import connect_to

_MISSING = re.compile(
    r"function (?P<function>.+?)\(.*\) does not exist"
    r'|(?P<kind>type|relation|collation|text search configuration) "?(?P<name>.+?)(?:\[\])?"?'
    r'(?: for encoding "\w+")? does not exist'
)
_KINDS = {"type": ("enum", "domain", "type"), "relation": ("sequence",)}


class Prerequisites:
    def __init__(self, migrated: Schema, target: Target) -> None:
        self._migrated, self._target = migrated, target
        self._copied: list[Item] = []

    def create_schemas_and_extensions(self) -> None:
        """Schemas and extensions. One that cannot be made only matters if the models need it."""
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
