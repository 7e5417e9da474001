"""Operations that do what another does, without a long lock and without breaking inserts."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from ...sql import online
from ...sql.code import Code, statements
from ...sql.online import ALTER, Statement
from .changes import model_of

_RULES_OF_A_COLUMN = (
    f"{ALTER} ADD COLUMN column plain... unique={{[UNIQUE]}} check={{[CHECK ( ... )]}}"
    " [CONSTRAINT name key={REFERENCES ...}] $"
)


class SafeForm(NamedTuple):
    operations: list[Any]
    is_atomic: bool


def of(
    operation: Any, forwards: list[str], backwards: list[str] | None, large: Collection[str]
) -> SafeForm | None:
    """From the SQL that it runs. None if it is as safe as it can be."""
    from django.contrib.postgres import operations as postgres
    from django.db import migrations, models, router

    if not operation.reduces_to_sql or type(operation).__module__ not in (
        migrations.AddField.__module__,
        migrations.AddIndex.__module__,
    ):
        return None
    plain = [each for text in forwards for each in statements(text) if not each.match("SET")]
    steps = [step for each in plain for step in _safely(each, operation, large)]
    if [step.sql for step in steps] == [each.text for each in plain]:
        return None
    if type(operation) is migrations.AddIndex:
        return SafeForm([postgres.AddIndexConcurrently(**operation.deconstruct()[2])], False)
    if isinstance(getattr(operation, "constraint", None), models.CheckConstraint):
        model, check = operation.model_name, operation.constraint
        added = postgres.AddConstraintNotValid(model_name=model, constraint=check)
        return SafeForm([added, postgres.ValidateConstraint(model, name=check.name)], False)
    # As Django itself does, since a table cannot be altered while its checks are deferred.
    sql = [
        f"{step.sql}; SET CONSTRAINTS ALL IMMEDIATE" if step.sql.startswith("UPDATE") else step.sql
        for step in steps
    ]
    options: dict[str, Any] = {} if backwards is None else {"reverse_sql": backwards}
    if router.routers:  # so that it runs only where the model's table is
        options["hints"] = {"model_name": model_of(operation).lower()}
    raw = migrations.RunSQL(sql=sql, **options)
    both = migrations.SeparateDatabaseAndState(
        state_operations=[operation], database_operations=[raw]
    )
    return SafeForm([both], not any(step.commits_alone for step in steps))


def _safely(statement: Code, operation: Any, large: Collection[str]) -> Iterator[Statement]:
    if statement.match(f"{ALTER} ALTER COLUMN column DROP DEFAULT $") and _has_constant(operation):
        return  # the deployed code's inserts need it
    on = statement.match(ALTER) or statement.match("CREATE ... ON [schema .] unqualified")
    if not on or on["unqualified"].value not in large:
        yield Statement(statement.text)
        return
    for part in _with_rules_apart(statement):
        yield from online.without_long_lock(part) or [Statement(part.text)]


def _has_constant(operation: Any) -> bool:
    """Django works a default out once, which is no good for later rows if it is a clock's."""
    from django.db.migrations import AddField

    field = operation.field if isinstance(operation, AddField) else None
    if not field or field.null or field.unique or getattr(field, "auto_now", False):
        return False
    if not field.has_default():
        return bool(field.blank and field.empty_strings_allowed)
    return not callable(field.default) or field.default in (dict, list)


def _with_rules_apart(statement: Code) -> list[Code]:
    found = statement.match(_RULES_OF_A_COLUMN)
    if not found:
        return [statement]
    table, column = found["table"].text, found["column"].text
    rules = [f"UNIQUE ({column})"] if found["unique"] else []
    rules += [found["check"].text] if found["check"] else []
    key = f"CONSTRAINT {found['name'].text} {{}}{found['key'].text}" if found["key"] else ""
    if key and found["plain"].search("DEFAULT"):  # with none, there are no rows to check
        rules.append(key.replace("{}", f"FOREIGN KEY ({column}) ", 1))
        key = ""
    added = f"ALTER TABLE {table} ADD COLUMN {column} {found['plain'].text} {key.replace('{}', '')}"
    return [Code.of(added), *(Code.of(f"ALTER TABLE {table} ADD {rule}") for rule in rules)]


def as_code(operation: Any) -> str:
    from django.db.migrations.writer import OperationWriter

    try:
        return str(OperationWriter(operation, indentation=0).serialize()[0])
    except Exception:  # as for a function in a module whose name begins with a digit
        return f"migrations.{type(operation).__name__}(...),"


def as_class_body(form: SafeForm) -> str:
    listed = textwrap.indent("\n".join(map(as_code, form.operations)), "    ")
    return f"{'' if form.is_atomic else 'atomic = False'}\noperations = [\n{listed}\n]".lstrip()
