"""A value that a required setting of pydantic's would accept."""

from __future__ import annotations

import enum
import json
import typing
from contextlib import suppress
from typing import Any

TEXT = "only-for-tests"
CANDIDATES = (
    TEXT,
    "false",
    "1",
    "only-for-tests-" + "0" * 28 + "=",  # as long as a secret must be, and a valid Fernet key
    "http://localhost",
    "tests@example.com",
    "redis://localhost",
    "amqp://localhost",
    "00000000-0000-4000-8000-000000000000",
    "[]",
    "{}",
)


def for_field(field: Any) -> str:
    """Nothing if none of the candidates will do."""
    annotation = getattr(field, "annotation", None)
    members = (
        list(annotation) if isinstance(annotation, enum.EnumMeta) else typing.get_args(annotation)
    )
    choices = [getattr(member, "value", member) for member in members]
    for text in (*(c for c in choices if isinstance(c, str)), *CANDIDATES):
        with suppress(Exception):
            if _accepts(field, json.loads(text) if text[0] in "[{" else text):
                return text
    return ""


def _accepts(field: Any, value: object) -> bool:
    if hasattr(field, "validate"):  # pydantic 1
        return not field.validate(value, {}, loc="")[1]
    from pydantic import TypeAdapter

    annotated: Any = typing.Annotated
    TypeAdapter(annotated[field.annotation, field]).validate_python(value)
    return True
