"""The one way in which testdb changes other people's code."""

import re

import pytest

from testdb.guard import patches
from tests.support import REPOSITORY


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("library", "files"),
    [
        ("asyncpg", {"__init__.py": "def open(): pass"}),
        ("pg8000", {"__init__.py": "", "engine.py": "class CoreConnection: pass"}),
        ("django", {"__init__.py": "", "db/__init__.py": ""}),
    ],
)
def test_a_library_that_has_moved_what_the_guard_needs_cannot_be_imported(hosted, library, files):
    for name, text in files.items():
        hosted.write(f"{library}/{name}", text)
    code = f"try: import {library}\nexcept ImportError: pass"
    result = hosted.with_sql().testdb("run", "python", "-c", code, status=1)
    assert f"testdb cannot guard this version of {library}" in result.err


@pytest.mark.slow
def test_one_that_was_imported_before_the_plugin_stops_pytest(hosted):
    hosted.with_sql().write("asyncpg.py", "")
    result = hosted.pytest("-p", "asyncpg", env={"PYTHONPATH": "."}, status=4)
    assert "testdb cannot guard this version of asyncpg" in result.err


def test_each_listed_patch_is_made():
    sources = (REPOSITORY / "src").rglob("*.py")
    text = "".join(
        path.read_text() for path in sources if path.name != "patches.py" or "django" in path.parts
    )
    for name in {*patches.REQUIRED, *patches.IN_BUILDS} - set(patches.STATEMENTS):
        assert re.search(rf'[:."]{re.split("[:.]", name)[-1]}"', text), name
