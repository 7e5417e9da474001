"""Finding psql."""

import shutil
from itertools import chain

from testdb.errors import SettingsError
from testdb.servers import binaries
from testdb.workspace.verbs import Workspace


def find_psql(workspace: Workspace) -> str:
    """The server's own, if it has one; else any."""
    server = workspace.server.if_running()
    own = [server.admin.endpoint.tools] if server else []
    installed = binaries.installed(workspace.settings, workspace.project.root)
    for folder in chain(filter(None, own), [None], (found.folder for found in installed)):
        if program := shutil.which("psql", path=folder):
            return program
    raise SettingsError("found no psql on this machine", *binaries.install_advice()[:2])
