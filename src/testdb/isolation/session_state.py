"""Whether SQL can leave something in its server session that a rollback does not clear.

That is a custom setting, which exists from then on, a prepared statement, an advisory lock or a
random seed. PostgreSQL does not list a session's custom settings, so this goes by the code that
may have run. When in doubt, the answer is yes, which only costs a new session.
"""

import functools
import re
from collections.abc import Callable
from typing import Any

from testdb.sql.code import statements

_FUNCTIONS = "set_config|setseed|advisory|_to_xml"  # the last run a query that is given as a value
_PLAIN = "[(] [(] [(] {SELECT|INSERT|UPDATE|DELETE|MERGE|WITH|VALUES|TABLE|SHOW|LOCK|TRUNCATE}"
_LASTING = "{SET|RESET|PREPARE|LOAD|DO|CREATE|ALTER}"
_STATELESS_EXTENSIONS = """
    btree_gin btree_gist citext cube earthdistance fuzzystrmatch hstore intarray ltree pg_trgm
    pgcrypto plpgsql postgis unaccent uuid-ossp vector
"""
_FIRST_OID = 16384  # of the objects that are not PostgreSQL's own
_OF_THE_PROJECT = f"""
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang
    WHERE p.oid >= {_FIRST_OID} AND NOT EXISTS (
        SELECT FROM pg_depend WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e')
"""
_UNKNOWN_CODE = f"""
    WITH trees (tree) AS (
        SELECT ev_action::text FROM pg_rewrite WHERE oid >= {_FIRST_OID}
        UNION ALL SELECT adbin::text FROM pg_attrdef
        UNION ALL SELECT conbin::text FROM pg_constraint
        UNION ALL SELECT concat(polqual, polwithcheck) FROM pg_policy
        UNION ALL SELECT tgqual::text FROM pg_trigger
        UNION ALL SELECT typdefaultbin::text FROM pg_type
        UNION ALL SELECT concat(prosqlbody, proargdefaults) {_OF_THE_PROJECT})
    SELECT EXISTS (SELECT FROM trees WHERE tree ~ (
               SELECT ':(op)?funcid (' || string_agg(oid::text, '|') || ') '
               FROM pg_proc WHERE proname ~ '{_FUNCTIONS}'))
        OR EXISTS (SELECT FROM pg_extension
                   WHERE extname NOT IN {tuple(_STATELESS_EXTENSIONS.split())})
        OR EXISTS (SELECT {_OF_THE_PROJECT} AND (lanname NOT IN ('sql', 'plpgsql', 'internal')
                                                 OR proconfig::text ~ '[.]'))
"""


@functools.lru_cache(maxsize=1024)  # SQLAlchemy sends the same texts again and again
def may_come_from(statement: str) -> bool:
    is_plain = all(each.match(_PLAIN) for each in statements(statement))
    return not is_plain or bool(re.search(_FUNCTIONS, statement, re.IGNORECASE))


def may_come_from_the_schema(rows: Callable[[str], list[Any]]) -> bool:
    """A plain statement can run a trigger, a default, a view or a policy."""
    if rows(_UNKNOWN_CODE)[0][0]:
        return True
    return any(_in_body(body) for (body,) in rows(f"SELECT prosrc {_OF_THE_PROJECT}"))


def _in_body(body: str) -> bool:
    return bool(re.search(_FUNCTIONS, body, re.IGNORECASE)) or any(
        each.match(_LASTING) or each.search("EXECUTE") for each in statements(body, is_body=True)
    )
