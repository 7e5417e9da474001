"""Has the hazards' observer see each statement that a migration's operations send."""

from __future__ import annotations

import ast
import linecache
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ...guard.patching import patch
from .. import context, messages, protocol
from ..hazards import Observer, session
from . import project, safe_forms


@dataclass
class _Step:
    """An operation that has begun."""

    operation: Any
    place: dict[str, Any]
    statements: list[str] = field(default_factory=list)


@dataclass
class _Watch:
    observer: Observer
    connection: Any
    steps: list[_Step] = field(default_factory=list)
    running: _Step | None = None
    deferred: list[tuple[Any, _Step]] = field(default_factory=list)  # to the migration's end


_watch: _Watch | None = None


@messages.handles(protocol.WatchDjango)
def watch(rows: dict[str, int]) -> None:
    global _watch
    patch("django.db.migrations.migration:Migration.apply", _following)
    patch("django.db.models.query:QuerySet.delete", _deleting)
    with project.connected() as connection:
        _watch = _Watch(Observer(rows), connection)
        connection.execute_wrappers.append(_execute)


@messages.handles(protocol.CollectDjangoHazards)
def collect() -> list[protocol.Hazard]:
    global _watch
    assert _watch
    ended, _watch = _watch, None
    ended.connection.execute_wrappers.remove(_execute)
    hazards = ended.observer.results()
    for step in ended.steps:
        at = step.place["file"], step.place["line"]
        own = [each for each in hazards if (each.file, each.line) == at and each.table]
        safer = safe_forms.of(step.operation, step.statements, None, {h.table for h in own})
        for hazard in own:
            hazard.operation = safe_forms.as_code(step.operation)
            hazard.safe_code = safe_forms.as_class_body(safer) if safer else ""
    return hazards


def _following(original: Any) -> Any:
    def apply(migration: Any, state: Any, editor: Any, *rest: Any, **options: Any) -> Any:
        if not _watch or editor.connection is not _watch.connection:
            return original(migration, state, editor, *rest, **options)
        operations = migration.operations
        migration.operations = _one_by_one(_watch, migration, operations, editor)
        try:
            return original(migration, state, editor, *rest, **options)
        finally:
            migration.operations, _watch.running = operations, None

    return apply


def _one_by_one(watch: _Watch, migration: Any, operations: Any, editor: Any) -> Iterator[Any]:
    file = project.file_of(migration)
    lines = _lines(file, type(migration).operations)
    watch.deferred.clear()
    for operation in operations:
        line = lines.get(id(operation), lines.get(0, 1))
        step = _Step(operation, {"revision": str(migration), "file": file, "line": line})
        watch.steps.append(step)
        watch.running = step
        yield operation
        watch.deferred += [(sql, step) for sql in editor.deferred_sql]


def _lines(file: str, operations: Any) -> dict[int, int]:
    """Where each operation is written, by its `id`. At 0, where their list is."""
    for node in ast.walk(ast.parse("".join(linecache.getlines(file)))):
        if isinstance(node, (ast.Assign, ast.AnnAssign)):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            if getattr(target, "id", "") == "operations":
                written = getattr(node.value, "elts", [])
                pairs = zip(operations, written) if len(written) == len(operations) else ()
                return {0: node.lineno, **{id(each): code.lineno for each, code in pairs}}
    return {}


def _execute(execute: Any, sql: Any, parameters: Any, many: bool, about: dict[str, Any]) -> Any:
    assert _watch
    step = _watch.running or next((s for text, s in _watch.deferred if str(text) == sql), None)
    callers = (frame.f_globals.get("__name__", "") for frame in context.callers())
    if not step or not isinstance(sql, str) or any(n.endswith(".introspection") for n in callers):
        return execute(sql, parameters, many, about)
    connection, observer = about["connection"], _watch.observer
    parameters = list(parameters) if many else parameters
    first = next(iter(parameters), None) if many else parameters
    text = sql if first is None else connection.ops.compose_sql(sql, first)
    step.statements.append(text)
    driver = connection.connection
    observer.before(session.through(driver), text, step.place, driver.autocommit)
    try:
        result = execute(sql, parameters, many, about)
    except Exception:
        observer.failed()
        raise
    observer.after()
    return result


def _deleting(original: Any) -> Any:
    """Where rows cascade or send signals, Django fetches them first, and may find none."""

    def delete(rows: Any, *arguments: Any, **keywords: Any) -> Any:
        result = original(rows, *arguments, **keywords)
        if _watch and _watch.running and not result[0] and rows.db == _watch.connection.alias:
            _watch.observer.may_delete(rows.model._meta.db_table, _watch.running.place)
        return result

    return delete
