"""Other environments and interpreters."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import SCRIPTS


def install(folder, *requirements, python=sys.executable):
    uv = [SCRIPTS / "uv", "--quiet"]
    subprocess.run([python, "-m", "venv", "--without-pip", folder], check=True)
    subprocess.run([*uv, "pip", "install", "--python", folder, *requirements], check=True)
    return {"PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"}


_FROM_CONDA_FORGE = """
import asyncio, os, sys, rattler
async def main():
    machine = rattler.VirtualPackage.detect()
    records = await rattler.solve(["conda-forge"], sys.argv[2:], virtual_packages=machine)
    await rattler.install(records, sys.argv[1], show_progress=False)
asyncio.run(main())
os._exit(0)
"""


def from_conda_forge(folder, package):
    subprocess.run([sys.executable, "-c", _FROM_CONDA_FORGE, folder, package], check=True)
    return folder / "bin"


def python_of(version):
    """That version where the machine has it. Otherwise this one, if it is at least as new."""
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    found = [*pyenv.glob(f"versions/{version}.*/bin/python"), shutil.which(f"python{version}")]
    if not found[0] and sys.version_info < tuple(map(int, version.split("."))):
        pytest.skip(f"needs Python {version}")
    return found[0] or sys.executable
