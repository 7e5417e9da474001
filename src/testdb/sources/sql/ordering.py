"""Which files a pattern stands for, in the order in which their own tool would run them."""

import json
import re
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from testdb import files
from testdb.errors import SettingsError
from testdb.files import matches
from testdb.sources.sql import flyway, sqitch

STAND_INS = {"@supabase": Path(__file__).with_name("supabase.sql")}
_UNDOES = re.compile(r"(^|\.)down\.sql$|^U\d[\d._]*__|\.(rollback|undo)\.", re.IGNORECASE)
_JOURNAL = "meta/_journal.json"


def find(root: Path, patterns: Iterable[str], setting: str) -> list[Path]:
    """Without down migrations. A file that several patterns match runs with the first."""
    found: list[Path] = []
    for pattern in patterns:
        paths = [STAND_INS[pattern]] if pattern in STAND_INS else _scripts(root, pattern)
        if not paths:
            raise SettingsError(
                f'"{pattern}" in `{setting}` matches no SQL file',
                f"Patterns start at {root}. Correct the setting.",
            )
        earlier = set(found)
        found += [path for path in paths if path not in earlier]
    return found


def journals(scripts: Iterable[Path]) -> list[Path]:
    """Drizzle's files that list these scripts in order."""
    folders = dict.fromkeys(path.parent for path in scripts)
    return [folder / _JOURNAL for folder in folders if (folder / _JOURNAL).is_file()]


def _scripts(root: Path, pattern: str) -> list[Path]:
    paths, named = matches(root, pattern), root / pattern
    if plans := [p for p in paths if p.name == sqitch.PLAN or (p == named and p.suffix == ".plan")]:
        return [script for plan in sorted(plans) for script in sqitch.order(plan)]
    if named.is_file():
        return paths
    scripts = [p for p in paths if p.suffix.lower() == ".sql" or pattern.endswith(p.suffix)]
    scripts = sorted((p for p in scripts if p.suffix and not _undoes(p)), key=_natural)
    if not scripts:
        return []
    if flyway.applies_to(scripts):
        return flyway.order(scripts)
    if found := journals(scripts):
        return [script for journal in found for script in _by_journal(journal, scripts)]
    if _compares_as_text(scripts[0]):
        return sorted(scripts, key=_as_text)
    return scripts


def _undoes(path: Path) -> bool:
    """`1_count_down.sql` only counts as a down migration beside a `1_count_up.sql`."""
    twin = re.sub(r"(?<=[_-])down(?=\.sql$)", "up", path.name)
    return bool(_UNDOES.search(path.name)) or (twin != path.name and path.with_name(twin).exists())


def _natural(path: Path) -> list[list[tuple[int, str]]]:
    """2 sorts before 10."""
    key = []
    for part in path.parts:
        pieces = re.split(r"([0-9]+)", re.sub(r"^R__", "\uffff", part).replace("__", " ").lower())
        key.append([(int(p), "") if n % 2 else (0, p) for n, p in enumerate(pieces)])
    return key


def _by_journal(journal: Path, scripts: list[Path]) -> list[Path]:
    """Drizzle runs what its journal lists, and nothing else."""
    try:
        tags = [entry["tag"] for entry in json.loads(files.read_text(journal))["entries"]]
    except (ValueError, KeyError, TypeError):
        raise SettingsError(
            f"{journal} is not a journal of Drizzle's", "Restore it, or resolve its merge conflict."
        ) from None
    listed = [journal.parent.with_name(f"{tag}.sql") for tag in tags]
    return [path for path in listed if path in scripts or not path.exists()]


def _compares_as_text(first: Path) -> bool:
    """Prisma, Supabase, diesel and dbmate do, which matters where versions differ in length."""
    if (first.parent.parent / "migration_lock.toml").exists():
        return True
    if first.parent.parent.name == "supabase":
        return True
    if first.name == "up.sql":
        return bool(re.match(r"[\d-]{8}", first.parent.name))
    head = "".join(islice(files.read_lines(first, errors="replace"), 20))
    return "migrate:up" in head and bool(re.match(r"\d{8}", first.name))


def _as_text(path: Path) -> list[str]:
    """diesel leaves the dashes out of a version."""
    return [re.sub(r"^[\d-]+", lambda found: found[0].replace("-", ""), p) for p in path.parts]
