"""What `down` does."""

from contextlib import closing

from testdb.databases import cleanup
from testdb.errors import ServerError
from testdb.progress import log, plural, step
from testdb.servers.base import Server, protect_snapshots
from testdb.servers.compose import ComposeServer, UnpublishedError
from testdb.servers.given import forget_passwords
from testdb.state import Checkout
from testdb.workspace.access import ServerAccess
from testdb.workspace.connected import ConnectedServer


def down(access: ServerAccess, checkout: Checkout, force: bool) -> None:
    with checkout.lock():
        try:
            servers = access.chooser.used()
            for server in servers:
                _vacate(access, checkout, server, force)
            for server in servers:
                with step("stopping the server") as stopping:
                    stopping.outcome = "stopped the server" if server.stop(discard=force) else ""
            checkout.update(chosen="", told="", **({"snapshots": []} if force else {}))
        finally:
            forget_passwords(checkout)


def _vacate(access: ServerAccess, checkout: Checkout, server: Server, force: bool) -> None:
    """Clear a shared server of this checkout's databases. Refuse to lose a private one's."""
    connected = _reach(access, server, force)
    if connected:
        with closing(connected.admin):
            stops = connected.private or (
                isinstance(server, ComposeServer) and server.is_ours_to_stop
            )
            if stops and not force:
                connected.check_no_runs()
            if not connected.private:
                _drop_own(connected, force)
            elif not force:
                access.note_snapshots(connected)
    if not force and not server.keeps_data() and (connected or server.has_data()):
        protect_snapshots(checkout, "stopping the server")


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
    own = connected.of_this_checkout(snapshots)
    with step("dropping this checkout's databases") as dropping:
        count = sum(len(connected.sets.drop(entry)) for entry in own)
        dropping.outcome = f"dropped {plural(count, 'database')}"
        connected.sweep(cleanup.abandoned)
