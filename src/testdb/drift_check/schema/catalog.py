"""Reads a schema from PostgreSQL's catalogs, in a read-only transaction."""

import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import psycopg

from testdb.drift_check.schema import normal_form
from testdb.drift_check.schema.items import Item, Schema
from testdb.servers.connecting import Connection
from testdb.sql.code import Code

QUERY = (Path(__file__).parent / "catalog.sql").read_text()
# LOCAL, so that nothing outlasts the transaction, even behind a pooler.
_BEGIN = """
    BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
    SET LOCAL search_path = ''; SET LOCAL timezone = UTC; SET LOCAL datestyle = ISO;
    SET LOCAL intervalstyle = postgres; SET LOCAL extra_float_digits = 3; SET LOCAL jit = off;
    SET LOCAL standard_conforming_strings = on; SET LOCAL quote_all_identifiers = off;
    SET LOCAL bytea_output = hex; SET LOCAL lock_timeout = '10s';
    SAVEPOINT folding
"""

Columns = dict[str, str]  # types, by quoted name


class Reader:
    """Remembers the expressions that it has folded, from one database to the next."""

    def __init__(self) -> None:
        self._folded: dict[str, str] = {}

    def read(self, connection: Connection) -> Schema:
        items = self.items(connection, QUERY.replace("$1", "NULL"))
        return Schema(connection.info.server_version // 10000, items)

    def items(self, connection: Connection, query: str) -> list[Item]:
        """`query` gives rows as catalog.sql does."""
        self._connection = connection
        connection.execute(_BEGIN)
        try:
            rows = connection.execute(query.encode()).fetchall()
            columns: defaultdict[tuple[str, str], Columns] = defaultdict(dict)
            for kind, schema, table, _, _, facts in rows:
                if kind == "column":
                    columns[schema, table][facts["_quoted"]] = facts["type"]
            items = [self._item(row, columns[row[1], row[2]]) for row in rows]
        finally:
            if not connection.broken:
                connection.execute("ROLLBACK")
        return sorted(items, key=lambda item: item.key)

    def _item(self, row: tuple[Any, ...], columns: Columns) -> Item:
        kind, schema, table, name, definition, facts = row
        attributes = {k: v for k, v in sorted(facts.items()) if v is not None and k[0] != "_"}
        meanings = {}
        for key in attributes.keys() & {"default", "generated"}:
            if not Code.of(attributes[key]).match("NEXTVAL ( ' :: REGCLASS ) $"):
                meanings[key] = self._fold(_cast(attributes[key], attributes["type"]), columns)
        for key in attributes.keys() & {"using", "with check"}:
            meanings[key] = self._fold(attributes[key], columns)
        for key in attributes.keys() & {"query", "definition"}:
            meanings[key] = normal_form.canonical(normal_form.plain(attributes[key]))
        if kind == "column":
            meanings["type"] = _plain_type(attributes["type"])
        if kind == "view":
            meanings["query"] = normal_form.without_column_order(meanings["query"])
        if re.match(r"NULL( ::|$)", meanings.get("default", "")):
            del attributes["default"], meanings["default"]
        if kind in ("constraint", "index"):
            attributes["definition"] = definition
            meanings["definition"] = self._rule(definition, facts, columns)
        elif kind == "function":
            meanings["body"] = normal_form.of_body(attributes["body"], attributes["language"])
        elif facts.get("_checks"):
            value = {"VALUE": attributes["type"]}
            checks = sorted((self._fold(check, value), valid) for check, valid in facts["_checks"])
            meanings["checks"] = json.dumps(checks)
        owner = [*facts["_owner"], facts["_nextval"]] if facts.get("_owner") else []
        meanings = {k: v for k, v in sorted(meanings.items()) if v != attributes[k]}
        return Item(kind, schema, table, name, definition, attributes, meanings, owner)

    def _rule(self, definition: str, facts: dict[str, Any], columns: Columns) -> str:
        """What a constraint or an index enforces."""
        if check := facts.get("_check"):
            return f"CHECK {self._fold(check, columns)}{definition.rpartition(')')[2]}"
        if index := facts.get("_index"):
            keys = [
                [key if key in columns else self._fold(key, columns), *rest]
                for key, *rest in index["keys"]
            ]
            where = index["where"] and self._fold(index["where"], columns)
            parts = {**index, "keys": keys, "where": where}
            parts["include"] = sorted(index["include"] or [])
            return json.dumps([definition.split()[0], parts, facts.get("_flags")], sort_keys=True)
        return definition

    def _fold(self, expression: str, columns: Columns) -> str:
        """Have the planner simplify an expression, over stand-ins for the columns that it names."""
        plain = normal_form.plain(expression)
        used = [
            f"{n} {columns[n]}" for n in dict.fromkeys(normal_form.tokens(plain)) if n in columns
        ]
        source = f" FROM json_to_record('{{}}') AS t ({', '.join(used)})" if used else ""
        query = f"EXPLAIN (VERBOSE, FORMAT JSON) SELECT {plain}{source}"
        if query not in self._folded:
            try:
                explained = self._connection.execute(query.encode()).fetchall()[0][0]
                plan = explained[0]["Plan"]
                folded = plain if "Plans" in plan else plan["Output"][0]  # it hides subqueries
            except psycopg.Error:  # if the connection is lost, the next line says so
                self._connection.execute("ROLLBACK TO folding")
                folded = plain
            self._folded[query] = normal_form.canonical(folded)
        return self._folded[query]


def _plain_type(kind: str) -> str:
    """Six digits are what these types have anyway."""
    return re.sub(r"^(time|timestamp|interval)\(6\)", r"\1", kind)


def _cast(expression: str, kind: str) -> str:
    """To the column's type, but not to its length, which would cut a longer text short."""
    kind = re.sub(r"^(character varying|bit varying)\(\d+\)", r"\1", kind)
    kind = _plain_type(re.sub(r"^character\(\d+\)", "bpchar", kind))
    if kind == "json" and (found := Code.of(expression).match("literal :: JSON $")):
        return f"{found['literal'].text}::jsonb"  # which has no white space of its own
    return f"({expression})::{'jsonb' if kind == 'json' else kind}"
