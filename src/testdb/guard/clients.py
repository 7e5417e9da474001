"""psql and its like. They cannot be redirected, so they are refused when they aim elsewhere."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

from ..sql.code import Code
from ..sql.scripts import SplitError, split
from . import cursors, places, policy, protected
from .policy import BUILD

# Each client's short options that take a value, and whether a bare argument is the database.
CLIENTS = {
    "psql": ("cdfFhLopPRTUv", True),
    "pgbench": ("bcDfFhIjLMpPRstTU", True),
    "vacuumdb": ("dhjnNpPtU", True),
    "reindexdb": ("dhijpStU", True),
    "clusterdb": ("dhptU", True),
    "pg_restore": ("dfFhIjLnNpPStTU", False),
    "createdb": ("DEhlOpSTU", True),
    "dropdb": ("hpU", True),
}
_LONG = {"--host": "h", "--port": "p", "--dbname": "d", "--username": "U", "--file": "f"}
_LONG |= {"--command": "c", "--set": "v", "--variable": "v", "--output": "o", "--pset": "P"}
_SETS_STRINGS = "{SET|RESET} [SESSION|LOCAL] {STANDARD_CONFORMING_STRINGS|ALL} [{=|TO} value]"


def check(words: Sequence[str], environment: Mapping[str, str], folder: str = "") -> None:
    program, rules = os.path.basename(words[0]).removesuffix(".exe"), policy.in_force()
    if not rules or program not in CLIENTS or {"--version", "-V", "--help"} & set(words):
        return
    options = _options(program, words[1:])
    parameters = _parameters(dict(options))
    aimed = places.of_libpq(parameters, environment)
    if rules.mode != BUILD:
        named = places.of_libpq(parameters, rules.shell) if "dbname" in parameters else []
        if program != "createdb" and (development := rules.development_at(aimed + named)):
            raise policy.refuse_development(f"to run {program} on", development)
        if program == "dropdb":
            protected.check_change(aimed, aimed[0].database)
        elif program == "createdb":
            policy.note("created", aimed[0].database)
        elif program == "psql" and protected.are_on(aimed):
            for statement in _statements(options, folder):
                protected.check_statement(aimed, statement)
        return
    creates = program == "pg_restore" and {"-C", "--create"} & set(words)
    if creates or program in ("createdb", "dropdb"):
        raise policy.refuse(f"to run {program} on a whole database")
    for place in aimed:
        if not rules.is_for_tests(place):
            where = f'"{place.database}" at {place.host}:{place.port}'
            raise policy.refuse(f"to run {program} on {where}")
    if program == "psql" and not rules.is_on_private_server:
        for statement in _statements(options, folder):
            _check_in_shared_build(statement)


def _statements(options: list[tuple[str, str]], folder: str) -> Iterator[str]:
    """What psql is asked to run, apart from what is piped into it or included."""
    for option, value in options:
        if option == "f":
            yield from _in_script(_lines(os.path.join(folder, value)))
        elif option == "c":
            yield from _in_script([value]) if value.startswith("\\") else [value]


def _lines(path: str) -> Iterator[str]:
    with suppress(OSError):
        if os.path.isfile(path):  # reading a pipe would take its text from psql
            with open(path, encoding="utf-8-sig", errors="replace") as file:
                yield from file


def _in_script(lines: Iterable[str]) -> Iterator[str]:
    settings = ["on"]  # of standard_conforming_strings, so far
    previous = Code([])
    with suppress(SplitError):  # the server refuses that last statement
        for statement in split(lines, lambda: settings[-1] not in ("off", "false", "no", "0")):
            if found := statement.code.match(_SETS_STRINGS):
                settings.append(found["value"].value.lower())
            if statement.text.startswith("\\gexec"):  # it runs what the query before it selects
                for string in previous.find_all("SELECT [FORMAT (] text"):
                    yield string["text"].value
            yield statement.text
            previous = statement.code


def _check_in_shared_build(text: str) -> None:
    """psql reads the text itself, so it cannot be pointed anywhere else."""
    if re.match(r"\\c(onnect)?\s+(?!-\s|-$|:)\S", text):
        raise policy.refuse("a psql script that connects to another database")
    if cursors.confined(text) != text:
        raise policy.refuse(
            "a psql script that changes another database or a role's settings",
            "Name the file in the `sql` setting, and testdb points it at the test database.",
        )


def _options(program: str, arguments: Sequence[str]) -> list[tuple[str, str]]:
    with_value, bare_is_database = CLIENTS[program]
    options: list[tuple[str, str]] = []
    words = iter(arguments)
    for word in words:
        name, equals, value = word.partition("=")
        long = [short for full, short in _LONG.items() if len(name) > 3 and full.startswith(name)]
        if long:
            options.append((long[0], value if equals else next(words, "")))
        elif found := re.match(rf"-(?!-)[^{with_value}]*([{with_value}])(.*)", word, re.DOTALL):
            options.append((found[1], found[2] or next(words, "")))
        elif not word.startswith("-") and bare_is_database and "d" not in dict(options):
            options.append(("d", word))
    return options


def _parameters(options: dict[str, str]) -> dict[str, str]:
    parameters = {"host": options.get("h", ""), "port": options.get("p", "")}
    database = options.get("d", "")
    if "://" in database:
        return {**parameters, **places.split_url(database)}
    if "=" in database:
        pairs = re.findall(r"(\w+)\s*=\s*('[^']*'|\S*)", database)
        return {**parameters, **{name: value.strip("'") for name, value in pairs}}
    return {**parameters, "dbname": database} if database else parameters


def run(words: list[str]) -> None:
    """What a client's shim does: check, then become the real program."""
    try:
        check(words, os.environ)
    except policy.RefusedError as error:
        sys.exit(str(error))
    try:
        os.execvp(words[0], words)
    except OSError:
        sys.exit(f"{words[0]}: command not found")
