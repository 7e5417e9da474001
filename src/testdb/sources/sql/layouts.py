"""Finds the SQL that builds a project's schema, when no setting names it."""

import glob
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from testdb import files
from testdb.sources.sql import flyway, sqitch
from testdb.sql.scripts import SplitError, split

DEPTH = 8
_ASIDE = re.compile(
    r"(?i)tests?|__tests__|spec|testdata|test[_-]data|fixtures|examples?|docs?|templates|target"
    r"|seeds?|seeders|quer(y|ies)|backups?|archived?|old|_?legacy|rollbacks?|down|revert|verify"
    r"|(.*[_.-])?(sqlite3?|mysql|mariadb|mssql|sqlserver|oracle|h2|clickhouse|cassandra)([_.-].*)?"
)
_OF_MIGRATIONS = re.compile(r"(?i)migrat|schema|drizzle|evolutions|changelog")
_NUMBERED = re.compile(r"[Vv]?\d")
_IN_OWN_FOLDER = ("up.sql", "migration.sql")  # diesel and Hasura; Prisma and Drizzle 1
_CODE = (".go", ".java", ".js", ".cjs", ".mjs", ".ts", ".kt", ".py", ".rb", ".rs", ".exs")


def migrations(root: Path) -> list[str]:
    """A pattern for each history. Folders that only might be one count if there is no other."""
    paths = _sql_files(root)
    if plans := [path.as_posix() for path in paths if path.name == sqitch.PLAN]:
        return plans
    certain: dict[str, None] = {}
    maybe: dict[str, None] = {}
    for folder, names in _scripts_by_folder(paths).items():
        home = next((f for f in (folder, *folder.parents) if _OF_MIGRATIONS.search(f.name)), None)
        own = [name for name in names if name in _IN_OWN_FOLDER]
        if any(map(flyway.is_versioned, names)):
            certain[glob.escape((home or folder).as_posix())] = None
        elif own and _NUMBERED.match(folder.name):
            certain[_pattern(folder.parent, f"*/{own[0]}")] = None
        elif any(map(_NUMBERED.match, names)):
            (certain if home == folder or folder.name == "up" else maybe)[_pattern(folder)] = None
        elif "migrat" in folder.name and home == folder:
            maybe[_pattern(folder)] = None
    return _outermost(list(certain or maybe))


def dumps(root: Path) -> list[str]:
    """Files that hold a whole schema. One that is called so outranks the others."""
    scripts = [path for path in _sql_files(root) if path.suffix.lower() == ".sql"]
    named = [path for path in scripts if path.stem.lower() in ("schema", "structure")]
    return [path.as_posix() for path in named or scripts if _creates_tables(root / path)]


def in_code(scripts: list[Path]) -> list[Path]:
    """Migrations of the same history that are programs, as goose's and Flyway's can be."""
    found = []
    for folder in dict.fromkeys(path.parent for path in scripts if _NUMBERED.match(path.name)):
        for each in (folder, *_java_twins(folder)):
            found += [p for p in each.glob("*") if p.suffix in _CODE and _NUMBERED.match(p.name)]
    return sorted(found)


def _java_twins(folder: Path) -> Iterator[Path]:
    before, found, after = folder.as_posix().rpartition("/src/main/resources/")
    if found:
        yield from (Path(before, "src/main", language, after) for language in ("java", "kotlin"))


def _sql_files(root: Path) -> list[Path]:
    paths = (path.relative_to(root) for path in files.walk(root, DEPTH))
    wanted = (p for p in paths if p.suffix.lower() == ".sql" or p.name == sqitch.PLAN)
    return [path for path in wanted if not any(map(_is_aside, path.parts[:-1]))]


def _is_aside(folder: str) -> bool:
    return bool(_ASIDE.fullmatch(folder)) and not _NUMBERED.match(folder)


def _scripts_by_folder(paths: list[Path]) -> dict[Path, list[str]]:
    found = defaultdict(list)
    for path in paths:
        found[path.parent].append(path.name)
    return found


def _pattern(folder: Path, files: str = "*.sql") -> str:
    return Path(glob.escape(folder.as_posix()), files).as_posix()


def _outermost(patterns: list[str]) -> list[str]:
    """A folder inside a history, with shared functions say, is not another history."""
    folders = {pattern: Path(pattern.partition("*")[0]) for pattern in patterns}
    return [p for p in patterns if not set(folders[p].parents) & set(folders.values())]


def _creates_tables(path: Path) -> bool:
    with suppress(SplitError):
        for each in split(islice(files.read_lines(path, errors="replace"), 100_000)):
            if each.code.match("CREATE [UNLOGGED] TABLE") or re.match(r"\\ir?\s", each.text):
                return True
    return False
