"""What Alembic has to say about drift: env.py's filters, and its own comparison."""

from __future__ import annotations

import warnings
from typing import Any

import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from ..messages import handles
from ..protocol import Autogenerate, FindExcluded, Operation, SchemaObject
from ..sqlalchemy import connections, models
from . import migrations


def _options() -> dict[str, Any]:
    environment = getattr(migrations, "environment", None)
    return dict(environment.options[0]) if environment and environment.options else {}


@handles(FindExcluded)
def excluded(objects: list[SchemaObject]) -> list[int]:
    options = _options()
    if not options.get("include_object") and not options.get("include_name"):
        return []

    def work(connection: Any) -> list[int]:
        filters = _Filters(models.as_env_py_has_it(connection), options)
        return [index for index, item in enumerate(objects) if not filters.include(item)]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of types and indexes that SQLAlchemy cannot reflect
        return connections.with_connection(work)


class _Filters:
    """Calls `include_name` and `include_object` with the arguments that Alembic would give."""

    def __init__(self, connection: Any, options: dict[str, Any]) -> None:
        self._connection = connection
        self._by_name = options.get("include_name") or (lambda *_: True)
        self._by_object = options.get("include_object") or (lambda *_: True)
        self._all_schemas = options.get("include_schemas")
        self._default = connection.exec_driver_sql("SELECT current_schema()").scalar()
        self._reflected = sa.MetaData()
        self._models = {(t.schema or self._default, t.name): t for t in models.tables()}

    def include(self, item: SchemaObject) -> bool:
        kind, schema, table, name = item.kind, item.schema, item.table, item.name
        model = self._models.get((schema, table))
        named = None if schema == self._default else schema
        if (self._all_schemas or not named) and not self._by_name(named, "schema", {}):
            return False
        if not table:
            return True
        qualified = f"{named}.{table}" if named else table
        parents = {"schema_name": named, "schema_qualified_table_name": qualified}
        built = self._reflect(named, table)
        if built is None and model is None:  # it is only in a database that is not at hand
            built = sa.Table(table, sa.MetaData(), schema=named)
        if built is not None and not self._by_name(table, "table", parents):
            return False
        if not self._ask(model, built, table, "table"):
            return False
        if kind == "table":
            return True
        ours, theirs = _member(model, kind, name), _member(built, kind, name)
        if ours is None and theirs is None and built is not None and kind in ("column", "index"):
            theirs = sa.Column(name, sa.Text) if kind == "column" else sa.Index(name)
            theirs.table = built
        if theirs is not None and not self._by_name(name, kind, {**parents, "table_name": table}):
            return False
        return self._ask(ours, theirs, name, kind)

    def _ask(self, model: Any, built: Any, name: str, kind: str) -> bool:
        if model is not None:
            return bool(self._by_object(model, name, kind, False, built))
        return built is None or bool(self._by_object(built, name, kind, True, None))

    def _reflect(self, schema: str | None, name: str) -> Any:
        try:
            return sa.Table(name, self._reflected, schema=schema, autoload_with=self._connection)
        except sa.exc.NoSuchTableError:
            return None


def _member(table: Any, kind: str, name: str) -> Any:
    if table is None:
        return None
    members = {"column": table.columns, "index": table.indexes}.get(kind, table.constraints)
    return next((member for member in members if member.name == name), None)


@handles(Autogenerate)
def compare(version_tables: list[str]) -> list[Operation]:
    defaults = {"compare_type": True, "include_schemas": False}  # plugins count on these
    options = {**defaults, **_options(), "target_metadata": models.metadatas}

    def work(connection: Any) -> list[Any]:
        connection = models.as_env_py_has_it(connection)
        migration = MigrationContext.configure(connection, opts=options)
        return list(compare_metadata(migration, models.metadatas))  # type: ignore[arg-type]

    groups = connections.with_connection(work)
    found = [_describe(d) for group in groups for d in (group if type(group) is list else [group])]
    return [operation for operation in found if operation.table not in version_tables]


def _describe(difference: Any) -> Operation:
    action, *rest = difference if isinstance(difference, tuple) else ("change", difference)
    if action.startswith("modify_") and len(rest) >= 6:
        old, new = (getattr(value, "arg", value) for value in rest[-2:])
        return Operation(action, rest[0] or "", rest[1], rest[2], f"{old} -> {new}")
    if action.endswith("_column"):
        return Operation(action, rest[0] or "", rest[1], rest[2].name, "")
    item = rest[0] if rest else None
    table = item if isinstance(item, sa.Table) else getattr(item, "table", None)
    name = str(getattr(item, "name", None) or "")
    if table is None:  # a plugin's
        return Operation(action, "", "", name, ", ".join(map(str, rest))[:200])
    return Operation(action, table.schema or "", table.name, name, "")
