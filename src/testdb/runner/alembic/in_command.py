"""Learns the models and the version table from an Alembic that runs inside `command`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

from ...guard import policy
from .. import context
from ..tracing import reads


def watching(original: Any) -> Any:
    def run_migrations(self: Any, **options: Any) -> None:
        policy.note("version table", self.version_table)
        target = self.opts.get("target_metadata")
        if "_testdb.runner.serve" not in sys.modules and target is not None:
            with reads.paused():
                _note_models(list(target) if isinstance(target, (list, tuple)) else [target])
        original(self, **options)

    return run_migrations


def _note_models(metadatas: list[Any]) -> None:
    """By names under which another process can import them."""
    own = dict(_own_modules())
    for metadata in metadatas:
        holders = (
            f"{name}:{key}"
            for name, members in own.items()
            for key, value in members.items()
            if _holds(key, value, metadata)
        )
        if reference := next(holders, None):
            policy.note("models", reference)
    tables = {id(table) for metadata in metadatas for table in metadata.tables.values()}
    for members in own.values():
        mapped = (vars(v).get("__table__") for v in members.values() if issubclass(type(v), type))
        if not tables.isdisjoint(map(id, [*members.values(), *mapped])):
            policy.note("models module", members["__file__"])
    for folder in filter(context.is_projects, sys.path):
        policy.note("import path", folder)


def _holds(name: str, value: Any, metadata: Any) -> bool:
    """Without waking a lazy proxy."""
    may_have_one = issubclass(type(value), type) or name == "db"
    return value is metadata or (may_have_one and getattr(value, "metadata", None) is metadata)


def _own_modules() -> Iterator[tuple[str, dict[str, Any]]]:
    for name, module in list(sys.modules.items()):
        members = dict(getattr(module, "__dict__", {}))
        if name != "__main__" and context.is_projects(members.get("__file__") or "<none>"):
            yield name, members
