"""A build's commands: their files and variables are inputs, and none may shed the guard."""

from __future__ import annotations

import glob
import os
import re
import shlex
import shutil
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ...guard import policy, programs, shims
from . import reads

_WRAPPERS = r"@?(\w+=.*|env|exec|time|nohup|command|if|then|do|else|!|-.*|PYTHONPATH)"
_RESETS_PYTHONPATH = r"\bPYTHONPATH=(?!\S*\$\{?PYTHONPATH)|(unset|-u)\s*PYTHONPATH"
_PASSES_THE_SHIMS = r"""bin/activate\b|\bPATH=(?!["']?\$\{?PATH)"""
_LARGEST_SCRIPT = 1 << 20


def install() -> None:
    def audit(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "os.system":
            programs.inspect_command(arguments[0], os.environ, None)
        elif event in ("os.exec", "os.posix_spawn"):
            programs.inspect_command(arguments[1], arguments[2] or os.environ, None)

    programs.observers.append(_observe)
    sys.addaudithook(audit)


def _observe(command: list[str] | str, environment: Mapping[str, str], folder: str) -> None:
    variables = dict(environment)
    texts = [command if isinstance(command, str) else shlex.join(command)]
    commands = programs.split(command, variables) if isinstance(command, str) else [command]
    seen = set()
    for words in commands:  # which grows by the commands of each script that it names
        names = [word.split("=")[-1] for word in words]
        for path in (os.path.join(folder, n) for n in [*names, *_makefiles(words)]):
            reads.read_if_projects(path)
            if path not in seen and (text := _script(path)):
                seen.add(path)
                texts.append(text)
                variables |= dict(re.findall(r"""(?m)^\s*(\w+) *[:?]?= *["']?([\w./-]+)""", text))
                commands += programs.split(re.sub(r"\$\((\w+)\)", r"${\1}", text), variables)
    whole = "\n".join(texts)
    for name in re.findall(r"\$[{(]?([A-Za-z_]\w+)", whole):
        policy.note("variable", name)
    with reads.paused():
        for words in commands:
            _check_python(words, whole, environment.get("PATH"), folder)


def _makefiles(words: list[str]) -> list[str]:
    return ["Makefile", "makefile", "GNUmakefile"] if "make" in words else []


def _script(path: str) -> str:
    """The text of one of the project's shell scripts or Makefiles."""
    with reads.paused(), suppress(OSError, ValueError):
        if os.path.isfile(path) and reads.is_inside(os.path.abspath(path)):
            with open(path, errors="replace") as file:
                text = file.read(_LARGEST_SCRIPT)
            by_name = re.search(r"(\.(ba)?sh|[Mm]akefile)$", path)
            if by_name or (re.match(r"#!.*sh\b", text) and not shims.is_python(path)):
                return text
    return ""


def _check_python(words: list[str], scripts: str, path: str | None, folder: str) -> None:
    start = next((n for n, w in enumerate(words) if not re.fullmatch(_WRAPPERS, w)), len(words))
    if start == len(words):
        return
    before, program, arguments = words[:start], words[start].lstrip("@"), words[start + 1 :]
    shim_free = os.pathsep.join((path or "").split(os.pathsep)[1:])
    by_path = os.sep in program
    found = os.path.join(folder, program) if by_path else shutil.which(program, path=shim_free)
    if not shims.is_python(found or program):
        return
    if flag := shims.isolating_flag([program, *arguments]):
        raise _unguarded(program, f"The option {flag} keeps testdb's guard out. Leave it off.")
    if "env" in before and {"-i", "-", "--ignore-environment"} & set(before):
        raise _unguarded(program, "`env -i` keeps testdb's guard out. Leave it off.")
    resets = re.search(_RESETS_PYTHONPATH, scripts)
    unshimmed = by_path or re.search(_PASSES_THE_SHIMS, scripts)
    if resets and unshimmed and not _guards_itself(found or program):
        raise _unguarded(
            program,
            "The command replaces PYTHONPATH, on which testdb's guard travels.",
            'Add to it instead: PYTHONPATH=".:$PYTHONPATH"',
        )


def _guards_itself(program: str) -> bool:
    """Whether testdb is installed in that program's environment."""
    prefix = os.path.dirname(os.path.dirname(program)) if os.path.exists(program) else sys.prefix
    return bool(glob.glob(f"{glob.escape(prefix)}/lib/*/site-packages/testdb-guard.pth"))


def _unguarded(program: str, *advice: str) -> policy.RefusedError:
    return policy.refuse(f"to run {os.path.basename(program)} where it cannot be guarded", *advice)
