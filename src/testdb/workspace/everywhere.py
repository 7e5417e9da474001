"""Every checkout on this machine at once."""

import shutil
from contextlib import suppress
from typing import Any

from testdb import settings
from testdb.errors import TestdbError
from testdb.progress import log
from testdb.project import Project
from testdb.state import Checkout
from testdb.workspace.status import describe_server
from testdb.workspace.verbs import Workspace


def _workspaces() -> list[Workspace]:
    """One for each checkout that testdb knows of, even if it is deleted or its config is broken."""
    found = []
    for checkout in Checkout.known():
        project, chosen = Project(checkout.root), settings.Settings()
        with suppress(TestdbError):
            chosen = settings.load(project, {"server": "auto"})
        found.append(Workspace(project, chosen))
    return found


def overview() -> list[dict[str, Any]]:
    """Each checkout on this machine that has a server."""
    found = []
    for workspace in _workspaces():
        with workspace, suppress(TestdbError):
            if server := workspace.server.if_running():
                root = workspace.project.root
                count = len(server.of_this_checkout())
                facts = {"deleted": not root.is_dir(), "databases": count}
                found.append({"project": str(root), "server": describe_server(server), **facts})
    return found


def down_everywhere(force: bool) -> None:
    """One checkout's refusal does not spare the others."""
    refusals = []
    for workspace in _workspaces():
        root = workspace.project.root
        try:
            with workspace:
                if workspace.checkout.read().get("chosen"):
                    log.info("in %s:", root)
                workspace.down(force)
        except TestdbError as error:
            refusals += [f"{root}: {error.summary}", *error.details]
            continue
        if not root.exists() and not any(s.has_data() for s in workspace.server.chooser.used()):
            shutil.rmtree(workspace.checkout.folder, ignore_errors=True)
    if refusals:
        raise TestdbError("some servers were left running", *refusals)
