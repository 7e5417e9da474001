"""What exists, as plain data. Nothing here starts or changes anything."""

from datetime import UTC, datetime
from typing import Any

from testdb.databases import cleanup
from testdb.databases.store import SEALED, Entry
from testdb.databases.templates import Templates
from testdb.databases.workshop import Workshop
from testdb.errors import SettingsError
from testdb.workspace.session import Session
from testdb.workspace.verbs import Workspace

_USAGE = """
    SELECT oid, (SELECT count(*) FROM pg_stat_activity WHERE datid = d.oid),
           CASE WHEN has_database_privilege(oid, 'CONNECT') THEN pg_database_size(oid) END
    FROM pg_database d WHERE oid = ANY (%s::oid[])
"""


def status(workspace: Workspace) -> dict[str, Any]:
    report: dict[str, Any] = {"project": str(workspace.project.root), "server": None}
    report |= {"template": None, "databases": [], "snapshots": []}
    if session := workspace.running_session:
        listed = databases(session)
        report["server"] = server(session)
        report["template"] = template(workspace, session)
        report["databases"] = [entry for entry in listed if entry["kind"] not in SEALED]
        report["snapshots"] = [entry for entry in listed if entry["kind"] == "snapshot"]
    return {"running": session is not None, **report}


def server(session: Session) -> dict[str, Any]:
    endpoint, version = session.admin.endpoint, session.admin.version
    return {
        "kind": endpoint.kind,
        "host": endpoint.address.host,
        "port": endpoint.address.port,
        "user": endpoint.address.user,
        "version": f"{version // 10000}.{version % 10000}",
    }


def template(workspace: Workspace, session: Session) -> dict[str, Any]:
    try:
        workshop = Workshop(session.store, session.admin.endpoint)
        templates = Templates(workshop, workspace.plan, workspace.new_build)
        if current := templates.current():
            return {"name": current.entry.name, "current": True, "reason": ""}
        return {"name": None, "current": False, "reason": templates.why_stale() or "not built yet"}
    except SettingsError as error:
        return {"name": None, "current": False, "reason": error.summary}


def databases(session: Session) -> list[dict[str, Any]]:
    entries = session.store.entries()
    stale = {entry.oid for entry in cleanup.stale(session.store)}
    usage = {oid: rest for oid, *rest in session.admin.rows(_USAGE, [[e.oid for e in entries]])}

    def describe(entry: Entry) -> dict[str, Any]:
        assert entry.mark
        connections, size = usage.get(entry.oid, (0, None))
        return {
            "name": entry.mark.snapshot if entry.kind == "snapshot" else entry.name,
            "database": entry.name,
            "kind": entry.kind,
            "template": entry.mark.template or None,
            "own": session.names.is_own(entry),
            "stale": entry.oid in stale,
            "connections": connections,
            "bytes": size,
            "created": _moment(entry.mark.used),
            "expires": _moment(entry.mark.expires),
        }

    return list(map(describe, entries))


def _moment(seconds: float | None) -> str | None:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds") if seconds else None
