"""Subprocesses: Python ones inherit the guard, and psql and its like are checked."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from . import after_run, clients, policy
from .patching import patch
from .policy import Policy

# Read by testdb-guard.pth, which guards an interpreter even after a script has reset PYTHONPATH.
BOOT_VARIABLE = "_TESTDB_BOOT"

# Each is told of every command: its words or its script, its environment and its folder.
observers: list[Callable[[list[str] | str, Mapping[str, str], str], None]] = []


def install() -> None:
    patch("subprocess:Popen.__init__", _carrying_the_guard)


def _carrying_the_guard(original: Any) -> Any:
    def initialise(*arguments: Any, **keywords: Any) -> None:
        import inspect

        if policy.on_demand and _may_connect([*arguments[1:2], keywords.get("args")][0]):
            policy.demand()
        rules = policy.in_force()
        if not rules or not rules.shims:  # there is nothing to keep a subprocess away from
            original(*arguments, **keywords)
            return
        call = inspect.signature(original).bind(*arguments, **keywords).arguments
        given = os.environ if call.get("env") is None else call["env"]
        environment = {os.fsdecode(name): os.fsdecode(value) for name, value in given.items()}
        environment = after_run.as_in_the_run(environment)
        call["env"] = {**environment, **carrying(rules, environment)}
        if not isinstance(call["args"], (str, bytes, os.PathLike)):
            call["args"] = list(call["args"])
        inspect_command(call["args"], call["env"], call.get("cwd"))
        original(**call)

    return initialise


def _may_connect(command: Any) -> bool:
    """As opposed to `git` or `uname`, which many packages run as they are imported."""
    if not isinstance(command, (list, tuple)) or not command:
        return True
    return os.path.basename(os.fsdecode(command[0])) not in ("git", "uname", "ldconfig", "file")


def as_a_shell_would(command: list[str], environment: Mapping[str, str]) -> list[str]:
    """By itself Windows tries only .exe, and looks beside the running Python before PATH."""
    if sys.platform != "win32":
        return command
    import shutil

    return [shutil.which(command[0], path=environment.get("PATH")) or command[0], *command[1:]]


def carrying(rules: Policy, environment: Mapping[str, str]) -> dict[str, str]:
    """The variables that carry the guard along, whatever the project has left out."""
    result = {
        policy.VARIABLE: environment.get(policy.VARIABLE) or rules.as_json(),
        BOOT_VARIABLE: rules.boot,
    }
    for name, first in (("PYTHONPATH", rules.boot), ("PATH", rules.shims)):
        if first:
            rest = environment.get(name, os.defpath if name == "PATH" else "").split(os.pathsep)
            result[name] = os.pathsep.join([first, *(e for e in rest if e and e != first)])
    return result


def inspect_command(command: Any, environment: Mapping[str, str], folder: Any) -> None:
    """Check the clients that no shim on PATH will see."""
    if isinstance(command, (str, bytes, os.PathLike)):
        whole: list[str] | str = os.fsdecode(command)
    else:
        whole = [os.fsdecode(word) for word in command]
        if "-c" in whole[1:2] and os.path.basename(whole[0]).endswith("sh"):
            whole = " ".join(whole[2:3])
    folder = os.fsdecode(folder or "")
    for observe in observers:
        observe(whole, environment, folder)
    for words in split(whole, environment) if isinstance(whole, str) else [whole]:
        assigned = dict(w.split("=", 1) for w in words if re.match(r"PG[A-Z]+=", w))
        words = [word for word in words if not re.match(r"PG[A-Z]+=|env$", word)]
        if words and (os.sep in words[0] or sys.platform == "win32"):
            clients.check(words, {**environment, **assigned}, folder)


def split(script: str, variables: Mapping[str, str]) -> list[list[str]]:
    """The simple commands of a shell script, as far as they can be told without running it."""
    import shlex

    script = re.sub(r"\$\{?(\w+)\}?", lambda m: variables.get(m[1], m[0]), script)
    commands: list[list[str]] = []
    for line in script.replace("\\\n", " ").splitlines():
        lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
        lexer.whitespace_split = True
        commands.append([])
        with suppress(ValueError):
            for word in lexer:
                if word.strip("();<>|&"):
                    commands[-1].append(word)
                else:
                    commands.append([])
    return [words for words in commands if words]
