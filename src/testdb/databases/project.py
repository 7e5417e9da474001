"""A project's databases on one server.

Each is made under a reserved name and then gets its mark and its real name in one transaction.
So a crash leaves only scratch databases, which the next command drops.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from psycopg import sql

from testdb.databases import eviction, locales, marks, properties
from testdb.databases.admin import AdminConnection, StatementError
from testdb.databases.locales import Locale
from testdb.databases.marks import Kind, Mark
from testdb.errors import TestdbError
from testdb.project import identify
from testdb.servers.connecting import connect_to

_ENTRIES = """
    SELECT d.oid, datname, split_part(description, E'\\n', 1),
           pg_has_role(datdba, 'USAGE'), datconnlimit
    FROM pg_database d
    LEFT JOIN pg_shdescription ON objoid = d.oid AND classoid = d.tableoid
"""
_INVALID = -2  # the connection limit of a database whose DROP was interrupted
_UTF8 = sql.SQL("ENCODING 'UTF8'")
_NO_SUCH_LOCALE = ("42809", "22023", "0A000", "42P17")
BUILT = (Kind.TEMPLATE, Kind.CHECKPOINT)
SEALED = (*BUILT, Kind.SNAPSHOT)


@dataclass(frozen=True)
class DatabaseInfo:
    """A database as it was when last looked at. `mark` is None unless it is this project's."""

    oid: int
    name: str
    mark: Mark | None
    foreign: bool = False  # testdb's, but for another project or role
    limit: int = -1
    origin: int = 0  # the oid of the database that this process copied it from

    @property
    def kind(self) -> Kind | None:
        return self.mark.kind if self.mark else None

    @property
    def half_dropped(self) -> bool:
        return self.limit == _INVALID


@dataclass(frozen=True)
class ProjectDatabases:
    admin: AdminConnection
    project: str
    checkout: str
    role: str | None = None  # owns the databases
    locale: Locale = field(default_factory=Locale)
    options: dict[str, str] = field(default_factory=dict)  # of the server, from a compose file
    further: str = ""  # the name of the further database that these are all copies of
    parent: str = ""  # and then the identity of the project itself

    def of(self, further: str) -> "ProjectDatabases":
        """A further database is kept as a project of its own. With no name, the main one's."""
        parent = self.parent or self.project
        project = identify(parent, further) if further else parent
        return replace(self, project=project, further=further, parent=parent)

    def mark(self, kind: Kind, **details: Any) -> Mark:
        details |= {"used": self.admin.now(), "further": self.further}
        return Mark(kind, self.project, self.checkout, **details)

    def all(self) -> list[DatabaseInfo]:
        """This project's databases."""
        found = (self._entry(*row) for row in self.admin.rows(f"{_ENTRIES} ORDER BY d.oid"))
        return [entry for entry in found if entry.mark]

    def with_further(self) -> list[DatabaseInfo]:
        """The same with those of every further database, all as they were at one moment."""
        found = []
        for oid, name, comment, *rest in self.admin.rows(f"{_ENTRIES} ORDER BY d.oid"):
            if mark := marks.decode(comment, name, oid):
                found.append(self.of(mark.further)._entry(oid, name, comment, *rest))
        return [entry for entry in found if entry.mark]

    def latest_first(self, kind: Kind) -> list[DatabaseInfo]:
        whole = [entry for entry in self.all() if entry.kind == kind and not entry.half_dropped]
        return sorted(whole, key=lambda entry: -entry.mark.used if entry.mark else 0)

    def named(self, name: str) -> DatabaseInfo | None:
        """Whichever database has this name, this project's or not."""
        rows = self.admin.rows(f"{_ENTRIES} WHERE datname = %s::text", [name])
        return self._entry(*rows[0]) if rows else None

    def _entry(
        self, oid: int, name: str, comment: str | None, owned: bool, limit: int
    ) -> DatabaseInfo:
        mark = marks.decode(comment, name, oid)
        if mark and owned and self._is_projects(mark):
            return DatabaseInfo(oid, name, mark, limit=limit)
        return DatabaseInfo(oid, name, None, foreign=bool(mark), limit=limit)

    def _is_projects(self, mark: Mark) -> bool:
        """By checkout too: adding a git remote, say, changes the project's identity."""
        project = self._scratch_owner if mark.kind == Kind.SCRATCH else self.project
        is_checkouts = (mark.checkout, mark.further) == (self.checkout, self.further)
        return mark.project == project or is_checkouts

    @property
    def _scratch_owner(self) -> str:
        """A name has no room for a further database's, so its scratch is the project's."""
        return self.parent or self.project

    def manifest(self, entry: DatabaseInfo) -> dict[str, str]:
        comment = self.admin.value("SELECT shobj_description(%s, 'pg_database')", [entry.oid])
        return marks.manifest_in(comment or "")

    def blank(self, source: str = "") -> DatabaseInfo:
        """A scratch database with nothing in it."""
        source = source or self.admin.endpoint.blank
        if self.locale.name and (entry := self._in_locale(source)):
            return entry
        if self.locale.name or self.locale.image:
            self.locale.give_up()
        return self._create(source, _UTF8)

    def _in_locale(self, source: str) -> DatabaseInfo | None:
        """Only template0 can be copied into another locale."""
        for spelling in self.locale.spellings(self.admin.version):
            for template in dict.fromkeys([source, "template0"]):
                try:
                    entry = self._create(template, _UTF8 + sql.SQL(" ") + spelling)
                except StatementError as error:
                    if error.sqlstate not in _NO_SUCH_LOCALE:
                        raise
                    continue
                with connect_to(self.admin.endpoint, entry.name) as connection:
                    is_by_byte = connection.execute(locales.SORTS_BY_BYTE).fetchall()[0][0]
                if is_by_byte == self.locale.is_plain:
                    return entry
                self.drop(entry, quiet=True)
        return None

    def copy(self, source: DatabaseInfo) -> DatabaseInfo:
        """A scratch copy, with the settings and grants. Nobody may be connected to `source`."""
        entry = self._create(source.name, sql.SQL("CONNECTION LIMIT {}").format(source.limit))
        with self.dropping_on_failure(entry):
            self.admin.together(properties.statements(self.admin, source.oid, entry.name))
            now = self.named(source.name)
        if now and now.oid != source.oid:  # replaced meanwhile, so which one this copies is unknown
            self.drop(entry, quiet=True)
            return self.copy(now)
        return replace(entry, origin=source.oid)

    def plain_copy(self, source: DatabaseInfo) -> DatabaseInfo:
        """One without the settings and grants."""
        return self._create(source.name, sql.SQL(""))

    def _create(self, template: str, options: sql.Composable) -> DatabaseInfo:
        name = marks.reserved_name(self._scratch_owner, self.admin.owner)
        parts = [sql.SQL("CREATE DATABASE {} TEMPLATE {}").format(*_names(name, template)), options]
        if self.role:
            parts.append(sql.SQL("OWNER {}").format(*_names(self.role)))
        # It forces two checkpoints, which are free only when nothing is synced to disk.
        if self.admin.version >= 150000 and not self.admin.durable:
            parts.append(sql.SQL("STRATEGY FILE_COPY"))
        self.admin.rows(sql.SQL(" ").join(parts))
        entry = self.named(name)
        assert entry
        return entry

    @contextmanager
    def dropping_on_failure(self, entry: DatabaseInfo) -> Iterator[DatabaseInfo]:
        try:
            yield entry
        except BaseException:
            with suppress(TestdbError):  # never hides the first error
                self.drop(entry, quiet=True)
            raise

    def publish(
        self,
        scratch: DatabaseInfo,
        name: str,
        mark: Mark,
        manifest: dict[str, str] | None = None,
        replacing: DatabaseInfo | None = None,
    ) -> DatabaseInfo:
        """Name and mark a scratch database. One that it replaces is dropped afterwards."""
        aside = self._aside(replacing) if replacing else None
        statements = self._naming(scratch, name, mark, manifest)
        with self.dropping_on_failure(scratch):
            if replacing and aside:
                statements.insert(0, _rename(replacing.name, aside.name))
                self.alone(replacing, statements, quiet=False)
            else:
                self.alone(scratch, statements, quiet=True)
        if aside:
            self.drop(aside, quiet=True)
        return replace(scratch, name=name, mark=mark)

    def publish_built(
        self, scratch: DatabaseInfo, name: str, mark: Mark, manifest: dict[str, str]
    ) -> DatabaseInfo:
        """A template or checkpoint, in place of an earlier build of the same inputs."""
        old = self.named(name)
        return self.publish(scratch, name, mark, manifest, old if old and old.mark else None)

    def exchange(
        self, new: list[tuple[DatabaseInfo, str, Mark]], old: list[DatabaseInfo]
    ) -> list[DatabaseInfo]:
        """`publish` and `drop` for several at once, so that a kill leaves all of them or none."""
        asides = [self._aside(entry) for entry in old]
        statements = [_rename(e.name, aside.name) for e, aside in zip(old, asides, strict=True)]
        statements += [each for one in new for each in self._naming(*one, None)]
        action: Callable[[], None] = partial(self.admin.together, statements)
        for entry in (*(one[0] for one in new), *old):
            action = partial(
                eviction.alone, self.admin, entry.name, entry.oid, action, entry not in old
            )
        action()
        for aside in asides:
            self.drop(aside, quiet=True)
        return [replace(scratch, name=name, mark=mark) for scratch, name, mark in new]

    def hand_over(self, scratch: DatabaseInfo, name: str, mark: Mark) -> DatabaseInfo:
        """`publish` in one round trip, for a database that nobody has connected to."""
        self.admin.together(self._naming(scratch, name, mark, None))
        return replace(scratch, name=name, mark=mark)

    def retire(self, entry: DatabaseInfo) -> DatabaseInfo | None:
        """Turn a database back into scratch, which frees its name at once."""
        aside = self._aside(entry)
        current = self.admin.rows("SELECT datname FROM pg_database WHERE oid = %s", [entry.oid])
        if current:
            entry = replace(entry, name=current[0][0])
            self.alone(entry, [_rename(entry.name, aside.name)], quiet=True)
        return aside if current else None

    def adopt(self, oid: int, name: str) -> DatabaseInfo:
        """Mark a database that this process's tests made, so that it can be dropped."""
        mark = self.mark(Kind.RUN, owner=self.admin.owner)
        self.admin.rows(_comment(name, oid, mark, None))
        return DatabaseInfo(oid, name, mark)

    def _aside(self, entry: DatabaseInfo) -> DatabaseInfo:
        assert entry.mark, "only marked databases are ever renamed"
        name = marks.reserved_name(self._scratch_owner, self.admin.owner)
        return DatabaseInfo(entry.oid, name, marks.decode(None, name, entry.oid))

    def _naming(
        self, entry: DatabaseInfo, name: str, mark: Mark, manifest: dict[str, str] | None
    ) -> list[sql.Composed]:
        statements = [_rename(entry.name, name), _comment(name, entry.oid, mark, manifest)]
        if mark.kind in SEALED:  # any connection to it would make clones fail
            seal = sql.SQL("ALTER DATABASE {} ALLOW_CONNECTIONS false")
            statements.append(seal.format(*_names(name)))
        return statements

    def remark(
        self, entry: DatabaseInfo, manifest: dict[str, str] | None = None, **changes: Any
    ) -> DatabaseInfo:
        assert entry.mark
        mark = replace(entry.mark, **changes)
        self.admin.rows(_comment(entry.name, entry.oid, mark, manifest))
        return replace(entry, mark=mark)

    def alone(self, entry: DatabaseInfo, statements: list[sql.Composed], quiet: bool) -> None:
        assert entry.mark, "only marked databases are ever disconnected"
        eviction.alone(
            self.admin, entry.name, entry.oid, lambda: self.admin.together(statements), quiet
        )

    def drop(self, entry: DatabaseInfo, quiet: bool = False) -> None:
        now = self.named(entry.name)
        if not now or now.oid != entry.oid or not now.mark:
            return  # gone, or no longer the database that was meant
        drop = sql.SQL("DROP DATABASE IF EXISTS {}").format(*_names(entry.name))
        try:
            self.alone(now, [drop], quiet)
        except StatementError as error:
            if error.sqlstate != "42809":  # someone flagged it IS_TEMPLATE
                raise
            self.admin.rows(
                sql.SQL("ALTER DATABASE {} IS_TEMPLATE false").format(*_names(now.name))
            )
            self.alone(now, [drop], quiet)


def _names(*names: str) -> list[sql.Identifier]:
    return [sql.Identifier(name) for name in names]


def _rename(old: str, new: str) -> sql.Composed:
    return sql.SQL("ALTER DATABASE {} RENAME TO {}").format(*_names(old, new))


def _comment(name: str, oid: int, mark: Mark, manifest: dict[str, str] | None) -> sql.Composed:
    comment = marks.encode(mark, name, oid, manifest)
    return sql.SQL("COMMENT ON DATABASE {} IS {}").format(*_names(name), comment)
