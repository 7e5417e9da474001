"""What exists, as plain data. Nothing here starts or changes anything."""

from datetime import UTC, datetime
from typing import Any

from testdb.databases import cleanup
from testdb.databases.cache.folder import Folder
from testdb.databases.marks import Kind
from testdb.databases.project import SEALED, DatabaseInfo
from testdb.errors import SettingsError
from testdb.workspace.connected import ConnectedServer
from testdb.workspace.verbs import Workspace

_USAGE = """
    SELECT oid, (SELECT count(*) FROM pg_stat_activity WHERE datid = d.oid),
           CASE WHEN has_database_privilege(oid, 'CONNECT') THEN pg_database_size(oid) END
    FROM pg_database d WHERE oid = ANY (%s::oid[])
"""


def status(workspace: Workspace) -> dict[str, Any]:
    report: dict[str, Any] = {"project": str(workspace.project.root), "server": None}
    report |= {"template": None, "databases": [], "snapshots": [], "cache": cache(workspace)}
    if server := workspace.server.if_running():
        listed = databases(server)
        report["server"] = describe_server(server)
        report["template"] = template(workspace, server)
        report["databases"] = [entry for entry in listed if entry["kind"] not in SEALED]
        report["snapshots"] = [entry for entry in listed if entry["kind"] == "snapshot"]
    return {"running": server is not None, **report}


def cache(workspace: Workspace) -> dict[str, Any] | None:
    folder = Folder.of(workspace.settings, workspace.project.root)
    return folder.summary() if folder else None


def cache_in_words(summary: dict[str, Any] | None) -> str:
    if not summary:
        return "off"
    entries = "1 entry" if summary["entries"] == 1 else f"{summary['entries']} entries"
    size = f"{summary['bytes'] / 2**20:.1f} of {summary['limit'] // 2**20} MB"
    return f"{summary['folder']} ({entries}, {size})"


def describe_server(server: ConnectedServer) -> dict[str, Any]:
    endpoint, version = server.admin.endpoint, server.admin.version
    return {
        "kind": endpoint.kind,
        "host": endpoint.address.host,
        "port": endpoint.address.port,
        "user": endpoint.address.user,
        "version": f"{version // 10000}.{version % 10000}",
    }


def template(workspace: Workspace, server: ConnectedServer) -> dict[str, Any]:
    try:
        templates = workspace.templates.to_read(server)
        if current := templates.current():
            return {"name": current.entry.name, "current": True, "reason": ""}
        return {"name": None, "current": False, "reason": templates.why_stale() or "not built yet"}
    except SettingsError as error:
        return {"name": None, "current": False, "reason": error.summary}


def databases(server: ConnectedServer) -> list[dict[str, Any]]:
    entries = server.databases.with_further()
    stale = {entry.oid for entry in cleanup.stale(server.databases)}
    usage = {oid: rest for oid, *rest in server.admin.rows(_USAGE, [[e.oid for e in entries]])}

    def describe(entry: DatabaseInfo) -> dict[str, Any]:
        assert entry.mark
        connections, size = usage.get(entry.oid, (0, None))
        of_a_set = {"further": entry.mark.further, "goes_with": entry.mark.goes_with or None}
        return {
            "name": entry.mark.snapshot if entry.kind == Kind.SNAPSHOT else entry.name,
            "database": entry.name,
            "kind": entry.kind,
            "template": entry.mark.template or None,
            "own": server.names.is_own(entry),
            "stale": entry.oid in stale,
            "connections": connections,
            "bytes": size,
            "created": _moment(entry.mark.used),
            "expires": _moment(entry.mark.expires),
            **(of_a_set if entry.mark.further else {}),
        }

    return list(map(describe, entries))


def _moment(seconds: float | None) -> str | None:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds") if seconds else None
