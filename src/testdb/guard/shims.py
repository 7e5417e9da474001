"""Small scripts that stand first on PATH, for programs that a shell starts."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import sys
from collections.abc import Iterable
from contextlib import suppress

from .clients import CLIENTS

# Python itself, and what runs a project's migrations or tests in it.
PYTHON_PROGRAMS = (
    *("python", "python3", *(f"python3.{minor}" for minor in range(9, 20))),
    *("alembic", "flask", "django-admin", "pytest", "uv", "poetry", "pipenv", "pdm", "hatch"),
)
# Takes the shims off PATH, so that the real program is found, by pyenv's own shims too.
_HEAD = """#!/bin/sh
shims={shims}
path=:$PATH:
while case $path in *":$shims:"*) ;; *) false ;; esac; do
    path=${{path%%":$shims:"*}}:${{path#*":$shims:"}}
done
path=${{path#:}}
PATH=${{path%:}}
"""
_CLIENT = 'exec {python} -I -S {boot}/sitecustomize.py shim "${{0##*/}}" "$@"\n'
_PYTHON = """export PYTHONPATH={boot}"${{PYTHONPATH:+:$PYTHONPATH}}"
exec "${{0##*/}}" "$@"
"""


def write(folder: str, boot: str, path: str, python_programs: Iterable[str]) -> None:
    """A client's shim checks where it aims. Python's puts the guard back on PYTHONPATH.

    Only programs that are on `path` get one, since scripts ask whether a program exists.
    """
    os.makedirs(folder, mode=0o700, exist_ok=True)
    if sys.platform == "win32":
        return
    words = {"shims": folder, "boot": boot, "python": sys.executable}
    quoted = {name: shlex.quote(word) for name, word in words.items()}
    for text, names in ((_CLIENT, CLIENTS), (_PYTHON, python_programs)):
        for name in _present(names, path):
            script = os.path.join(folder, name)
            if not os.path.exists(script):
                draft = f"{script}.{os.getpid()}"  # another run may be writing it too
                with open(draft, "wb") as file:
                    file.write(os.fsencode((_HEAD + text).format(**quoted)))
                os.chmod(draft, 0o700)
                os.replace(draft, script)


def lasting(home: os.PathLike[str], boot: str, python_programs: Iterable[str]) -> str:
    """A folder of shims that is never removed, since a test's subprocess may outlive its run."""
    import hashlib
    import tempfile

    path = os.environ.get("PATH", os.defpath)
    programs = _present([*CLIENTS, *python_programs], path)
    content = repr([_HEAD, _CLIENT, _PYTHON, boot, sys.executable, programs])
    folder = os.path.join(home, "shims", hashlib.sha256(content.encode()).hexdigest()[:16])
    if os.pathsep in folder:  # which PATH cannot hold
        folder = tempfile.mkdtemp(prefix="testdb-")
    write(folder, boot, path, python_programs)
    return folder


def _present(programs: Iterable[str], path: str) -> list[str]:
    return sorted({name for name in programs if shutil.which(name, path=path)})


def python_programs(interpreter: str) -> list[str]:
    """The usual ones, and the scripts of the interpreter's virtual environment."""
    folder = os.path.dirname(interpreter)
    in_venv = os.path.exists(os.path.join(folder, os.pardir, "pyvenv.cfg"))
    scripts = os.listdir(folder) if in_venv else []
    return [*PYTHON_PROGRAMS, *(s for s in scripts if is_python(os.path.join(folder, s)))]


def is_python(program: str) -> bool:
    """Whether it is an interpreter, or a script for one."""
    if os.path.basename(program).removesuffix(".exe") in PYTHON_PROGRAMS:
        return True
    with suppress(OSError, ValueError):
        if os.path.isfile(program):
            with open(program, "rb") as file:
                first, _, rest = file.read(512).partition(b"\n")
            # pip writes the second form where the interpreter's path is long.
            return first.startswith(b"#!") and (b"python" in first or rest[:8] == b"'''exec'")
    return False


def isolating_flag(command: list[str]) -> str | None:
    """The option with which an interpreter would ignore the guard."""
    if not os.path.basename(command[0]).startswith("python"):
        return None
    for word in command[1:]:
        if not re.fullmatch(r"-[A-Za-z]+", word):
            break
        if found := re.match(r"-[^cmWX]*([IES])", word):
            return f"-{found[1]}"
        if re.search("[cm]", word):
            break
    return None
