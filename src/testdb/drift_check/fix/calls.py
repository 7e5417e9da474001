"""Tables, columns, constraints and indexes as Alembic's own calls, or as SQL where it has none."""

import re

from testdb.drift_check.schema.items import Item
from testdb.sources.alembic.code import execute, literal
from testdb.sql.code import Code
from testdb.sql.tokens import quote_name

_ACTION = "{CASCADE|RESTRICT|SET NULL|SET DEFAULT}"
_FOREIGN_KEY = (
    "FOREIGN KEY ( columns,... ) REFERENCES schema . parent ( theirs,... )"
    f" [ON UPDATE onupdate={_ACTION}] [ON DELETE ondelete={_ACTION}]"
    " deferrable={[DEFERRABLE]} [INITIALLY initially={DEFERRED}] $"
)
_PLAIN_INDEX = "unique={[UNIQUE]} USING method ( columns,... ) [WHERE condition...] $"
_TYPES = {
    r"integer": "sa.Integer()",
    r"bigint": "sa.BigInteger()",
    r"smallint": "sa.SmallInteger()",
    r"text": "sa.Text()",
    r"character varying(?:\((\d+)\))?": r"sa.String(\1)",
    r"character\((\d+)\)": r"sa.CHAR(\1)",
    r"boolean": "sa.Boolean()",
    r"numeric(?:\((\d+,\d+)\))?": r"sa.Numeric(\1)",
    r"double precision": "sa.Float()",
    r"real": "sa.REAL()",
    r"date": "sa.Date()",
    r"time without time zone": "sa.Time()",
    r"timestamp without time zone": "sa.DateTime()",
    r"timestamp with time zone": "sa.DateTime(timezone=True)",
    r"interval": "sa.Interval()",
    r"bytea": "sa.LargeBinary()",
    r"json": "sa.JSON()",
    r"jsonb": "postgresql.JSONB()",
    r"uuid": "postgresql.UUID()",
    r"inet": "postgresql.INET()",
    r"tsvector": "postgresql.TSVECTOR()",
}
_PLAIN_COLUMN = {"type", "nullability", "default", "comment"}
_SERIALS = {"integer": "serial", "bigint": "bigserial", "smallint": "smallserial"}
_RESERVED = re.compile(
    r"all|and|any|array|as|asc|both|case|cast|check|collate|column|constraint|create|default|desc"
    r"|distinct|do|else|end|except|false|fetch|for|foreign|from|grant|group|having|in|into|limit"
    r"|not|null|offset|on|only|or|order|primary|references|select|some|table|then|to|true|union"
    r"|unique|user|using|when|where|window|with|left|right|full|inner|outer|cross|join|like|is"
    r"|authorization|binary|natural|similar|verbose|leading|trailing|placing|returning|current_\w+"
    r"|analy[sz]e|a?symmetric|collation|concurrently|deferrable|freeze|ilike|initially|intersect"
    r"|isnull|lateral|localtime(stamp)?|notnull|overlaps|(session|system)_user|tablesample|variadic"
)


def quoted(name: str) -> str:
    is_plain = re.fullmatch(r"[a-z_][a-z0-9_]*", name) and not _RESERVED.fullmatch(name)
    return name if is_plain else quote_name(name)


def string(text: str | None) -> str:
    return "NULL" if text is None else "'" + text.replace("'", "''") + "'"


def table_of(item: Item) -> str:
    return f"{quoted(item.schema)}.{quoted(item.table or item.name)}"


def call(name: str, item: Item, *arguments: str, schema: str = "schema") -> str:
    more = [] if item.schema == "public" else [f"{schema}={item.schema!r}"]
    return f"op.{name}({', '.join([*filter(None, arguments), *more])})"


def alter(item: Item, action: str) -> str:
    return execute(f"ALTER TABLE {table_of(item)} {action}")


def type_of(name: str) -> str | None:
    if name.endswith("[]"):
        inner = type_of(name[:-2])
        return inner and f"postgresql.ARRAY({inner})"
    found = ((re.fullmatch(pattern, name), code) for pattern, code in _TYPES.items())
    return next((match.expand(code) for match, code in found if match), None)


def column_call(column: Item, is_key: bool = False) -> str | None:
    facts, kind = column.attributes, type_of(column.attributes["type"])
    arguments = [repr(column.name), kind or "", f"nullable={facts['nullability'] == 'NULL'}"]
    if is_key:
        is_serial = facts.get("default") == "serial"
        arguments.append(f"autoincrement={is_serial}")
        if is_serial:
            facts = {k: v for k, v in facts.items() if k not in ("default", "sequence")}
    if not kind or facts.keys() - _PLAIN_COLUMN:
        return None
    if "default" in facts:
        arguments.append(f"server_default=sa.text({literal(facts['default'])})")
    if "comment" in facts:
        arguments.append(f"comment={facts['comment']!r}")
    return f"sa.Column({', '.join(arguments)})"


def column_sql(column: Item) -> str:
    facts = column.attributes
    is_serial = facts.get("default") == "serial"
    parts = [quoted(column.name), _SERIALS[facts["type"]] if is_serial else facts["type"]]
    parts += [f"COLLATE {facts['collation']}"] if "collation" in facts else []
    parts += [f"DEFAULT {facts['default']}"] if "default" in facts and not is_serial else []
    if "generated" in facts:
        parts.append(f"GENERATED ALWAYS AS ({facts['generated']}) {facts['generation']}")
    if "identity" in facts:
        options = sequence_options(facts.get("sequence", ""))
        parts.append(f"GENERATED {facts['identity']} AS IDENTITY ({options})")
    return " ".join([*parts, *(["NOT NULL"] if facts["nullability"] != "NULL" else [])])


def sequence_options(folded: str, prefix: str = "") -> str:
    words = {"minimum": "MINVALUE", "maximum": "MAXVALUE", "cycle": ""}
    pairs = (option.partition(" ")[::2] for option in folded.split(", ") if option)
    return " ".join(
        f"{prefix}{words.get(k, k.upper())} {v}".replace("  ", " ").strip() for k, v in pairs
    )


def add_rule(item: Item) -> str:
    """A constraint or an index."""
    code, name, table = Code.of(item.definition), f"op.f({item.name!r})", repr(item.table)
    if found := code.match(_PLAIN_INDEX):
        method, where = found["method"].value, found["condition"].text
        options = ["unique=True" if found["unique"] else ""]
        options.append(f"postgresql_using={method!r}" if method != "btree" else "")
        options.append(f"postgresql_where=sa.text({literal(where)})" if where else "")
        return call("create_index", item, name, table, repr(found["columns"].names), *options)
    if found := code.match("{unique={UNIQUE}|PRIMARY KEY} ( columns,... ) $"):
        function = "create_unique_constraint" if found["unique"] else "create_primary_key"
        return call(function, item, name, table, repr(found["columns"].names))
    if found := code.match("CHECK ( condition... ) $"):
        return call("create_check_constraint", item, name, table, literal(found["condition"].text))
    if found := code.match(_FOREIGN_KEY):
        facts: dict[str, object] = {key: found[key].text for key in ("onupdate", "ondelete")}
        facts |= {"deferrable": bool(found["deferrable"]), "initially": found["initially"].text}
        facts["referent_schema"] = found["schema"].value != "public" and found["schema"].value
        options = [f"{key}={value!r}" for key, value in facts.items() if value]
        parts = found["parent"].value, found["columns"].names, found["theirs"].names
        arguments = (name, table, *map(repr, parts), *options)
        return call("create_foreign_key", item, *arguments, schema="source_schema")
    return execute(rule_sql(item))


def rule_sql(item: Item) -> str:
    if item.kind == "index":
        unique, _, rest = item.definition.partition("USING ")
        return f"CREATE {unique}INDEX {quoted(item.name)} ON {table_of(item)} USING {rest}"
    return f"ALTER TABLE {table_of(item)} ADD CONSTRAINT {quoted(item.name)} {item.definition}"


def drop_rule(item: Item) -> str:
    name = f"op.f({item.name!r})"
    if item.kind == "index":
        return call("drop_index", item, name, f"table_name={item.table!r}")
    return call("drop_constraint", item, name, repr(item.table))
