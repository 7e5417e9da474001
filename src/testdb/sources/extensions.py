"""Which extensions a project needs, told from its files or from a failure."""

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from testdb import files
from testdb.runner.protocol import Failure
from testdb.sql.scripts import split

_SIGNS = {
    r'type "(\w+\.)?citext(\[\])?"': "citext",
    r'type "(\w+\.)?hstore(\[\])?"': "hstore",
    r'type "(\w+\.)?(ltree|lquery)(\[\])?"': "ltree",
    r'type "(\w+\.)?cube(\[\])?"': "cube",
    r'type "(\w+\.)?(vector|halfvec|sparsevec)(\[\])?"': "vector",
    r'type "(\w+\.)?(geometry|geography)(\[\])?"': "postgis",
    r'operator class "\w+_trgm_ops"|function similarity\(': "pg_trgm",
    r'operator class "gi(n|st)__int\w*_ops"': "intarray",
    r"function uuid_generate_v\w+\(": "uuid-ossp",
    r"function (crypt|gen_salt|digest|hmac|gen_random_bytes)\(": "pgcrypto",
    r"function unaccent\(": "unaccent",
    r'no default operator class for access method "gist"': "btree_gist",
    r'no default operator class for access method "gin"': "btree_gin",
    r'access method "bloom"': "bloom",
}
_MISSING = re.compile(r'extension "([\w-]+)" is not available|/([\w-]+)\.control"')


def needed_for(failure: Failure) -> str | None:
    """The one that would have given a failed statement its type, function or operator class."""
    if failure.sqlstate not in ("42704", "42883"):  # undefined object, undefined function
        return None
    return next((name for text, name in _SIGNS.items() if re.search(text, failure.message)), None)


def missing(failure: Failure) -> str | None:
    """The one that the server does not have."""
    found = _MISSING.search(failure.message)
    return (found[1] or found[2]) if found else None


def created_in(paths: Iterable[Path]) -> list[str]:
    """Those that are created under no condition, so not in a DO block or behind an `if`."""
    names = []
    for path in paths:
        text = files.read_text(path, files.MAX_DATA_BYTES, "replace")
        if "extension" not in text.lower():
            continue
        with suppress(SyntaxError, ValueError):  # the build says what is wrong with the file
            for script in _executed(text) if path.suffix == ".py" else [text]:
                for statement in split([script]):
                    if found := statement.code.match("CREATE EXTENSION [IF NOT EXISTS] name"):
                        names.append(found["name"].value)
    return list(dict.fromkeys(names))


def _executed(revision: str) -> Iterator[str]:
    """The SQL that a revision's functions give straight to `op.execute`."""
    functions = (node for node in ast.parse(revision).body if isinstance(node, ast.FunctionDef))
    for line in (line for function in functions for line in function.body):
        if isinstance(line, ast.Expr) and ast.unparse(line).startswith("op.execute("):
            constants = (node.value for node in ast.walk(line) if isinstance(node, ast.Constant))
            yield from (value for value in constants if isinstance(value, str))


def mentioned_in(paths: Iterable[Path]) -> list[str]:
    """Those that shell scripts create, wherever the words stand."""
    text = "\n".join(files.read_text(path, errors="replace") for path in paths)
    return re.findall(r"""(?i)CREATE EXTENSION (?:IF NOT EXISTS )?\\?"?([\w-]+)""", text)
