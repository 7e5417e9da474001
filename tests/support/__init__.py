import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[2]
SCRIPTS = Path(sys.executable).parent
PG_BIN = os.environ.get("TESTDB_PG_BIN")


def need(program):
    """A program's path. A laptop may lack it and skip the test; CI may not."""
    found = shutil.which(program, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {program}")
    return found


def need_mounts():
    if subprocess.run([need("unshare"), "-m", "true"], capture_output=True).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs root, to mount")
