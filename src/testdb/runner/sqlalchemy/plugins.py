"""Views, functions, triggers and policies that are declared for one of Alembic's plugins."""

from __future__ import annotations

import inspect
import sys
from typing import Any

_KINDS = ("schemas", "views", "functions", "procedures", "triggers")


def prepare(metadata: Any) -> None:
    """sqlalchemy-declarative-extensions builds them with the tables, once it is told to."""
    library = sys.modules.get("sqlalchemy_declarative_extensions")
    if library and not metadata.info.get("testdb"):
        metadata.info["testdb"] = True
        known = inspect.signature(library.register_sqlalchemy_events).parameters
        library.register_sqlalchemy_events(metadata, **{k: True for k in _KINDS if k in known})


def create_entities(connection: Any) -> None:
    """Those of alembic-utils, in whichever order works. Grants are not compared."""
    registry = getattr(sys.modules.get("alembic_utils.replaceable_entity"), "registry", None)
    entities = registry.entities() if registry else []
    pending = sorted(
        (e for e in entities if "Grant" not in type(e).__name__), key=lambda e: e.identity
    )
    while pending:
        failures = []
        for entity in pending:
            try:
                with connection.begin_nested():
                    connection.execute(entity.to_sql_statement_create())
            except Exception as error:
                failures.append((entity, error))
        if len(failures) == len(pending):
            raise failures[0][1]
        pending = [entity for entity, _ in failures]
