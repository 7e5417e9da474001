"""A server that this process is connected to, and the project's databases on it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import cached_property
from typing import Any

from testdb.databases import cleanup, roles
from testdb.databases.admin import lock_key
from testdb.databases.builder import Builder
from testdb.databases.marks import Kind
from testdb.databases.names import Names
from testdb.databases.project import BUILT, SEALED, DatabaseInfo, ProjectDatabases
from testdb.databases.set_templates import TemplateSet
from testdb.databases.sets import Entries, Sets
from testdb.databases.snapshots import Snapshots
from testdb.errors import ServerError, SettingsError
from testdb.progress import log, step
from testdb.settings import Settings


class ConnectedServer:
    def __init__(self, databases: ProjectDatabases, names: Names, settings: Settings) -> None:
        self.admin, self.databases, self.names = databases.admin, databases, names
        self.snapshots, self.settings = Snapshots(databases, names), settings
        self.sets = Sets(databases)
        self.unfinished = ExitStack()  # saving to the cache

    @cached_property
    def builder(self) -> Builder:
        """Creates the `role` if it is absent, so only for commands that need it."""
        user = roles.log_in_as(self.admin, self.databases.role, self.settings.role_password)
        return Builder(self.databases, user, self.unfinished)

    @property
    def private(self) -> bool:
        return self.admin.endpoint.private

    def sweep(self, find: Callable[[ProjectDatabases], list[DatabaseInfo]]) -> None:
        cleanup.sweep(self.databases, find(self.databases))

    def lock_name(self, name: str) -> AbstractContextManager[None]:
        return self.admin.lock(lock_key("name", name), f'replacing "{name}"', self.settings.timeout)

    def clone_main(self, template: TemplateSet, keep: bool) -> Entries:
        """A fresh copy of the template. With `keep`, one that came from it stays as it is."""
        databases = self.databases
        with self.lock_name(self.names.stem):
            old = self.names.main()
            whole = self.sets.of(old) if old else {}
            is_current = template.is_origin_of_all(whole)
            if old and keep and is_current:
                if not self.private:
                    databases.remark(old, **self.expiry_of_main())
                return whole
            name = old.name if old else self.names.for_main()
            if old and not is_current:
                log.info('"%s" came from another template, so its data is replaced', name)
            with step(f'cloning "{name}"', f'{"reset" if old else "created"} "{name}"'):
                mark = databases.mark(Kind.MAIN, **template.lineage, **self.expiry_of_main())
                return self.sets.publish(name, mark, template.entries, databases.copy, whole)

    def expiry_of_main(self) -> dict[str, Any]:
        """On a shared server it becomes stale a day after its last use."""
        return {} if self.private else {"expires": self.admin.now() + cleanup.DAY}

    def of_this_checkout(self, snapshots: bool = False) -> list[DatabaseInfo]:
        """This checkout's, apart from templates and what a run in progress is using."""
        live = {entry.oid for entry in cleanup.in_runs(self.databases)}
        spared = BUILT if snapshots else SEALED
        own = filter(self.names.is_own, self.databases.all())
        return [entry for entry in own if entry.kind not in spared and entry.oid not in live]

    def check_changeable(self, entry: DatabaseInfo) -> None:
        """Whether a person may drop or reset it by name."""
        self.names.check_not_busy(entry)
        if entry.kind in SEALED:
            raise SettingsError(
                f'"{entry.name}" is a {entry.kind}',
                "Old templates go by themselves, and snapshots with `testdb template drop NAME`.",
            )
        if entry.kind == Kind.MAIN and not self.names.is_own(entry):
            raise SettingsError(
                f'"{entry.name}" is the main database of another checkout',
                "Run `testdb down` there, or `testdb drop --stale` a day after its last use.",
            )

    def check_no_runs(self) -> None:
        live = cleanup.in_runs(self.databases)
        if live and live[0].mark:
            holder = self.admin.holders().get(int(live[0].mark.owner, 16), "another process")
            raise ServerError(
                f"the server is in use by a run in progress: {holder}",
                "Wait for it to end, or stop the server anyway: testdb down --force",
            )
