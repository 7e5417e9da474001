"""A column's `default=` as SQL, so that the rows which are there already can get it too."""

from __future__ import annotations

import json
from typing import Any

import sqlalchemy as sa

from ...sql.tokens import quote_string

# No other function is called, since it could do anything, and one value may not suit all rows.
_FUNCTIONS = {
    "uuid4": "gen_random_uuid()",
    "datetime.now": "now()",
    "datetime.utcnow": "timezone('utc', now())",
    "date.today": "CURRENT_DATE",
}


def as_sql(column: Any, dialect: Any) -> str | None:
    value: Any = getattr(column.default, "arg", None)
    if column.default.is_callable:
        name = getattr(value, "__qualname__", "")
        if name not in ("dict", "list"):
            is_aware = name == "datetime.utcnow" and getattr(column.type, "timezone", False)
            return "now()" if is_aware else _FUNCTIONS.get(name)
        value = {} if name == "dict" else []
    try:
        if isinstance(column.type, sa.JSON) and not column.default.is_clause_element:
            return quote_string(json.dumps(value)).strip()
        if value == [] and isinstance(value, list):
            return "'{}'"
        clause = value if column.default.is_clause_element else sa.literal(value, column.type)
        # With these parameters, a percent sign is not doubled.
        plain = type(dialect)(paramstyle="named")
        plain._backslash_escapes = False
        return str(clause.compile(dialect=plain, compile_kwargs={"literal_binds": True}))
    except Exception:  # a type of the project's own may raise anything
        return None
