"""Finding the project's models, and `create_all` with what it leaves out."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from ...guard import policy
from ...sql.code import Code
from ...sql.commands import Edit, rewrite
from ...sql.tokens import cut_name
from .. import context, loading
from ..channel import tell
from ..messages import handles
from ..protocol import Caution, CreateAll, Declaration, FindUnimported, LoadModels, ModelFacts
from . import connections, defaults, plugins

metadatas: list[sa.MetaData] = []
_declared: dict[Any, tuple[str, int]] = {}  # each table that the project made, and where

_NOW = re.compile(r"(?i)\s*(now|today)\s*(\(\s*\))?\s*")
_NAMING = "{CONSTRAINT | INDEX [CONCURRENTLY] [IF NOT EXISTS] | SEQUENCE | RENAME TO} name"


@sa.event.listens_for(sa.Table, "after_parent_attach")
def _note_declaration(table: Any, metadata: Any) -> None:
    """This module is preloaded, so that it hears of every table in the project."""
    for frame in context.callers():
        if frame.f_globals.get("__name__", "").startswith("alembic."):
            return
        if context.is_projects(frame.f_code.co_filename):
            _declared[table] = (frame.f_code.co_filename, frame.f_lineno)
            return


@handles(LoadModels)
def load(references: list[str], imports: list[str], path: list[str]) -> list[Declaration]:
    """Take the named models, or env.py's."""
    sys.path += path
    for name in imports:
        loading.import_all(name)
    if references:
        found = [m for r in references for m in _metadata_of(loading.resolve(r, "metadata"), r)]
    else:
        options = _environment().options
        found = [m for o in options for m in _metadata_of(o.get("target_metadata") or [], "env.py")]
    metadatas[:] = list({id(metadata): metadata for metadata in found}.values())
    if not found:
        raise policy.AdviceError(
            "found no models: env.py's target_metadata is None",
            'Set it there, or name them in the settings: metadata = "app.models:Base"',
        )
    # With several databases, a second Base is most likely another database's.
    if tables() and not context.build().further:
        _warn_of_other_bases()
    return list(map(_declaration, tables()))


@handles(FindUnimported)
def find_unimported(paths: list[str]) -> list[Declaration]:
    loaded = {getattr(module, "__file__", None) for module in list(sys.modules.values())}
    before = set(tables())
    loading.try_imports([p for p in paths if os.path.join(context.build().root, p) not in loaded])
    return [_declaration(table) for table in tables() if table not in before]


def tables() -> list[Any]:
    return [table for metadata in metadatas for table in metadata.tables.values()]


def _declaration(table: Any) -> Declaration:
    return Declaration(table.schema, table.name, *_declared.get(table, ("", 0)))


def _metadata_of(thing: Any, origin: str) -> list[sa.MetaData]:
    if isinstance(thing, (list, tuple)):
        return [metadata for item in thing for metadata in _metadata_of(item, origin)]
    metadata = thing if isinstance(thing, sa.MetaData) else getattr(thing, "metadata", None)
    if not isinstance(metadata, sa.MetaData):
        raise policy.AdviceError(
            f"{origin} holds no SQLAlchemy models",
            "Name a MetaData, a declarative base, SQLModel or a Flask-SQLAlchemy db.",
        )
    return [metadata]


def _warn_of_other_bases() -> None:
    known = {table.name for table in tables()}
    mappers = sys.modules.get("sqlalchemy.orm.mapper")
    registries = list(getattr(mappers, "_mapper_registries", []))
    strays = sorted(
        f"{mapper.class_.__module__}.{mapper.class_.__name__}"
        for registry in registries
        for mapper in registry.mappers
        if mapper.local_table in _declared
        and mapper.local_table.name not in known
        and mapper.class_.__module__ in sys.modules  # which a revision's own classes are not
    )
    if strays:
        left_out = f"so their tables are left out: {', '.join(strays[:8])}"
        advice = "Add that Base to the `metadata` setting."
        tell(Caution(f"these models hang on a second Base, {left_out}. {advice}"))


@handles(CreateAll)
def create_all(with_plugins: bool = False) -> ModelFacts:
    """Build the models, with the statements edited so that they can run in one transaction."""
    created: dict[str, set[str]] = {"names": set(), "schemas": set(), "extensions": set()}
    sent: set[str] = set()

    def adjust(command: Code, is_repeated: bool) -> Iterator[Edit]:
        created["names"].update(found["name"].value for found in command.find_all(_NAMING))
        if found := command.match("CREATE {SCHEMA|EXTENSION} [IF NOT EXISTS] name"):
            kind, name = command.tokens[1], found["name"].tokens[0]
            created[f"{kind.value}s"].add(name.value)
            yield kind.end, name.start, " IF NOT EXISTS "
        elif found := command.match("{CREATE|DROP} [UNIQUE] INDEX [CONCURRENTLY]"):
            *_, before, last = found["all"].tokens
            if last.value == "concurrently":
                yield before.end, last.end, ""
            # An index can be declared twice, as by `index=True` and by an Index.
            if is_repeated and command.match("CREATE [UNIQUE] INDEX [CONCURRENTLY] name ON"):
                yield last.end, last.end, " IF NOT EXISTS"

    def edit(_: Any, cursor: Any, statement: str, parameters: Any, *rest: Any) -> tuple[str, Any]:
        is_repeated = statement in sent
        sent.add(statement)
        return rewrite(statement, lambda command: adjust(command, is_repeated)), parameters

    def build(connection: Any) -> ModelFacts:
        sa.event.listen(connection, "before_cursor_execute", edit, retval=True)
        connection = as_env_py_has_it(connection)
        translated = connection.get_execution_options().get("schema_translate_map", {})
        quote = connection.dialect.identifier_preparer.quote_identifier
        for schema in filter(None, {translated.get(name, name) for name in _schemas()}):
            connection.exec_driver_sql(f"CREATE SCHEMA {quote(schema)}")
        for metadata in metadatas:
            for table in metadata.tables.values():
                if not sa.event.contains(table, "before_create", _create_enums):
                    sa.event.listen(table, "before_create", _create_enums)
            if with_plugins:
                plugins.prepare(metadata)
            metadata.create_all(connection)
        if with_plugins:
            plugins.create_entities(connection)
        created["schemas"].add(connection.exec_driver_sql("SELECT current_schema()").scalar())
        return _facts(created, connection.dialect)

    return connections.with_connection(build)


def _facts(created: dict[str, set[str]], dialect: Any) -> ModelFacts:
    names, schemas, extensions = (sorted(filter(None, each)) for each in created.values())
    facts = ModelFacts(names, schemas, extensions, [], {}, [], [], [], [])
    for table in tables():
        for column in table.columns:
            place, text = [table.name, column.name], getattr(column.server_default, "arg", None)
            if type(column.server_default) is sa.FetchedValue:
                facts.fetched.append(place)
            if isinstance(column.default, sa.Sequence):
                facts.sequences.append([*place, column.default.name])
            elif column.default is not None:
                facts.defaulted.append(place)
                if value := defaults.as_sql(column, dialect):
                    facts.defaults.append([*place, value])
            if _holds_a_moment(column) and isinstance(text, str) and _NOW.fullmatch(text):
                facts.frozen.append([*place, text])
        for rule in (*table.indexes, *table.constraints):
            if isinstance(rule, sa.UniqueConstraint) and _names(rule) == _names(table.primary_key):
                facts.merged.append([table.name, rule.name if isinstance(rule.name, str) else ""])
            if getattr(rule, "_ddl_if", None):
                facts.conditional.append([table.name, str(rule.name)])
            if isinstance(rule.name, str) and len(rule.name) > dialect.max_identifier_length:
                # SQLAlchemy ends a long name with a hash, where the server would just cut it.
                short = Code.of(dialect.identifier_preparer.format_constraint(rule)).value
                facts.shortened[short] = cut_name(rule.name)
    return facts


def _names(constraint: Any) -> list[str]:
    return [column.name for column in constraint.columns]


def _holds_a_moment(column: Any) -> bool:
    return isinstance(getattr(column.type, "impl", column.type), (sa.DateTime, sa.Date, sa.Time))


def _environment() -> Any:
    """Alembic's, if the project has loaded one. It may not even have Alembic installed."""
    return getattr(sys.modules.get("_testdb.runner.alembic.migrations"), "environment", None)


def as_env_py_has_it(connection: Any) -> Any:
    """Models with no schema belong wherever env.py's connection puts them."""
    environment = _environment()
    if not environment or not environment.search_path:
        return connection
    set_path = sa.text("SELECT set_config('search_path', :path, false)")
    connection.execute(set_path, {"path": environment.search_path})
    if environment.schema_map:
        return connection.execution_options(schema_translate_map=environment.schema_map)
    return connection


def _types(table: Any) -> Iterator[Any]:
    pending = [column.type for column in table.columns]
    while pending:
        kind = pending.pop()
        yield kind
        variants = getattr(kind, "_variant_mapping", None) or vars(kind).get("mapping") or {}
        inner = [vars(kind).get(name) for name in ("item_type", "impl", "impl_instance")]
        inner.append(variants.get("postgresql") if hasattr(variants, "get") else None)
        pending += [item for item in inner if isinstance(item, sa.types.TypeEngine)]


def _schemas() -> Iterator[str | None]:
    for metadata in metadatas:
        yield from (sequence.schema for sequence in metadata._sequences.values())
        for table in metadata.tables.values():
            yield table.schema
            yield from (getattr(kind, "schema", None) for kind in _types(table))


def _create_enums(table: Any, connection: Any, **_: Any) -> None:
    """Types declared with create_type=False, unless the project's own listeners made them."""
    for kind in _types(table):
        by_hand = getattr(kind, "create_type", True) is False
        if by_hand and getattr(kind, "enums", True) and getattr(kind, "native_enum", True):
            kind.create(connection, checkfirst=True)
