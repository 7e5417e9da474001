"""Subprocesses: Python ones inherit the redirect, and psql and its like may not aim elsewhere."""

from __future__ import annotations

import functools
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from . import context, tracing

# Each client's short options that take a value, and whether a bare argument is the database.
CLIENTS = {
    "psql": ("cdfFhLopPRTUv", True),
    "pgbench": ("bcDfFhIjLMpPRstTU", True),
    "vacuumdb": ("dhjnNpPtU", True),
    "reindexdb": ("dhijpStU", True),
    "clusterdb": ("dhptU", True),
    "pg_restore": ("dfFhIjLnNpPStTU", False),
    "createdb": ("", False),
    "dropdb": ("", False),
}
_LONG = {"--host": "h", "--port": "p", "--dbname": "d", "--username": "U", "--file": "f"}
_LONG |= {"--command": "c", "--set": "v", "--variable": "v", "--output": "o", "--pset": "P"}
_BOOT = os.path.join(context.RUNNER, "boot")


def install() -> None:
    popen: Any = subprocess.Popen
    original = popen.__init__

    @functools.wraps(original)
    def initialise(*arguments: Any, **keywords: Any) -> None:
        call = inspect.signature(original).bind(*arguments, **keywords).arguments
        call["env"] = inherit(os.environ if call.get("env") is None else call["env"])
        _inspect(call["args"], call["env"], call.get("cwd"))
        original(**call)

    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "os.system":
            _inspect(arguments[0], os.environ, None)
        elif event in ("os.exec", "os.posix_spawn"):
            _inspect(arguments[1], arguments[2] or os.environ, None)

    popen.__init__ = initialise
    sys.addaudithook(audit)


def inherit(environment: Mapping[Any, Any]) -> dict[str, str]:
    """An environment that carries the harness along, whatever the project left out of it."""
    result = {os.fsdecode(name): os.fsdecode(value) for name, value in environment.items()}
    result.setdefault(context.VARIABLE, context.current.json)
    for name, first in (("PYTHONPATH", _BOOT), ("PATH", context.current.shims)):
        rest = result.get(name, os.defpath if name == "PATH" else "").split(os.pathsep)
        result[name] = os.pathsep.join([first, *(e for e in rest if e and e != first)])
    return result


def _inspect(command: Any, environment: Mapping[str, str], folder: Any) -> None:
    """Record the files that a command names, and check clients that no shim on PATH will see."""
    whole = isinstance(command, (str, bytes, os.PathLike))
    words = [os.fsdecode(word) for word in ([command] if whole else command)]
    commands = [words]
    if whole or "-c" in words[1:2]:
        script = re.sub(r"\$\{?(\w+)\}?", lambda m: environment.get(m[1], m[0]), words[-1])
        commands += _split(script)
    for words in commands:
        for word in words:
            tracing.read_if_projects(os.path.join(os.fsdecode(folder or ""), word.split("=")[-1]))
        assigned = dict(w.split("=", 1) for w in words if re.match(r"PG[A-Z]+=", w))
        words = [word for word in words if not re.match(r"PG[A-Z]+=|env$", word)]
        if words and (os.sep in words[0] or sys.platform == "win32"):
            check(words, {**environment, **assigned})


def _split(script: str) -> list[list[str]]:
    lexer = shlex.shlex(script, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    commands: list[list[str]] = [[]]
    with suppress(ValueError):
        for word in lexer:
            if word.strip("();<>|&"):
                commands[-1].append(word)
            else:
                commands.append([])
    return commands


def check(words: Sequence[str], environment: Mapping[str, str]) -> None:
    program = os.path.basename(words[0]).removesuffix(".exe")
    if program not in CLIENTS or {"--version", "-V", "--help"} & set(words):
        return
    if program in ("createdb", "dropdb") or (program == "pg_restore" and "-C" in words):
        raise context.refuse(f"to run {program} on a whole database")
    aim = _aim(program, words[1:], environment)
    target = context.current
    loopback = {"localhost", "127.0.0.1"}
    same_host = aim["host"] == target.host or {aim["host"], target.host} <= loopback
    detour = aim.get("service") or aim.get("hostaddr") not in (None, target.options.get("hostaddr"))
    if (
        detour
        or not same_host
        or (aim["port"], aim["dbname"]) != (str(target.port), target.database)
    ):
        raise context.refuse(
            f'to run {program} on "{aim["dbname"]}" at {aim["host"]}:{aim["port"]}'
        )


def _aim(program: str, arguments: Sequence[str], environment: Mapping[str, str]) -> dict[str, Any]:
    """Where libpq would connect."""
    with_value, bare_is_database = CLIENTS[program]
    options: dict[str, str] = {}
    words = iter(arguments)
    for word in words:
        name, equals, value = word.partition("=")
        long = [short for full, short in _LONG.items() if len(name) > 3 and full.startswith(name)]
        if long:
            options[long[0]] = value if equals else next(words, "")
        elif found := re.match(rf"-(?!-)[^{with_value}]*([{with_value}])(.*)", word, re.DOTALL):
            options[found[1]] = found[2] or next(words, "")
        elif not word.startswith("-") and bare_is_database:
            options.setdefault("d", word)
    aim = {
        "host": options.get("h") or environment.get("PGHOST", "the default socket"),
        "port": options.get("p") or environment.get("PGPORT", "5432"),
        "dbname": environment.get("PGDATABASE", ""),
        "hostaddr": environment.get("PGHOSTADDR"),
        "service": environment.get("PGSERVICE"),
    }
    database = options.get("d", "")
    if "://" in database:
        url = urlsplit(database)
        host, _, port = url.netloc.rpartition("@")[2].partition(":")
        parts = {"host": unquote(host), "port": port, "dbname": unquote(url.path[1:])}
        return {**aim, **{k: v for k, v in parts.items() if v}, **dict(parse_qsl(url.query))}
    if "=" in database:
        pairs = re.findall(r"(\w+)\s*=\s*('[^']*'|\S*)", database)
        return {**aim, **{name: value.strip("'") for name, value in pairs}}
    return {**aim, "dbname": database or aim["dbname"]}


def main() -> None:
    """The shim that stands on PATH for each client: check, then become the real one."""
    context.load()
    words = sys.argv[2:]
    try:
        check(words, os.environ)
    except context.RefusedError as error:
        sys.exit(str(error))
    for word in words[1:]:
        tracing.read_if_projects(word.split("=")[-1])
    path = os.pathsep.join(e for e in os.get_exec_path() if e != context.current.shims)
    real = shutil.which(words[0], path=path)
    if not real:
        sys.exit(f"{words[0]}: command not found")
    os.execv(real, [real, *words[1:]])
