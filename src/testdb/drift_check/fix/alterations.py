"""Changes to one attribute of a column, a table or a domain."""

import re
from collections.abc import Iterator
from itertools import pairwise

from testdb.drift_check.fix import calls
from testdb.drift_check.fix.calls import alter, call, quoted, string, table_of
from testdb.drift_check.schema.items import Item
from testdb.sources.alembic.code import execute, literal
from testdb.sql.code import Code


def of_column(old: Item, new: Item, attribute: str) -> Iterator[str]:
    facts, name = new.attributes, quoted(new.name)
    value, where = facts.get(attribute), (repr(new.table), repr(new.name))
    sequence = _sequence_of(new)
    if attribute == "nullability":
        yield call("alter_column", new, *where, f"nullable={value == 'NULL'}")
    elif attribute == "default" and value == "serial":
        owner = f"OWNED BY {table_of(new)}.{name}"
        yield execute(f"CREATE SEQUENCE IF NOT EXISTS {sequence} AS {facts['type']} {owner}")
        yield execute(f"SELECT setval({string(sequence)}, max({name})) FROM {table_of(new)}")
        yield alter(new, f"ALTER {name} SET DEFAULT nextval({string(sequence)})")
    elif attribute == "default":
        yield call(
            "alter_column", new, *where, f"server_default={value and f'sa.text({literal(value)})'}"
        )
        if old.attributes.get("default") == "serial":
            yield execute(f"DROP SEQUENCE IF EXISTS {sequence}")
    elif attribute == "identity" and value and "identity" not in old.attributes:
        options = calls.sequence_options(facts.get("sequence", ""))
        yield alter(new, f"ALTER {name} ADD GENERATED {value} AS IDENTITY ({options})")
        own = f"pg_get_serial_sequence({string(table_of(new))}, {string(new.name)})"
        yield execute(f"SELECT setval({own}, max({name})) FROM {table_of(new)}")
    elif attribute == "identity":
        yield alter(new, f"ALTER {name} {f'SET GENERATED {value}' if value else 'DROP IDENTITY'}")
    elif attribute == "sequence" and value:
        if "identity" in facts:
            yield alter(new, f"ALTER {name} {calls.sequence_options(value, 'SET ')}")
        else:
            yield execute(
                f"ALTER SEQUENCE {sequence} AS {facts['type']} {calls.sequence_options(value)}"
            )
    elif attribute == "generated" and not value:
        yield alter(new, f"ALTER {name} DROP EXPRESSION")
    elif attribute == "generated":
        yield alter(new, f"DROP COLUMN {name}, ADD COLUMN {calls.column_sql(new)}")
    elif attribute == "column storage":
        yield alter(new, f"ALTER {name} SET STORAGE {value or 'EXTENDED'}")
    elif attribute == "compression":
        yield alter(new, f"ALTER {name} SET COMPRESSION {value or 'default'}")


def change_type(old: Item, new: Item, cast: str) -> Iterator[str]:
    """Or the collation. `cast` follows the column in USING, if that is needed."""
    facts, name = new.attributes, quoted(new.name)
    where = repr(new.table), repr(new.name)
    default = old.attributes.get("default", "serial")
    if default != "serial":
        yield call("alter_column", new, *where, "server_default=None")
    if "collation" not in facts and (kind := calls.type_of(facts["type"])):
        using = cast and f"postgresql_using={name + cast!r}"
        yield call("alter_column", new, *where, f"type_={kind}", using)
    else:
        collation = f" COLLATE {facts['collation']}" if "collation" in facts else ""
        using = cast and f" USING {name}{cast}"
        yield alter(new, f"ALTER {name} TYPE {facts['type']}{collation}{using}")
    if default != "serial" and facts.get("default", "serial") != "serial":
        yield from of_column(old, new, "default")
    if old.attributes.get("default") == facts.get("default") == "serial":
        yield execute(f"ALTER SEQUENCE {_sequence_of(new)} AS {facts['type']}")


def _sequence_of(column: Item) -> str:
    return f"{quoted(column.schema)}.{quoted(f'{column.table}_{column.name}_seq')}"


def of_table(old: Item, new: Item, attribute: str) -> Iterator[str]:
    value = new.attributes.get(attribute)
    if attribute == "storage":
        if earlier := old.attributes.get(attribute):
            yield f"RESET ({re.sub('=[^,]*', '', earlier)})"
        yield from [f"SET ({value})"] if value else []
    elif attribute == "persistence":
        yield f"SET {value or 'LOGGED'}"
    elif attribute == "row security":
        yield f"{'ENABLE' if value else 'DISABLE'} ROW LEVEL SECURITY"
    elif attribute == "forced row security":
        yield f"{'' if value else 'NO '}FORCE ROW LEVEL SECURITY"
    elif attribute == "replica identity":
        yield f"REPLICA IDENTITY {value or 'DEFAULT'}"


def of_domain(old: Item, new: Item, attribute: str) -> Iterator[str]:
    value = new.attributes.get(attribute)
    if attribute == "default":
        yield f"SET DEFAULT {value}" if value else "DROP DEFAULT"
    elif attribute == "nullability":
        yield f"{'DROP' if value == 'NULL' else 'SET'} NOT NULL"
    elif attribute in ("checks", "check names"):
        have, want = (
            filter(None, i.attributes.get("check names", "").split(", ")) for i in (old, new)
        )
        yield from (f"DROP CONSTRAINT {quoted(name)}" for name in have)
        text = new.attributes.get("checks", "")
        starts = [token.start for token in Code.of(text).tokens if token.text == "CHECK"]
        checks = (text[start:end] for start, end in pairwise([*starts, len(text)]))
        yield from (
            f"ADD CONSTRAINT {quoted(n)} {check}" for n, check in zip(want, checks, strict=False)
        )
