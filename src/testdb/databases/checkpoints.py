"""Builds a template's database, going on from the furthest checkpoint that still holds."""

from collections.abc import Callable, Collection
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from psycopg import sql

from testdb import clock
from testdb.builder import checkpoints
from testdb.builder.build import Build
from testdb.builder.checkpoints import Checkpoint, Resumption, StartOver
from testdb.builder.development import Databases
from testdb.builder.plan import Plan
from testdb.databases import cleanup, reliance, roles
from testdb.databases.admin import StatementError, template_lock
from testdb.databases.builder import Builder
from testdb.databases.cache.folder import Entry
from testdb.databases.cache.roles import Described
from testdb.databases.cache.store import Cache
from testdb.databases.marks import Kind, Mark
from testdb.databases.project import DatabaseInfo
from testdb.fingerprint.manifest import Inputs, Manifest, fingerprint
from testdb.progress import log, plural
from testdb.servers.connecting import connect_to
from testdb.sources.failures import BuildError, existing_role


@dataclass(frozen=True)
class Built:
    scratch: DatabaseInfo
    manifest: Manifest
    development: Databases
    version_tables: set[str]
    seconds: float  # that it would take from nothing
    in_stages: bool  # on a checkpoint, or in several runs
    roles: dict[str, bool]
    spared: float = 0  # of its seconds, those that a checkpoint in the cache would spare


class StagedBuild:
    def __init__(
        self,
        builder: Builder,
        plan: Plan,
        new_build: Callable[[], Build],
        inputs: Inputs,
        cache: Cache,
    ) -> None:
        self._builder, self._databases = builder, builder.databases
        self._plan, self._new_build, self._inputs = plan, new_build, inputs
        self._entries: dict[str, DatabaseInfo] = {}
        self._cache = cache
        self._on_disk: dict[str, Entry] = {}  # the candidates that the server does not have
        self._restored: DatabaseInfo | None = None
        self._newest: tuple[DatabaseInfo, Manifest, Described | None] | None = None
        self._candidates: list[Checkpoint] = []
        self._edited: set[str] = set()
        self._reason = ""  # why it does not go on from the latest checkpoint
        self._resumption: Resumption | None = None

    def whole(self) -> Built:
        """From nothing and in one run, leaving no checkpoint."""
        return self._attempt(None, in_one_run=True, keeps=False)

    def afresh(self) -> Built:
        """The same, with a checkpoint at the head in place of all earlier ones."""
        cleanup.sweep(self._databases, self._databases.latest_first(Kind.CHECKPOINT))
        return self._until_built(None, in_one_run=True)

    def resumed(self) -> Built:
        self._look_for_checkpoints()
        in_one_run = bool(self._plan.checkout.read().get("in_one_run"))
        return self._until_built(next(iter(self._candidates), None), in_one_run)

    def _look_for_checkpoints(self) -> None:
        facts = checkpoints.facts(self._inputs)
        for entry in self._databases.latest_first(Kind.CHECKPOINT):
            checkpoint = Checkpoint(entry.name, self._databases.manifest(entry))
            if not facts.items() <= checkpoint.manifest.items():
                continue
            changed = self._inputs.differing(checkpoint.manifest)
            if not changed and reliance.holds(self._databases.admin, entry):
                self._entries[entry.name] = entry
                self._candidates.append(checkpoint)
            elif changed and not self._candidates and not self._edited:  # it is the latest
                self._edited = {key.partition(":")[2] for key in changed}
                self._reason = ", ".join(self._inputs.in_words(changed, checkpoint.manifest)[:3])
        for stored in self._cache.entries(Kind.CHECKPOINT):
            manifest = stored.header.manifest
            name = self._name(manifest)
            if name in self._entries or name in self._on_disk:
                continue
            if facts.items() <= manifest.items() and not self._inputs.differing(manifest):
                self._on_disk[name] = stored
                self._candidates.append(Checkpoint(name, manifest))
        self._candidates.sort(key=lambda checkpoint: -len(checkpoint.steps))

    def _until_built(self, start: Checkpoint | None, in_one_run: bool) -> Built:
        """A checkpoint can only be checked in full once the project has been loaded on it."""
        while True:
            try:
                return self._attempt(start, in_one_run, keeps=True)
            except StartOver as again:
                start, self._reason = again.start, again.reason
                in_one_run |= again.in_one_run
            except BuildError as error:
                assert self._resumption
                if error.failure.lost_its_session and self._has_copied:
                    return self.whole()  # the project had kept one open
                if self._resumption.is_midway and not error.failure.revision:
                    start, in_one_run = None, True  # env.py may need the whole schema as it ends
                elif start and (not self._resumption.has_begun or existing_role(error.failure)):
                    start = None
                else:
                    raise

    def _attempt(self, start: Checkpoint | None, in_one_run: bool, keeps: bool) -> Built:
        first = self._begin(start)
        with closing(self._new_build()) as build:

            def work() -> Manifest:
                save, announce = partial(self._save, build), partial(self._announce, start)
                self._resumption = Resumption(
                    self._inputs, self._candidates, start, self._edited, in_one_run, save, announce
                )
                return build.run(self._inputs, resumption=self._resumption if keeps else None)

            copy = partial(self._copy, start) if start else None
            scratch, manifest = self._builder.build(build, work, copy)
            development = build.development_databases()
            made = self._roles(build, reliance.of(self._databases.admin, scratch))
        assert self._resumption
        if keeps:
            self._remember(self._resumption, start)
        in_stages = bool(start) or self._resumption.was_split
        seconds = clock.now() - self._started
        is_cached = self._newest and self._cache.save(*self._newest, replacing=self._has_copied)
        spared = first.seconds if first and is_cached else 0
        tables = build.version_tables
        return Built(scratch, manifest, development, tables, seconds, in_stages, made, spared)

    def _begin(self, start: Checkpoint | None) -> Mark | None:
        """Has `start` ready on the server, and returns its mark."""
        if self._restored:  # by an attempt that was given up, and its roles would be in the way
            cleanup.sweep(self._databases, [self._restored])
            self._cache.drop_created_roles()
        self._restored = self._newest = None
        if start and start.name in self._on_disk:
            self._restore(start)
        self._started, self._has_copied = clock.now(), False
        self._roles_before = roles.existing(self._databases.admin)
        first = self._entries[start.name].mark if start else None
        self._earlier_roles = first.roles if first else {}
        if start and first:
            described = self._cache.describe_roles(first.roles, first.seconds)
            self._newest = self._entries[start.name], start.manifest, described
        return first

    def _remember(self, resumption: Resumption, start: Checkpoint | None) -> None:
        """What the next build would otherwise have to find out again."""
        self._plan.checkout.update(in_one_run=bool(resumption.obstacle))
        if resumption.obstacle:
            log.info("kept no checkpoint, since %s", resumption.obstacle)
        if start:
            entry = self._entries[start.name]
            self._databases.remark(entry, start.manifest, used=self._databases.admin.now())

    def _restore(self, start: Checkpoint) -> None:
        stored, databases = self._on_disk[start.name], self._databases
        scratch = self._cache.restore(stored)
        if not scratch:
            later = self._candidates[self._candidates.index(start) + 1 :]
            raise StartOver(self._reason, next(iter(later), None))
        header, relies_on = stored.header, reliance.of(databases.admin, scratch)
        mark = databases.mark(
            Kind.CHECKPOINT, relies_on=relies_on, seconds=header.seconds, roles=header.roles
        )
        self._restored = self._entries[start.name] = self._publish(scratch, mark, start.manifest)

    def _roles(self, build: Build, relied_on: Collection[str]) -> dict[str, bool]:
        admin, role = self._databases.admin, self._databases.role
        theirs, used = build.target.roles.protected, {*relied_on, *self._earlier_roles}
        return roles.of_build(admin, role, self._roles_before, theirs, build.created_roles(), used)

    def _copy(self, start: Checkpoint) -> DatabaseInfo:
        entry, admin = self._entries[start.name], self._databases.admin
        assert entry.mark
        self._started -= entry.mark.seconds
        try:
            with admin.pinned(template_lock(entry.name)):
                copy = self._databases.copy(entry)
        except StatementError:
            if self._databases.named(entry.name):
                raise
            raise StartOver("") from None  # it has just been collected
        if tables := start.note("recreated"):
            with connect_to(admin.endpoint, copy.name) as connection:
                names = sql.SQL(", ").join(map(sql.Identifier, tables))
                connection.execute(sql.SQL("DROP TABLE {} CASCADE").format(names))
        return copy

    def _announce(self, start: Checkpoint | None, pending: list[str]) -> None:
        because = f": {self._reason}" if self._reason else ""
        if start and pending:
            count = plural(len(pending), "migration")
            log.info("running %s on a checkpoint, from %s%s", count, pending[0], because)
        elif start:
            log.info("no migration has to run again")
        elif because and pending:
            log.info("running the whole history, from %s%s", pending[0], because)

    def _save(self, build: Build, manifest: Manifest) -> None:
        databases, self._has_copied = self._databases, True
        building = databases.named(build.target.database)
        assert building
        seconds = clock.now() - self._started
        relies_on = reliance.of(databases.admin, building)
        made = self._roles(build, relies_on)
        mark = databases.mark(Kind.CHECKPOINT, relies_on=relies_on, seconds=seconds, roles=made)
        databases.alone(building, [], quiet=True)
        entry = self._publish(databases.copy(building), mark, manifest)
        self._newest = entry, manifest, self._cache.describe_roles(made, seconds)

    def _publish(self, scratch: DatabaseInfo, mark: Mark, manifest: Manifest) -> DatabaseInfo:
        return self._databases.publish_built(scratch, self._name(manifest), mark, manifest)

    def _name(self, manifest: Manifest) -> str:
        return f"testdb_checkpoint_{fingerprint(self._databases.project, manifest)}"
