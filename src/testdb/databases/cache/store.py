"""Saving databases to the cache and restoring them. A failure of either only costs time."""

import subprocess
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import psycopg
from psycopg import sql

from testdb.builder.plan import Plan
from testdb.databases import properties
from testdb.databases.builder import Builder
from testdb.databases.cache import dumping, loading, roles
from testdb.databases.cache.dumping import CacheError, Dump
from testdb.databases.cache.folder import DAMAGED, VERSION, Entry, Folder, Header, remove
from testdb.databases.marks import Kind
from testdb.databases.project import DatabaseInfo
from testdb.databases.roles import protected
from testdb.errors import TestdbError, redact
from testdb.fingerprint.manifest import Inputs, Manifest, fingerprint
from testdb.guard import statements
from testdb.progress import log, step

WORTH_SAVING = 1  # seconds
_FAILURES = (
    CacheError,
    OSError,
    TestdbError,
    psycopg.Error,
    statements.OutOfBoundsError,
    subprocess.SubprocessError,
)
_SORTS_AS = "SELECT datcollate FROM pg_database WHERE datname = %s"
_SHORTEST_SECRET = 12  # a shorter password, such as "postgres", is in a dump by chance


class Cache:
    def __init__(self, builder: Builder, plan: Plan, inputs: Inputs, is_used: bool) -> None:
        self._builder, self._databases, self._plan = builder, builder.databases, plan
        self._admin, self._inputs = builder.databases.admin, inputs
        self._folder = Folder.of(plan.settings, plan.root) if is_used else None
        self._created_roles: list[str] = []
        self._said: set[str] = set()

    @cached_property
    def _pg_dump(self) -> tuple[str, int]:
        major, plan = self._admin.version // 10000, self._plan
        return dumping.find_pg_dump(self._admin.endpoint, major, plan.settings, plan.root)

    @cached_property
    def _server(self) -> str:
        endpoint = self._admin.endpoint
        image = (
            self._plan.checkout.server("docker").get("image") if endpoint.kind == "docker" else ""
        )
        order = self._admin.value(_SORTS_AS, [endpoint.blank])
        return f"pg_dump {self._pg_dump[1]}, {order}, {image or 'no image'}"

    def _path(self, kind: Kind, manifest: Manifest) -> Path:
        assert self._folder
        digest = fingerprint(f"{VERSION} {self._server}", manifest)
        return self._folder.path / f"{self._databases.project}-{kind}-{digest}.testdb"

    def _is_own(self, path: Path) -> bool:
        return path.name.startswith(self._databases.project)

    def entries(self, kind: Kind) -> Iterator[Entry]:
        """Those for such a server as this. The caller compares their manifests with the project.

        A project with no name and no remote is known by its folder's name, so in a cache that was
        named for it, the identity does not count.
        """
        if not self._folder:
            return
        stale = self._plan.checkout.read().get("stale_entries", [])
        with self._passing_over("did not use the cache"):
            for path in self._folder.files():
                may_serve = self._folder.is_named or self._is_own(path)
                if may_serve and f"-{kind}-" in path.name and path.name not in stale:
                    entry = self._folder.read(path)
                    if entry and not entry.header.unfit and entry.header.server == self._server:
                        yield entry

    def discard(self) -> None:
        """All that could come back in place of a build from nothing."""
        if not self._folder:
            return
        self._builder.unfinished.close()
        doomed = set(filter(self._is_own, self._folder.files()))
        for entry in (*self.entries(Kind.TEMPLATE), *self.entries(Kind.CHECKPOINT)):
            if not self._inputs.differing(entry.header.manifest):
                doomed.add(entry.path)
        if left := {path.name for path in doomed if not remove(path)}:
            left.update(self._plan.checkout.read().get("stale_entries", []))
            self._plan.checkout.update(stale_entries=sorted(left))

    def describe_roles(self, names: dict[str, bool], seconds: float) -> roles.Described | None:
        """The first step of saving. None if the database is not to be saved."""
        if self._folder and seconds > WORTH_SAVING:
            with self._passing_over("did not cache the build"):
                return roles.describe(self._databases, names)
        return None

    def save(
        self,
        source: DatabaseInfo,
        manifest: Manifest,
        described: roles.Described | None,
        version_tables: Collection[str] = (),
        replacing: bool = True,
    ) -> bool:
        """Starts the dump, and leaves the rest until the server is closed. False if it cannot."""
        if not self._folder or not described:
            return False
        mark = source.mark
        assert mark
        with self._passing_over(f"did not cache the {mark.kind}"), ExitStack() as resources:
            path = self._path(mark.kind, manifest)
            if (known := self._folder.read(path)) and known.header.unfit:
                raise CacheError(known.header.unfit)
            if known and not replacing:
                return True
            if not self._folder.is_writable:
                raise CacheError(f"{self._folder.path} cannot be written")
            settings = properties.statements(self._admin, source.oid, "restored")
            header = Header(
                kind=mark.kind,
                server=self._server,
                manifest=manifest,
                seconds=mark.seconds,
                in_stages=mark.in_stages,
                development=mark.own_databases or {},
                version_tables=sorted(version_tables),
                roles=mark.roles,
                role_statements=described.statements,
                passwords=roles.places_of_passwords(described, self._inputs, manifest),
                properties=[statement.as_string() for statement in settings],
            )
            copy = self._databases.plain_copy(source)
            resources.callback(self._drop, copy)
            dump = resources.enter_context(closing(self._dump(copy)))
            finish = partial(self._finish_saving, path, header, copy, dump, resources.pop_all())
            self._builder.unfinished.callback(finish)
            return True
        return False

    def _finish_saving(
        self, path: Path, header: Header, copy: DatabaseInfo, dump: Dump, resources: ExitStack
    ) -> None:
        assert self._folder
        passwords = (self._admin.endpoint.address.password, self._builder.user.address.password)
        secrets = [text.encode() for text in passwords if len(text) >= _SHORTEST_SECRET]
        with (
            self._passing_over(f"did not cache the {header.kind}"),
            resources,
            dumping.session(self._admin.endpoint, copy.name) as connection,
        ):
            settings = [*header.properties, *header.role_statements]
            dumping.check_has_no_secret(connection, settings, secrets)
            digests, file = dumping.digests(connection, dump, secrets)
            header = replace(header, digests=digests, extensions=dumping.extensions(connection))
            self._folder.write(path, header, file)

    def restore(self, entry: Entry) -> DatabaseInfo | None:
        """A scratch database that is known to equal the one that was saved."""
        with self._passing_over(f"passed over a {entry.header.kind} in the cache"):
            what = f"the {entry.header.kind} from the cache"
            with step(f"restoring {what}", f"restored {what}"), ExitStack() as undo:
                undo.callback(self.drop_created_roles)
                # The dump has whatever an image put into template1.
                scratch = self._databases.blank("template0")
                undo.callback(self._drop, scratch)
                self._fill(scratch, entry)
                undo.pop_all()
            with suppress(OSError):
                entry.path.touch()
            return scratch
        return None

    def _fill(self, scratch: DatabaseInfo, entry: Entry) -> None:
        assert self._folder
        header, theirs = entry.header, protected(self._admin)
        confine = partial(statements.confine, database=scratch.name, protected=theirs)
        with dumping.session(self._admin.endpoint, scratch.name) as connection:
            try:
                with entry.dump() as file, connection.transaction():
                    made = roles.restore(connection, self._databases, header, self._inputs, confine)
                    loading.load(connection, file, header.extensions, confine)
            except DAMAGED:
                remove(entry.path)
                raise CacheError(f"{entry.path} is damaged") from None
        self._created_roles = made
        with (
            closing(self._dump(scratch)) as dump,
            dumping.session(self._admin.endpoint, scratch.name) as connection,
        ):
            found, _ = dumping.digests(connection, dump, [])
            if differing := found.items() ^ header.digests.items():
                reason = f"a dump and a restore do not reproduce {max(differing)[0]}"
                with suppress(OSError):
                    self._folder.write(entry.path, replace(header, unfit=reason), None)
                raise CacheError(reason)
            for statement in header.properties:  # last, since they would apply to pg_dump too
                connection.execute(confine(statement).encode())

    def drop_created_roles(self) -> None:
        """Those of the last restore, which is given up: the history may create them itself."""
        for role in self._created_roles:
            with suppress(TestdbError):  # something else has come to depend on it
                self._admin.rows(sql.SQL("DROP ROLE IF EXISTS {}").format(sql.Identifier(role)))
        self._created_roles = []

    def _dump(self, database: DatabaseInfo) -> Dump:
        return Dump(self._pg_dump[0], self._admin.endpoint, database.name)

    def _drop(self, scratch: DatabaseInfo) -> None:
        with suppress(TestdbError):  # then the next command does
            self._admin.revive()
            self._databases.drop(scratch, quiet=True)

    @contextmanager
    def _passing_over(self, outcome: str) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            reason = str(error).partition("\n")[0]
            if isinstance(error, statements.OutOfBoundsError):
                reason = f"refused {reason}"
            if reason not in self._said:
                self._said.add(reason)
                log.info("%s: %s", outcome, redact(reason, self._admin.endpoint.address.password))
