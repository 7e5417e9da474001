"""The checkout's main database: the one that `up` prints and `env` points at."""

from typing import Any

from testdb.databases import cleanup
from testdb.databases.marks import Kind
from testdb.databases.project import DatabaseInfo
from testdb.databases.templates import Template
from testdb.progress import log, step
from testdb.workspace.connected import ConnectedServer


def clone(server: ConnectedServer, template: Template, keep: bool) -> DatabaseInfo:
    """Make it a fresh copy of the template. With `keep`, one that came from it stays as it is."""
    databases = server.databases
    with server.lock_name(server.names.stem):
        old = server.names.main()
        if old and keep and template.is_origin_of(old):
            if not server.private:
                databases.remark(old, **expiry(server))
            return old
        name = old.name if old else server.names.for_main()
        if old and not template.is_origin_of(old):
            log.info('"%s" came from another template, so its data is replaced', name)
        with step(f'cloning "{name}"', f'{"reset" if old else "created"} "{name}"'):
            mark = databases.mark(Kind.MAIN, **template.lineage, **expiry(server))
            return databases.publish(databases.copy(template.entry), name, mark, replacing=old)


def expiry(server: ConnectedServer) -> dict[str, Any]:
    """On a shared server it becomes stale a day after its last use."""
    return {} if server.private else {"expires": server.admin.now() + cleanup.DAY}
