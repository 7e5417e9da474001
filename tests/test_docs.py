"""The manual says what the code does."""

import re
import shutil

import pytest
import typer

from testdb.cli.app import app
from testdb.settings.values import DRIFT_NAMES, NAMES
from tests.support import REPOSITORY


def page(name):
    return (REPOSITORY / "docs" / name).read_text()


def commands(command=None, path="testdb"):
    command = command or typer.main.get_command(app)
    yield path, command
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, f"{path} {name}")


def test_the_reference_lists_every_command_with_all_its_options():
    options, _, table = page("commands.md").partition("| command |")
    rows = {"testdb": options, **dict(re.findall(r"(?m)^\| `(testdb [a-z ]+)` (.*)", table))}
    assert rows.keys() == dict(commands()).keys()
    for path, command in commands():
        flags = {flag for parameter in command.params for flag in parameter.opts if flag[0] == "-"}
        assert set(re.findall(r"`(--?[\w-]+)", rows[path])) == flags, path


def test_the_reference_lists_every_setting():
    listed = set(re.findall(r"(?m)^\| `(\w+)` \|", page("settings.md")))
    assert listed == {*NAMES, *DRIFT_NAMES} - {"drift"}


def test_every_message_in_troubleshooting_is_in_the_source():
    source = "".join(path.read_text() for path in (REPOSITORY / "src").rglob("*.py"))
    messages = re.findall(r"(?m)^\| `(.+?)` \|", page("troubleshooting.md"))
    assert messages
    assert [message for message in messages if message not in source] == []


def test_every_link_leads_somewhere():
    for path in (*REPOSITORY.glob("*.md"), *REPOSITORY.glob("docs/*.md")):
        for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", path.read_text()):
            headings = re.findall(r"(?m)^#+ (.*)", (path.parent / target).read_text())
            assert not anchor or anchor in [h.lower().replace(" ", "-") for h in headings], target


@pytest.mark.parametrize("path", dict(commands()))
def test_every_help_has_an_example_and_fits_eighty_columns(bare, path):
    text = bare.testdb(*path.split()[1:], "--help", env={"COLUMNS": "80"}).out
    assert path in text.partition("Example")[2]
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.slow
def test_the_getting_started_page_runs_as_written(bare):
    shutil.copytree(REPOSITORY / "examples/fastapi_shop", bare.root, dirs_exist_ok=True)
    script = "".join(re.findall(r"(?s)```sh\n(.*?)```", page("getting-started.md")))
    out = bare.execute("bash", "-ec", script).out
    assert all(text in out for text in ("4 passed", "1 passed", "\nshop_test\n", "No drift"))
