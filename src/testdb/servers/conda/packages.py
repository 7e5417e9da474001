"""Which of conda-forge's packages has which extension."""

import re
from collections.abc import Iterable

_PACKAGES = {
    "vector": "pgvector",
    "postgis(_raster|_topology|_tiger_geocoder)?|address_standardizer(_data_us)?": "postgis",
    "pgrouting": "pgrouting",
}
_CONTRIB = """
    amcheck autoinc bloom btree_gin btree_gist citext cube dblink dict_int dict_xsyn earthdistance
    file_fdw fuzzystrmatch hstore insert_username intagg intarray isn lo ltree moddatetime
    pageinspect pg_buffercache pg_freespacemap pg_prewarm pg_stat_statements pg_surgery pg_trgm
    pg_visibility pgcrypto pgrowlocks pgstattuple plpgsql postgres_fdw refint seg sslinfo tablefunc
    tcn tsm_system_rows tsm_system_time unaccent uuid-ossp xml2
"""
OFFER = "vector, postgis, pgrouting, and those that come with PostgreSQL"


def bringing(extensions: Iterable[str]) -> list[str]:
    """The packages that are needed beside the server's own."""
    return sorted(
        {p for name in extensions for names, p in _PACKAGES.items() if re.fullmatch(names, name)}
    )


def lacking(extensions: Iterable[str]) -> list[str]:
    return [name for name in extensions if name not in _CONTRIB.split() and not bringing([name])]
