"""Spellings that mean the same and that the planner leaves apart.

The input is always what PostgreSQL printed, in which each operator has its own parentheses.
"""

import functools
import re
from collections.abc import Callable

from testdb.sql.code import Code
from testdb.sql.commands import edited
from testdb.sql.tokens import NUMBER, OPERATOR, PUNCTUATION, WORD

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
_TYPED_NUMBER = "quoted :: {NUMERIC|BIGINT|INTEGER|SMALLINT|REAL|DOUBLE PRECISION}"

Rewrite = Callable[[list[str]], list[str]]


def tokens(text: str) -> list[str]:
    return [token.text for token in Code.of(text).tokens]


@functools.lru_cache(maxsize=4096)  # it is asked of each column for each finding
def qualified_names(text: str) -> set[str]:
    """The names that follow a schema's, also that of a sequence in `nextval('...')`."""
    code = Code.of(text)
    relations = [Code.of(found["name"].value) for found in code.find_all("name :: REGCLASS")]
    return {found["name"].value for each in (code, *relations) for found in each.find_all(". name")}


def _inside_out(text: str, rewrite: Rewrite) -> list[str]:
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
    return rewrite([token for level in levels for token in level])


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
    return " ".join(_inside_out(text, _plain))


def _plain(level: list[str]) -> list[str]:
    if "ZONE" in level and level[(at := level.index("ZONE")) - 2 : at] == ["AT", "TIME"]:
        zone, moment = (" ".join(_plain(part)) for part in (level[at + 1 :], level[: at - 2]))
        return _plain(["timezone", f"( {zone} , {moment} )"])
    result: list[str] = []
    for token in level:
        name = result[-1] if result and token.startswith("(") else ""
        if name == "TRIM" and "FROM" in (inner := _top_level(token[1:-1])):
            side, *rest = inner
            characters, text = _split(rest, "FROM")
            result[-1], token = _TRIMS[side], f"( {text}{characters and ' , '}{characters} )"
        elif name == "SUBSTRING" and "FROM" in (inner := _top_level(token[1:-1])):
            result[-1], token = '"substring"', f"( {' , '.join(_split(inner, 'FROM', 'FOR'))} )"
        elif name == "timezone":
            token = re.sub(r"^\( '(?i:utc)'", "( 'UTC'", token)
        elif name in _FUNCTIONS:
            result[-1] = _FUNCTIONS[name]
        result.append(token)
    # CURRENT_TIMESTAMP(3) is not now().
    precise = {n for n, token in enumerate(result[1:]) if token.startswith("(")}
    return [token if n in precise else _WORDS.get(token, token) for n, token in enumerate(result)]


def _top_level(text: str) -> list[str]:
    return _inside_out(text, lambda level: level)


def canonical(text: str) -> str:
    """One text for expressions that differ only in order, or in how a number is written."""
    code = Code.of(text)
    numbers = [(t.start, t.end, t.text) for t in code.tokens if t.kind == NUMBER]
    for found in code.find_all(_TYPED_NUMBER):
        first, *_, last = found["all"].tokens
        if re.fullmatch(r"'-?\d+(\.\d+)?'", first.text):
            numbers.append((first.start, last.end, first.value))
    edits = [
        (start, end, n.rstrip("0").rstrip(".") if "." in n else n) for start, end, n in numbers
    ]
    return " ".join(_inside_out(edited(text, edits), _ordered))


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
    level = _top_level(query)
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
    words: list[str] = []
    for token in Code.of(body).tokens:
        if token.kind in (OPERATOR, PUNCTUATION):
            words.extend(token.text)  # one character each, as in the schemas that were saved
        else:
            words.append(token.value if token.kind == WORD else token.text)
    return " ".join(words).rstrip("; ")
