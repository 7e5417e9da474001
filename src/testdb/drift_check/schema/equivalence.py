"""Differences in the catalogs that make no difference to what a database does.

These are applied when two schemas are compared, and so also to one that was saved earlier.
"""

import json
import re
from contextlib import suppress
from typing import Any

from testdb.sql.code import Code
from testdb.sql.tokens import STRING

_NUMBER, _COMPARES = r"-?[\d.]+", r"(?:=|<>|<|<=)"
_WIDENED = r"\( ([\w.]+|\"[^\"]+\") \) :: (?:double precision|real|numeric|bigint)"
# ALTER TYPE leaves the old type's cast on a column that is compared with a number.
_CASTS = (
    re.compile(rf"(\( {_NUMBER} {_COMPARES} ){_WIDENED}( \))"),
    re.compile(rf"(\( ){_WIDENED}( {_COMPARES} {_NUMBER} \))"),
)
_BOOLEANS = {"true": "on", "yes": "on", "t": "on", "false": "off", "no": "off", "f": "off"}


def loosely(attribute: str, meaning: str) -> str:
    if attribute == "storage":
        return _options(meaning.split(", "))
    if attribute == "definition":
        meaning = split_storage(meaning)[0]
    if meaning.startswith("["):  # an index, or the checks of a domain
        with suppress(ValueError):
            return json.dumps(_loosened(json.loads(meaning)))
    return str(_loosened(meaning))


def _loosened(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _loosened(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_loosened(each) for each in value]
    if not isinstance(value, str):
        return value
    result, position = "", 0
    for string in (token for token in Code.of(value).tokens if token.kind == STRING):
        result += _comparisons(value[position : string.start])
        is_pattern = result.endswith(("~~ ", "~~* "))  # of LIKE
        result += re.sub(r"(?<!\\)%%+", "%", string.text) if is_pattern else string.text
        position = string.end
    return result + _comparisons(value[position:])


def _comparisons(code: str) -> str:
    for cast in _CASTS:
        code = cast.sub(r"\1\2\3", code)
    return re.sub(rf"\( ({_NUMBER}) (=|<>) ([\w.]+) \)", r"( \3 \2 \1 )", code)


def split_storage(meaning: str) -> tuple[str, str | None]:
    """An index's meaning without its storage options, and those."""
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        first, parts, flags = json.loads(meaning)
        storage = parts.pop("storage")
        return json.dumps([first, parts, flags], sort_keys=True), storage and _options(storage)
    return meaning, None


def _options(options: list[str]) -> str:
    spelled = []
    for name, _, value in (option.lower().partition("=") for option in options):
        value = _BOOLEANS.get(value, value)
        if re.search("update|dedup|enabled|summarize|truncate", name):
            value = {"1": "on", "0": "off"}.get(value, value)
        with suppress(ValueError):
            value = f"{float(value):g}"
        spelled.append(f"{name}={value}")
    return ", ".join(sorted(spelled))
