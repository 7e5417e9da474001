"""Turns an exception in the project's code into facts that testdb can explain."""

from __future__ import annotations

import linecache
import re
import traceback
from typing import Any

from ..guard import policy
from . import context, variables
from .protocol import Advice, Failure


def describe(error: BaseException) -> Advice | Failure:
    if isinstance(error, policy.AdviceError):
        return Advice(error.args[0], list(error.args[1:]))
    chain = _chain(error)
    frames = [frame for link in chain for frame in traceback.extract_tb(link.__traceback__)]
    places = [(f.filename, f.lineno or 0) for f in frames if context.is_projects(f.filename)]
    if isinstance(error, SyntaxError) and error.filename:
        places.append((error.filename, error.lineno or 0))
    in_revision = [place for place in places if place[0] == getattr(error, "testdb_file", None)]
    file, line = (in_revision or places or [("", 0)])[-1]
    cause = getattr(error, "orig", None) or error
    return Failure(
        kind=type(error).__name__,
        message=_message(cause),
        sqlstate=next(filter(None, map(_sqlstate, [cause, *chain])), ""),
        statement=getattr(error, "statement", None) or "",
        revision=policy.running or "",
        file=file,
        line=line,
        source=linecache.getline(file, line).strip(),
        unset=_unset_variables(error),
        module=(error.name or "") if isinstance(error, ModuleNotFoundError) else "",
        traceback="".join(traceback.format_exception(type(error), error, error.__traceback__)),
    )


def _chain(error: BaseException | None) -> list[BaseException]:
    chain: list[BaseException] = []
    while error is not None and error not in chain:
        chain.append(error)
        error = error.__cause__
    return chain


def _message(error: BaseException) -> str:
    if error.args and isinstance(error.args[0], dict) and "M" in error.args[0]:  # pg8000
        return str(error.args[0]["M"])
    if problems := _validation_errors(error):  # pydantic's own text repeats every secret
        return "; ".join(f"{'.'.join(map(str, p['loc']))}: {p['msg']}" for p in problems)
    return re.sub(r"^<class '[\w.]+'>: ", "", str(error).strip())


def _sqlstate(error: BaseException) -> str:
    if error.args and isinstance(error.args[0], dict):
        return str(error.args[0].get("C", ""))
    return str(getattr(error, "sqlstate", None) or getattr(error, "pgcode", None) or "")


def _validation_errors(error: Any) -> list[dict[str, Any]]:
    is_pydantic = type(error).__module__.startswith("pydantic") and hasattr(error, "errors")
    return list(error.errors()) if is_pydantic else []


def _unset_variables(error: BaseException) -> list[str]:
    """The variables whose absence seems to be the cause."""
    fields = [str(p["loc"][0]) for p in _validation_errors(error) if "missing" in p["type"]]
    if fields:
        return [variables.field_variables.get(name.lower(), name.upper()) for name in fields]
    words = set(re.findall(r"\w+", str(error)))
    return [name for name in dict.fromkeys(variables.unset_variables) if name in words]
