"""Each PostgreSQL release prints queries differently, so this server prints both sides'."""

from contextlib import suppress
from dataclasses import replace

import psycopg
from psycopg import sql

from testdb.drift_check.schema.catalog import Reader
from testdb.drift_check.schema.items import Item, Schema
from testdb.servers.connecting import Connection

_PRINTED = {"view": "query", "function": "body", "rule": "definition"}


def as_printed_here(connection: Connection, reader: Reader, other: Schema, ours: Schema) -> Schema:
    """`other`, with its views, rules and functions recreated in the database that holds `ours`.

    That database is of no use afterwards. What the server refuses keeps its text.
    """
    twins = {item.key: item for item in ours.items}
    made = {}
    connection.execute("SET search_path = ''")
    for number, item in enumerate(other.items):
        twin = twins.get(item.key)
        if item.kind in _PRINTED and twin and not item.agrees(twin, _PRINTED[item.kind]):
            name = f"testdb_reprinted_{number}"
            with suppress(psycopg.DatabaseError):
                # A prepared statement is a single one, whatever the text holds.
                connection.execute(_statement(item, name), prepare=True, binary=True)
                is_view = item.kind == "view"
                made[item.key] = (item.schema, name, "view", name) if is_view else item.key
    printed = {item.key: item for item in reader.read(connection).items}

    def reprinted(item: Item) -> Item:
        if not (new := printed.get(made.get(item.key, ("", "", "", "")))):
            return item
        name = _PRINTED[item.kind]
        attributes = item.attributes | {name: new.attributes[name]}
        meanings = item.meanings | {name: new.meanings.get(name, attributes[name])}
        return replace(item, attributes=attributes, meanings=meanings)

    return replace(other, items=list(map(reprinted, other.items)))


def _statement(item: Item, name: str) -> bytes:
    if item.kind == "view":
        view = sql.Identifier(item.schema, name).as_string()
        return f"CREATE VIEW {view} AS {item.definition}".encode()
    rest = item.definition.removeprefix("CREATE ").removeprefix("OR REPLACE ")
    return f"CREATE OR REPLACE {rest}".encode()
