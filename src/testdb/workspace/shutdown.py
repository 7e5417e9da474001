"""What `down` sees to before it stops a server."""

from contextlib import closing

from testdb.errors import ServerError
from testdb.progress import log, plural, step
from testdb.servers.base import Server, protect_snapshots
from testdb.servers.compose import UnpublishedError
from testdb.state import Checkout
from testdb.workspace.access import ServerAccess
from testdb.workspace.connected import ConnectedServer


def vacate(access: ServerAccess, checkout: Checkout, server: Server, force: bool) -> None:
    """Clear a shared server of this checkout's databases. Refuse to lose a private one's."""
    connected = _reach(access, server, force)
    if connected:
        with closing(connected):
            if not connected.private:
                _drop_own(connected, force)
            elif not force:
                connected.check_no_runs()
                access.note_snapshots(connected)
    if not force and not server.keeps_data() and (connected or server.has_data()):
        protect_snapshots(checkout.read().get("snapshots", []), "stopping the server")


def _reach(access: ServerAccess, server: Server, force: bool) -> ConnectedServer | None:
    try:
        endpoint = server.find()
        if not endpoint and server.has_data() and not server.keeps_data() and not force:
            endpoint = server.start()  # it crashed, and only it knows for sure what it holds
        return access.connect(endpoint, wait=0) if endpoint else None
    except ServerError as error:
        if server.kind in ("local", "docker") or isinstance(error, UnpublishedError):
            return None  # a broken one must still be stoppable
        named = access.chooser.named()
        if named and named.kind == server.kind:
            raise
        log.warning("left the databases where they are: %s", error.summary)
        return None


def _drop_own(connected: ConnectedServer, snapshots: bool) -> None:
    own = connected.own_databases(snapshots)
    with step("dropping this checkout's databases", f"dropped {plural(len(own), 'database')}"):
        for entry in own:
            connected.databases.drop(entry)
