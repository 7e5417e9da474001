"""Templates that a person saved from a database, under a name."""

from dataclasses import dataclass

from testdb import urls
from testdb.databases import cleanup, eviction
from testdb.databases.admin import lock_key
from testdb.databases.marks import Kind
from testdb.databases.names import Names
from testdb.databases.project import DatabaseInfo, ProjectDatabases
from testdb.databases.sets import MAIN, Sets
from testdb.errors import SettingsError
from testdb.project import identify


@dataclass(frozen=True)
class Snapshots:
    databases: ProjectDatabases
    names: Names

    def all(self) -> dict[str, DatabaseInfo]:
        whole = (e for e in self.databases.all() if e.kind == Kind.SNAPSHOT and not e.half_dropped)
        return {entry.mark.snapshot: entry for entry in whole if entry.mark}

    def get(self, name: str) -> DatabaseInfo:
        saved = self.all()
        if name not in saved:
            raise SettingsError(
                f'there is no snapshot "{name}"',
                f"Saved are: {', '.join(saved)}." if saved else "None is saved.",
                "Save one with: testdb template save NAME",
            )
        return saved[name]

    def save(self, name: str, source: str | None, overwrite: bool) -> DatabaseInfo:
        urls.check_name(name, "snapshot")
        database = f"testdb_snapshot_{identify(self.databases.project, name)}"
        with self.databases.admin.lock(lock_key("name", database), "saving this snapshot"):
            cleanup.sweep(self.databases, cleanup.abandoned(self.databases))
            old = self.all().get(name)
            if old and not overwrite:
                raise SettingsError(
                    f'the snapshot "{name}" exists',
                    "Choose another name, or replace it with --force.",
                )
            origin = (
                self.names.main()
                if source is None
                else self.databases.named(self.names.name_in(source))
            )
            if not origin:
                raise self.names.missing(source)
            lineage = {"template": origin.mark.template} if origin.mark else {}
            mark = self.databases.mark(Kind.SNAPSHOT, snapshot=name, **lineage)
            sets = Sets(self.databases)
            replaced = sets.of(old) if old else {}
            return sets.publish(database, mark, sets.of(origin), self._copy, replaced)[MAIN]

    def _copy(self, origin: DatabaseInfo) -> DatabaseInfo:
        admin, copies = self.databases.admin, list[DatabaseInfo]()

        def copy() -> None:
            copies.append(self.databases.copy(origin))

        if self.names.is_own(origin):
            self.names.check_not_busy(origin)
            eviction.alone(admin, origin.name, origin.oid, copy, quiet=False)
            return copies[0]
        if sessions := eviction.sessions_in(admin, origin.oid):
            raise SettingsError(
                f'the database "{origin.name}" is in use, and not this checkout\'s to disconnect',
                *sessions,
                "PostgreSQL only copies a database with no connections. Close them, and try again.",
            )
        return self.databases.copy(origin)
