"""What `down` sees to before it stops a server."""

from contextlib import closing

from testdb.errors import ServerError
from testdb.progress import log, plural, step
from testdb.servers.base import Server, protect_snapshots
from testdb.workspace.base import Base
from testdb.workspace.session import Session


def vacate(workspace: Base, server: Server, force: bool) -> None:
    """Clear a shared server of this checkout's databases. Refuse to lose a private one's."""
    session = _reach(workspace, server, force)
    if session:
        with closing(session):
            if not session.private:
                _drop_own(session, force)
            elif not force:
                session.check_no_runs()
                workspace.note_snapshots(session)
    if not force and not server.keeps_data() and (session or server.has_data()):
        protect_snapshots(workspace.checkout.read().get("snapshots", []), "stopping the server")


def _reach(workspace: Base, server: Server, force: bool) -> Session | None:
    try:
        endpoint = server.find()
        if not endpoint and server.has_data() and not server.keeps_data() and not force:
            endpoint = server.start()  # it crashed, and only it knows for sure what it holds
        return workspace.connect(endpoint, wait=0) if endpoint else None
    except ServerError as error:
        if server.kind in ("local", "docker"):
            return None  # a broken one must still be stoppable
        named = workspace.servers.named()
        if named and named.kind == server.kind:
            raise
        log.warning("left the databases where they are: %s", error.summary)
        return None


def _drop_own(session: Session, snapshots: bool) -> None:
    own = session.own_databases(snapshots)
    with step("dropping this checkout's databases", f"dropped {plural(len(own), 'database')}"):
        for entry in own:
            session.store.drop(entry)
