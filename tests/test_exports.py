import io
import json
import os
import re
import subprocess

import pytest
from dotenv import dotenv_values
from hypothesis import example, given, settings
from hypothesis import strategies as st

from testdb import exports
from testdb.urls import Address
from tests.support import need

NASTY = "a  b\t*?[x] $(touch ran) `touch ran` ';touch ran;' \"\\ %s ~ !! é’\r\n\n"
value = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=12) | st.text(NASTY)
LOADERS = {
    "bash": ("sh", ["bash", "-c", "shopt -s failglob; eval $(cat vars) && env -0"]),
    "dash": ("sh", ["dash", "-c", "eval $(cat vars) && env -0"]),
    "dash, quoted": ("sh", ["dash", "-c", 'eval "$(cat vars)" && env -0']),
    "zsh": ("sh", ["zsh", "-fc", "eval $(cat vars) && env -0"]),
    "fish": ("fish", ["fish", "-Nc", "eval (cat vars) && env -0"]),
    "fish, sourced": ("fish", ["fish", "-Nc", "cat vars | source && env -0"]),
}


def variables(user, password, name):
    return exports.variables(Address("localhost", 1, user, password, name), "plain", {}, {})


@pytest.mark.parametrize("shell", LOADERS)
@settings(max_examples=25)
@given(value, value, value)
@example(NASTY, "\n", "")
def test_every_value_arrives_byte_for_byte_and_nothing_runs(shell, tmp_path, user, password, name):
    format, command = LOADERS[shell]
    need(command[0])
    values = variables(user, password, name)
    (tmp_path / "vars").write_text(exports.render(values, format))
    environment = {"PATH": os.environ["PATH"], "LANG": "C.UTF-8", "HOME": str(tmp_path)}
    output = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True)
    arrived = dict(entry.decode().split("=", 1) for entry in output.stdout.split(b"\0")[:-1])
    assert {key: arrived[key] for key in values} == values
    assert not (tmp_path / "ran").exists()


def read_like_github(text):
    """The rules of GitHub's environment files: NAME=value, or NAME<<DELIMITER."""
    lines, found = iter(text.split("\n")), {}
    for line in lines:
        name, operator, rest = re.split("(=|<<)", line, maxsplit=1)
        found[name] = rest if operator == "=" else "\n".join(iter(lines.__next__, rest))
    return found


def read_like_powershell(text):
    found = {}
    for name, expression in re.findall(r"(?m)^\$env:(\w+) = (.*);$", text):
        parts = re.findall(r"'((?:[^']|'')*)'|\[char\]0x(\w{4})", expression)
        units = (
            bytes.fromhex(c) if c else q.replace("''", "'").encode("utf-16-be") for q, c in parts
        )
        found[name] = b"".join(units).decode("utf-16-be")
    return found


READERS = {
    "json": json.loads,
    "github": read_like_github,
    "powershell": read_like_powershell,
    "dotenv": lambda text: dotenv_values(stream=io.StringIO(text), interpolate=False),
}


@pytest.mark.parametrize("format", READERS)
@given(value, value, value)
@example("x\nEVIL=1", "EOF\nEVIL<<EOF", "a b\\")
def test_every_value_survives_each_file_format(format, user, password, name):
    values = variables(user, password, name)
    assert READERS[format](exports.render(values, format)) == values


def test_a_constant_is_a_default_and_a_placeholder_always_wins():
    table = {"A": "default", "B": "default", "C": "{url:asyncpg} {port} {other}"}
    values = exports.variables(
        Address("h", 1, "u", "", "d"), "plain", table, {"A": "real", "C": "dev"}
    )
    assert [values[name] for name in "ABC"] == [
        "real",
        "default",
        "postgresql+asyncpg://u@h:1/d 1 {other}",
    ]
