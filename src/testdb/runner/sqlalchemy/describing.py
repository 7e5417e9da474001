"""SQLAlchemy's objects and listeners, as values that a checkpoint can depend on."""

from __future__ import annotations

import sys
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from ...guard.patching import patch
from ..checkpoints import listeners, objects, values
from ..checkpoints.references import is_projects

_DIALECT = postgresql.dialect()  # type: ignore[no-untyped-call]
_PLUMBING = ("sqlalchemy", "alembic", "_testdb", "functools")
_ON_ANY_STATEMENT = ("Engine", "Connection", "Pool", "Dialect", "sessionmaker", "scoped_session")

_listeners: list[tuple[Any, str, Any]] = []  # each with its target and its event


def install() -> None:
    patch("sqlalchemy.event.api:listen", _noting)
    listeners.registries.append(_on_everything)
    values.listening_to.append(lambda target: [rest for on, *rest in _listeners if on is target])
    described = {
        "MetaData": lambda m: (dict(m.naming_convention), m.schema, dict(m.tables), m.info),
        "Table": _table,
        "Column": _column,
        "TypeEngine": _type,
        "ClauseElement": _clause,
        "Mapper": _mapper,
        "QueryableAttribute": lambda attribute: (attribute.key, attribute.class_),
        "sessionmaker": lambda maker: (maker.class_.__bases__, maker.kw),
        **dict.fromkeys(("ClassManager", "registry"), lambda _: None),
    }
    objects.parts_of.update({("sqlalchemy", name): parts for name, parts in described.items()})


def _noting(original: Any) -> Any:
    def listen(target: Any, identifier: str, fn: Any, *arguments: Any, **keywords: Any) -> None:
        original(target, identifier, fn, *arguments, **keywords)
        home = getattr(fn, "__module__", None) or ""
        if isinstance(fn, sa.DDL) or not home.startswith(_PLUMBING) or home == "functools":
            _listeners.append((target, identifier, fn))

    return listen


def _on_everything() -> list[Any]:
    """One on a model or a table counts when that is reached."""
    found: dict[object, Any] = {}
    for number, (target, event, function) in enumerate(_listeners):
        if isinstance(target, type):
            if not is_projects(sys.modules.get(target.__module__)):
                found[number] = target.__name__, event, function
        elif any(base.__name__ in _ON_ANY_STATEMENT for base in type(target).__mro__):
            # Each run of env.py has a new engine, with the same listeners.
            place = type(target).__name__, event, getattr(function, "__code__", number)
            found[place] = *place[:2], function
    return list(found.values())


def _sql(element: Any) -> str:
    return str(element.compile(dialect=_DIALECT))


def _table(table: Any) -> Any:
    rules = [*table.constraints, *table.indexes]
    named = sorted(f"{type(rule).__name__} {rule.name} {rule.columns.keys()}" for rule in rules)
    statements = [sa.schema.CreateTable(table), *map(sa.schema.CreateIndex, table.indexes)]
    return list(table.columns), named, sorted(map(_sql, statements)), table.comment, table.info


def _column(column: Any) -> Any:
    defaults = (column.default, column.onupdate, column.server_default)
    return (
        (column.name, column.key, column.type, column.comment, column.info),
        (column.nullable, column.primary_key, column.unique, column.index),
        [getattr(each, "arg", None) or repr(each).partition("(")[0] for each in defaults],
        sorted(key.target_fullname for key in column.foreign_keys),
        column.table,
    )


def _type(kind: Any) -> Any:
    own = {k: v for k, v in vars(kind).items() if k[0] != "_" or k == "_variant_mapping"}
    worked_out = ("dispatch", "metadata", "table", "comparator", "memoized_inspect")
    return {k: v for k, v in sorted(own.items()) if k not in worked_out}


def _clause(clause: Any) -> Any:
    compiled = clause.compile(dialect=_DIALECT)
    columns = [(column.name, column.type) for column in getattr(clause, "columns", ())]
    return str(compiled), compiled.params, columns, getattr(clause, "name", None)


def _mapper(mapper: Any) -> Any:
    related = [
        (r.key, r.mapper.class_, r.secondary, r.lazy, sorted(r.cascade), str(r.primaryjoin))
        for r in mapper.relationships
    ]
    columns = [(each.key, list(each.columns)) for each in mapper.column_attrs]
    return mapper.local_table, columns, related, mapper.polymorphic_identity
