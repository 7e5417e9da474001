"""One method a verb: all that the CLI, the pytest plugin and the Python API call."""

from testdb.workspace.verbs import Workspace

__all__ = ["Workspace"]
