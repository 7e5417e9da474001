"""Which driver belongs in DATABASE_URL."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from testdb import files, urls
from testdb.builder.plan import Plan

_URL = re.compile(r"(?m)^[^#;\n]*?\bpostgres(?:ql)?(?:\+(\w+)|(?=://))")
# Code that takes a bare URL and puts the driver in by itself.
_REWRITES = re.compile(r"""replace\(\s*["']postgres(ql)?(://)?["']""")
_SETTINGS_MODULE = re.compile(r"config|settings|database|session|^db|^engine|^(app|main)\.py")


def _witnesses(plan: Plan) -> Iterator[Path]:
    """The files that may show a development database's URL, most telling first."""
    for folder in dict.fromkeys([plan.folder, plan.root]):
        yield from (folder / name for name in (".env", ".env.example", ".env.sample"))
    for path in files.walk(plan.folder, 3):
        place = path.relative_to(plan.folder).parts
        named = path.suffix == ".py" and any(map(_SETTINGS_MODULE.search, place[-2:]))
        if named and "tests" not in place and "versions" not in place:
            yield path
    yield from plan.source.about.config_files


def choose(plan: Plan) -> str:
    if plan.settings.driver:
        return plan.settings.driver
    if not plan.uses_sqlalchemy:
        return "plain"  # the runner may be in any language
    python, is_async = plan.interpreter, False
    texts = [
        (p.name, files.read_text(p, errors="replace")) for p in _witnesses(plan) if p.is_file()
    ]
    for name, text in [*texts, ("", os.environ.get("DATABASE_URL", ""))]:
        named = [d for d in _URL.findall(text) if d in urls.DRIVERS and python.has(_package(d))]
        if named:
            return "plain" if _REWRITES.search(text) else str(named[0])
        if name.startswith(".env") and _URL.search(text):
            return "plain"
        is_async |= bool(re.search(r"create_async_engine|async_engine_from_config", text))
    if is_async:
        return "asyncpg" if python.has("asyncpg") else "psycopg"
    if python.has(python.default_driver):
        return "plain"
    return next((d for d in ("psycopg", "psycopg2", "pg8000", "asyncpg") if python.has(d)), "plain")


def _package(driver: str) -> str:
    return driver.removesuffix("_async")
