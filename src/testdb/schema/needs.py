"""Which extension a failed `create_all` evidently needs."""

import re

from testdb.schema.failures import Failure

_EXTENSIONS = {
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


def extension_for(failure: Failure) -> str | None:
    if failure.sqlstate not in ("42704", "42883"):  # undefined object, undefined function
        return None
    return next(
        (name for text, name in _EXTENSIONS.items() if re.search(text, failure.message)), None
    )
