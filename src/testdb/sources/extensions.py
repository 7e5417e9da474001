"""Which extensions a project needs, told from its files or from a failure."""

import re
from collections.abc import Iterable
from pathlib import Path

from testdb import files
from testdb.runner.protocol import Failure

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
# At the start of a line, or of a string in a revision's `upgrade`: so under no condition.
_CREATED = re.compile(
    r"""(?im)^(?: {4}op\.execute\(\s*(?:(?:sa\.)?text\()?["']+\s*)?"""
    r"""CREATE EXTENSION (?:IF NOT EXISTS )?\\?"?([\w-]+)"""
)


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
    texts = (files.read_text(path, files.MAX_DATA_BYTES, "replace") for path in paths)
    bare = (re.sub(r"(?s)\$(\w*)\$.*?\$\1\$|/\*.*?\*/", "", text) for text in texts)
    return list(dict.fromkeys(name.lower() for text in bare for name in _CREATED.findall(text)))


def mentioned_in(paths: Iterable[Path]) -> list[str]:
    """Those that shell scripts create, wherever the words stand."""
    text = "\n".join(files.read_text(path, errors="replace") for path in paths)
    return re.findall(r"""(?i)CREATE EXTENSION (?:IF NOT EXISTS )?\\?"?([\w-]+)""", text)
