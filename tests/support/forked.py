"""Runs `testdb` in a fork of a process that has already imported it.

Most of a command's time is imports. Tests of start-up, signals and streams use the installed
program instead, through `Project.start` and `Project.execute`.
"""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(
    [
        *(__name__, "filelock", "testdb.cli.app", "testdb.drift_check.check"),
        *("testdb.onboarding.doctor", "testdb.workspace.everywhere", "testdb.settings.checking"),
        "typer._adapters",  # typer loads it, and pydantic, as it parses; a missing one is skipped
    ]
)


def run(arguments, folder, variables):
    """Returns the exit status, stdout and stderr."""
    with tempfile.TemporaryDirectory() as streams:
        paths = [Path(streams, name) for name in ("out", "err")]
        child = _context.Process(target=_main, args=(arguments, folder, variables, paths))
        child.start()
        try:
            child.join(300)
        finally:
            child.kill()
        return child.exitcode, *(p.read_text("utf-8", "surrogateescape") for p in paths)


def _main(arguments, folder, variables, paths):
    from testdb.cli import main

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    tempfile.tempdir = None
    for descriptor, path in enumerate(paths, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = ["testdb", *arguments]
    main()
