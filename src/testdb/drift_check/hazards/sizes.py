"""What is known of production's tables: from its statistics, a file of them, or the settings."""

import math
from dataclasses import asdict, dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

from testdb import files
from testdb.drift_check.history import against
from testdb.drift_check.scratch import ScratchDatabases
from testdb.errors import SettingsError
from testdb.progress import plural
from testdb.servers.connecting import Connection

_FORMAT, _VERSION = "testdb-sizes", 1
_SMALL_ROWS, _SMALL_BYTES = 10_000, 64 * 2**20
_BEGIN = "SET TRANSACTION READ ONLY; SET LOCAL lock_timeout = '10s'; SET LOCAL search_path = ''"
# A table may have grown since it was analysed, which its file and its counter of live rows show.
# An empty partition needs no statistics.
_TABLES = """
    SELECT nspname::text, t.relname::text, sum(greatest(
               c.reltuples, pg_stat_get_live_tuples(c.oid),
               c.reltuples / nullif(c.relpages, 0) * pg_relation_size(c.oid)
                   / current_setting('block_size')::int))::bigint,
           sum(pg_table_size(c.oid))::bigint, sum(greatest(c.reltuples, 0))::float8
    FROM pg_class t JOIN pg_namespace n ON n.oid = relnamespace, LATERAL (
        SELECT relid::oid FROM pg_partition_tree(t.oid) WHERE isleaf UNION SELECT t.oid
    ) part JOIN pg_class c ON c.oid = relid AND c.relkind <> 'p'
    WHERE t.relkind IN ('r', 'p', 'm') AND nspname !~ '^pg_' AND nspname <> 'information_schema'
    GROUP BY 1, 2
    HAVING bool_and(c.reltuples >= 0
                    OR c.oid <> t.oid AND c.relkind = 'r' AND pg_relation_size(c.oid) = 0)
"""
_COLUMNS = """
    SELECT schemaname::text, tablename::text, attname::text, null_frac, n_distinct
    FROM pg_stats ORDER BY 1, 2, 3, inherited
"""


@dataclass(frozen=True)
class Shares:
    """Of a table's rows: those with no value in a column, and those that repeat another's."""

    nulls: float
    duplicates: float


@dataclass(frozen=True)
class TableSize:
    rows: int
    bytes: int
    columns: dict[str, Shares] = field(default_factory=dict)

    def nulls(self, names: list[str]) -> str | None:
        """What speaks against NOT NULL."""
        share = max((self.columns[name].nulls for name in names if name in self.columns), default=0)
        return f"{_percent(share)} of its {self.rows:,} rows have none" if share else None

    def duplicates(self, names: list[str]) -> str | None:
        """What speaks against a unique key: fewer combinations of values than rows."""
        if not (self.rows and names and set(names) <= self.columns.keys()):
            return None
        shares = [self.columns[name] for name in names]
        if not all(each.duplicates for each in shares):
            return None
        combinations = math.prod(self.rows * (1 - e.nulls - e.duplicates) for e in shares)
        share = 1 - sum(each.nulls for each in shares) - combinations / self.rows
        return f"{_percent(share)} of its {self.rows:,} rows are duplicates" if share > 0 else None


@dataclass(frozen=True)
class Sizes:
    small: tuple[str, ...] = ()  # patterns
    tables: dict[str, TableSize] | None = None  # by schema and name

    @property
    def origin(self) -> str:
        if self.tables is not None:
            return f"the sizes of {plural(len(self.tables), 'table')}"
        return "the tables in `small` taken as small" if self.small else "each taken to be large"

    def of(self, schema: str, table: str) -> TableSize | None:
        return (self.tables or {}).get(f"{schema}.{table}")

    def is_small(self, schema: str, table: str) -> bool:
        known = self.of(schema, table)
        is_measured = bool(known and known.rows <= _SMALL_ROWS and known.bytes <= _SMALL_BYTES)
        return is_measured or self._is_named(schema, table)

    def describe(self, schema: str, table: str) -> str:
        if known := self.of(schema, table):
            size = f"{known.rows:,} row{'s' * (known.rows != 1)}, {_amount(known.bytes)}"
            return f"small: {size}" if self.is_small(schema, table) else size
        if self._is_named(schema, table):
            return "small, as the settings say"
        return "" if self.tables is None else "it has no statistics, so it counts as large"

    def _is_named(self, schema: str, table: str) -> bool:
        patterns = (pattern.removeprefix("table:") for pattern in self.small)
        return any(fnmatchcase(table, p) or fnmatchcase(f"{schema}.{table}", p) for p in patterns)

    def save(self, path: Path) -> None:
        files.check_replaceable(path, _FORMAT, _VERSION)
        tables = {name: asdict(size) for name, size in sorted((self.tables or {}).items())}
        files.write_versioned(path, _FORMAT, _VERSION, {"tables": tables})


def find(scratch: ScratchDatabases, given: str | None) -> Sizes:
    """`given` is a URL or a file, which takes the place of the setting."""
    settings = scratch.plan.settings.drift
    if given and "://" in given:
        with against.live(scratch, given) as connection:
            return Sizes(settings.small, _read(connection))
    if not given and "://" in (settings.sizes or ""):
        raise SettingsError(
            "the `sizes` setting takes a file, and not a URL",
            "Write one with: testdb drift --sizes URL --save-sizes FILE",
        )
    path = Path(given) if given else settings.sizes and scratch.plan.root / settings.sizes
    return Sizes(settings.small, _load(path) if path else None)


def _read(connection: Connection) -> dict[str, TableSize]:
    with connection.transaction():
        connection.execute(_BEGIN)
        tables, columns = (connection.execute(query).fetchall() for query in (_TABLES, _COLUMNS))
    found = {f"{schema}.{name}": TableSize(rows, size) for schema, name, rows, size, _ in tables}
    analysed = {f"{schema}.{name}": rows for schema, name, *_, rows in tables}
    for schema, table, column, nulls, distinct in columns:
        if rows := analysed.get(name := f"{schema}.{table}"):
            # A negative number is a share of the rows, and zero means that it is not known.
            share = -distinct if distinct < 0 else distinct / rows if distinct else 1
            duplicates = max(round(1 - nulls - share, 9), 0)
            duplicates = duplicates if duplicates > 1e-6 else 0
            found[name].columns[column] = Shares(round(nulls, 6), duplicates)
    return found


def _load(path: Path) -> dict[str, TableSize]:
    from pydantic import TypeAdapter

    content = files.read_versioned(path, _FORMAT, _VERSION)
    try:
        tables = TypeAdapter(dict[str, TableSize]).validate_python(content.get("tables"))
        if any(size.rows < 0 or size.bytes < 0 for size in tables.values()):
            raise ValueError
    except ValueError:
        raise SettingsError(
            f"{path} is damaged", "Write it again with `testdb drift --sizes URL --save-sizes`."
        ) from None
    return tables


def _percent(share: float) -> str:
    return f"about {share:.0%}" if share >= 0.01 else "under 1%"


def _amount(size: float) -> str:
    for unit in ("kB", "MB", "GB"):
        size /= 1024
        if size < 1024:
            return f"{size:.0f} {unit}"
    return f"{size / 1024:.1f} TB"
