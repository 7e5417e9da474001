"""Spellings that mean the same and that the planner leaves apart.

The input is always what PostgreSQL printed, in which each operator has its own parentheses.
"""

import re
from collections.abc import Callable

_TOKEN = re.compile(
    r"""--[^\n]*|/\*.*?\*/|[Ee]'(?:[^'\\]|''|\\.)*'|'(?:[^']|'')*'|"(?:[^"]|"")*"
      |(\$\w*\$).*?\1|\d+\.\d+|[\w$]+|::|[-+*/<>=~!@\#%^&|?]+|\S""",
    re.VERBOSE | re.DOTALL,
)
_WORDS = {
    "CURRENT_TIMESTAMP": "now ( )",
    "LOCALTIMESTAMP": "( now ( ) ) :: timestamp",
    "CURRENT_DATE": "( now ( ) ) :: date",
    "CURRENT_ROLE": "CURRENT_USER",
    "USER": "CURRENT_USER",
}
_FUNCTIONS = {
    "transaction_timestamp": "now",
    "char_length": "length",
    "character_length": "length",
    "ceiling": "ceil",
    "pow": "power",
}
_TRIMS = {"BOTH": "btrim", "LEADING": "ltrim", "TRAILING": "rtrim"}
_QUANTIFIERS = {"ANY": "OR", "ALL": "AND"}
_MIRRORED = {">": "<", ">=": "<="}
_NUMBER = re.compile(
    r"'(-?\d+(?:\.\d+)?)' :: (?:numeric|bigint|integer|smallint|real|double precision)"
    r"""|'(?:[^']|'')*'|"(?:[^"]|"")*"|(?<![\w.])(\d+\.\d+)"""
)

Rewrite = Callable[[list[str]], list[str]]


def tokens(text: str) -> list[str]:
    return [m[0] for m in _TOKEN.finditer(text) if not m[0].startswith(("--", "/*"))]


def _inside_out(text: str, rewrite: Rewrite) -> str:
    """Rewrite each level of parentheses, which then is one token of the level around it."""
    levels: list[list[str]] = [[]]
    for token in tokens(text):
        if token == "(":
            levels.append([])
        elif token == ")" and len(levels) > 1:
            inner = levels.pop()
            levels[-1].append(f"( {' '.join(rewrite(inner))} )")
        else:
            levels[-1].append(token)
    return " ".join(rewrite([token for level in levels for token in level]))


def _split(level: list[str], *separator: str) -> list[str]:
    parts: list[list[str]] = [[]]
    for token in level:
        if token in separator:
            parts.append([])
        else:
            parts[-1].append(token)
    return [" ".join(part) for part in parts]


def plain(text: str) -> str:
    """The same expression, with ordinary functions in place of SQL's special syntax."""
    return _inside_out(text, _plain)


def _plain(level: list[str]) -> list[str]:
    if "ZONE" in level and level[(at := level.index("ZONE")) - 2 : at] == ["AT", "TIME"]:
        zone, moment = (" ".join(_plain(part)) for part in (level[at + 1 :], level[: at - 2]))
        return _plain(["timezone", f"( {zone} , {moment} )"])
    result: list[str] = []
    for token in level:
        name = result[-1] if result and token.startswith("(") else ""
        if name == "TRIM" and "FROM" in (inner := _top_level(token)):
            side, *rest = inner
            characters, text = _split(rest, "FROM")
            result[-1], token = _TRIMS[side], f"( {text}{characters and ' , '}{characters} )"
        elif name == "SUBSTRING" and "FROM" in (inner := _top_level(token)):
            result[-1], token = '"substring"', f"( {' , '.join(_split(inner, 'FROM', 'FOR'))} )"
        elif name == "timezone":
            token = re.sub(r"^\( '(?i:utc)'", "( 'UTC'", token)
        elif name in _FUNCTIONS:
            result[-1] = _FUNCTIONS[name]
        result.append(token)
    precise = {n for n, token in enumerate(result[1:]) if token.startswith("(")}
    return [token if n in precise else _WORDS.get(token, token) for n, token in enumerate(result)]


def _top_level(group: str) -> list[str]:
    found: list[list[str]] = []

    def collect(level: list[str]) -> list[str]:
        found.append(level)
        return level

    _inside_out(group[1:-1], collect)
    return found[-1]


def canonical(text: str) -> str:
    """One text for expressions that differ only in order, or in how a number is written."""

    def number(found: re.Match[str]) -> str:
        digits = found[1] or found[2]
        if not digits:
            return found[0]
        return digits.rstrip("0").rstrip(".") if "." in digits else digits

    return _inside_out(_NUMBER.sub(number, " ".join(tokens(text))), _ordered)


def _ordered(level: list[str]) -> list[str]:
    for word in ("OR", "AND"):
        if word in level and "CASE" not in level:
            return [f" {word} ".join(sorted(set(_split(level, word))))]
    if len(level) > 3 and level[-2] in _QUANTIFIERS:
        return _spelled_out(level, _QUANTIFIERS[level[-2]])
    operators = [token for token in level if token in ("=", "<>", ">", ">=", "+", "*")]
    if len(operators) != 1 or {",", "CASE"} & set(level) or len(level) < 3:
        return level
    operator, sides = operators[0], _split(level, operators[0])
    if operator in _MIRRORED:
        return [sides[1], _MIRRORED[operator], sides[0]]
    return [min(sides), operator, max(sides)]


def _spelled_out(level: list[str], word: str) -> list[str]:
    """`a = ANY ('{1,2}')`, which is what IN becomes, as `a = 1 OR a = 2`."""
    array = re.fullmatch(r"\( '\{([^{].*)\}' :: (.*) \[ \] \)", level[-1], re.DOTALL)
    if not array:
        return level
    terms = []
    for quoted, bare in re.findall(r'"((?:[^"\\]|\\.)*)"|([^,]+)', array[1], re.DOTALL):
        value = bare if bare == "NULL" else "'" + re.sub(r"\\(.)", r"\1", quoted or bare) + "'"
        terms.append(canonical(f"( {' '.join(level[:-2])} {value} :: {array[2]} )"))
    return [f" {word} ".join(sorted(set(terms)))]


def without_column_order(query: str) -> str:
    """`SELECT *` lists a table's columns in whichever order they were added."""
    level = _top_level(f"({query})")
    if level[0] != "SELECT" or "FROM" not in level or level.count("SELECT") > 1:
        return query
    start, end = 1 + (level[1] == "DISTINCT"), level.index("FROM")
    if level[start] == "ON":
        return query
    return " ".join(
        [*level[:start], " , ".join(sorted(_split(level[start:end], ","))), *level[end:]]
    )


def of_body(body: str, language: str) -> str:
    """A function's text without its layout, comments and letter case."""
    if language not in ("sql", "plpgsql"):
        return body.strip()
    # Operators part into single characters, since `a=-1` and `a = -1` are the same.
    words = (t if t[-1] in "'\"$" else t.lower() for t in tokens(body))
    parted = (" ".join(word) if re.fullmatch(r"[^\w'\"$]+", word) else word for word in words)
    return " ".join(parted).rstrip("; ")
