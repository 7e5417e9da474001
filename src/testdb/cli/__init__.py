"""The `testdb` command: parse, call the workspace, print."""

from testdb.cli.entry import main

__all__ = ["main"]
