"""Turns an exception in the project's code into facts that testdb can explain."""

from __future__ import annotations

import linecache
import os
import re
import traceback
from typing import Any

from ..guard import policy
from . import context, dummy_values
from .protocol import Advice, Failure
from .tracing import variables


def describe(error: BaseException) -> Advice | Failure:
    if isinstance(error, policy.AdviceError):
        return Advice(error.args[0], list(error.args[1:]))
    chain = _chain(error)
    frames = [frame for link in chain for frame in traceback.extract_tb(link.__traceback__)]
    own = [f for f in frames if context.is_projects(f.filename) and os.path.isfile(f.filename)]
    places = [(frame.filename, frame.lineno or 0) for frame in own]
    if isinstance(error, SyntaxError) and error.filename:
        places.append((error.filename, error.lineno or 0))
    in_revision = [place for place in places if place[0] == getattr(error, "testdb_file", None)]
    file, line = (in_revision or places or [("", 0)])[-1]
    cause = getattr(error, "orig", None) or error
    root = _root(error)
    adds_something = _message(root) not in _message(cause) and not _sqlstate(root)
    return Failure(
        kind=type(error).__name__,
        message=_message(cause),
        sqlstate=next(filter(None, map(_sqlstate, [cause, *chain])), ""),
        statement=getattr(error, "statement", None) or "",
        revision=policy.running or "",
        file=file,
        line=line,
        source=linecache.getline(file, line).strip(),
        unset=_unset_variables(error, linecache.getline(file, line)),
        root=f"{type(root).__name__}: {_message(root)}" if adds_something else "",
        module=(root.name or "") if isinstance(root, ModuleNotFoundError) else "",
        traceback="".join(traceback.format_exception(type(error), error, error.__traceback__)),
    )


def _chain(error: BaseException | None) -> list[BaseException]:
    chain: list[BaseException] = []
    while error is not None and error not in chain:
        chain.append(error)
        error = error.__cause__
    return chain


def _root(error: BaseException) -> BaseException:
    """What it was raised from. One that was merely being handled counts if it is an import's."""
    last = _chain(error)[-1]
    earlier = None if last.__suppress_context__ else last.__context__
    is_import = isinstance(earlier, ImportError) and not isinstance(last, ModuleNotFoundError)
    return _root(earlier) if earlier and is_import else last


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


def _unset_variables(error: BaseException, source: str) -> dict[str, str]:
    """The variables whose absence seems to be the cause, each with a value that fits its type."""
    found = {}
    for problem in _validation_errors(error):
        if "missing" in problem["type"]:
            name = ".".join(map(str, problem["loc"])).lower()
            inner = [known for key, known in variables.fields.items() if key.startswith(f"{name}.")]
            required = [(v, f) for v, f in inner if getattr(f, "is_required", bool)()]
            for variable, field in required or [variables.fields.get(name, (name.upper(), None))]:
                found[variable] = dummy_values.for_field(field)
    if found:
        return found
    # None or an empty text in its place fails a step later, on the line that asked for it.
    is_for_none = "NoneType" in str(error) or "not None" in str(error)
    words = set(re.findall(r"\w+", str(error) + (source if is_for_none else "")))
    cast = re.search(r"\b(int|float|bool)\b", source)
    fitting = ("false" if cast[1] == "bool" else "1") if cast else ""
    return {name: fitting for name in variables.unset_variables if name in words}
