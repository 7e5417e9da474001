"""The life of a project's databases, one method a verb."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from testdb import settings
from testdb.builder.development import left_alone
from testdb.builder.layout import Layout
from testdb.builder.plan import Plan
from testdb.collection_cache import CollectionFacts
from testdb.databases import cleanup
from testdb.databases.handles import Database
from testdb.databases.marks import Kind
from testdb.databases.opening import HandleFactory
from testdb.databases.project import SEALED
from testdb.databases.set_templates import TemplateSet
from testdb.databases.sets import MAIN, Entries
from testdb.databases.templates import Template
from testdb.errors import SettingsError
from testdb.guard import policy
from testdb.guard.policy import OFF
from testdb.isolation import Clones
from testdb.progress import log, plural, step, update
from testdb.project import Project
from testdb.settings import Settings
from testdb.sources import extensions
from testdb.sources.failures import BuildError
from testdb.state import Checkout
from testdb.urls import check_name
from testdb.workspace import shutdown
from testdb.workspace.access import ServerAccess
from testdb.workspace.builds import Builds
from testdb.workspace.connected import ConnectedServer
from testdb.workspace.development import DevelopmentDatabases
from testdb.workspace.guard import Guard
from testdb.workspace.templates import ProjectTemplates

if TYPE_CHECKING:  # the drift check would add a tenth to the imports of every other command
    from testdb.drift_check.check import Options
    from testdb.drift_check.report.formats import Report

MAX_CLONES = 1000


class Workspace:
    def __init__(self, project: Project, chosen: Settings) -> None:
        self.project, self.settings = project, chosen
        self.checkout = Checkout(project.root)
        self.builds = Builds(chosen, self.checkout, lambda: self.server.start().databases)
        self.server: ServerAccess = ServerAccess(
            project, self.checkout, chosen, self.builds.warm_up
        )
        self.templates = ProjectTemplates(self.builds, self.server, self.checkout)
        self._resources = ExitStack()
        self._resources.callback(self.builds.close)
        self._resources.callback(self.server.close)

    @classmethod
    def open(cls, start: Path | None = None, flags: Mapping[str, Any] | None = None) -> Self:
        project = Project.find(start or Path.cwd())
        return cls(project, settings.load(project, flags))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def up(self, keep: bool = False) -> tuple[TemplateSet, Database]:
        """Server running, template current, main database pristine (or with `keep`, current)."""
        template, server = self.template(), self.server.start()
        main = server.clone_main(template, keep)
        self.activate()
        server.sweep(cleanup.expired)
        return template, self._open(server, main)

    def activate(self) -> None:
        """Turn the pytest plugin on, for a project that has no config."""
        self.checkout.update(active=True, folder=str(self.builds.plan().folder))

    def template(self, force: bool = False) -> TemplateSet:
        self.builds.plan()  # first: a project with no source should not start a server
        afresh = partial(self.templates.replace, reason="--force")
        return self.server.building(afresh if force else self.templates.ensure)

    def created_extensions(self) -> list[str]:
        """Those that the migrations are seen to create, without running them."""
        history = self.builds.plan().source.history
        return extensions.created_in(history.files() if history else [])

    def env(self, name: str | None) -> Database:
        """The database that a shell is to be pointed at. Never resets one that is current."""
        if name is None:
            template, database = self.up(keep=True)
            warning = self.development_databases(template).warning_for_shell()
        else:
            database, warning = self.existing(name), ""
            further = list(self.settings.databases)
            with suppress(SettingsError):  # a project with no source has no settings to go astray
                development = self.development_databases(self.templates.last())
                warning, further = development.warning_for_shell(), development.layout.further
            if lacking := [each for each in further if each not in database]:
                raise SettingsError(
                    f'"{database.name}" lacks its further database "{lacking[0]}"',
                    f"Make the set anew, and lose its data: testdb reset {database.name}",
                )
        if warning:
            log.warning("%s", warning)
        return database

    def existing(self, name: str | None) -> Database:
        """The named database. With no name the main one, which is brought up if need be."""
        if name is None:
            return self.up(keep=True)[1]
        server = self.server.if_existing()
        if not server:
            raise SettingsError(
                f'the database "{name}" does not exist', "The server is not running: testdb up"
            )
        return self._open(server, server.sets.of(server.names.existing(name)))

    def any_of_a_set(self, name: str | None) -> Database:
        """The same, or a further one: by its own name, or in the main set by its alias."""
        server = self.server.if_existing() if name else None
        if name and server:
            own = server.names.name_in(name)
            entry, main = server.sets.further_named(own), server.names.main()
            if main and not server.databases.named(own):
                entry = server.sets.of(main).get(own)
            if entry and entry.mark and entry.kind not in SEALED:
                return self._handles(server, entry.mark.further).open(entry)
        return self.existing(name)

    def create(self, name: str | None, empty: bool, revision: str | None) -> Database:
        """A database built from nothing, with no template."""
        plan = None if empty else self.builds.plan()
        if revision and not (plan and "revision" in plan.source.about.options):
            raise SettingsError("--revision needs Alembic as the source, and no --empty")
        name = None if name is None else check_name(name)
        server = self.server.start()
        name = server.names.free(name or server.names.generated())
        with step(f'creating "{name}"', f'created "{name}"'):
            if plan:
                built = self.server.building(
                    lambda server: self.builds.from_nothing(server.builder, plan, revision)
                )
                server = self.server.start()
            else:
                built = {each: server.databases.blank() for each in (MAIN, *self._further_names())}
            mark = server.databases.mark(Kind.CLONE)
            made = server.names.publish(name, mark, built, copy=lambda scratch: scratch)
        if plan and not revision and self.templates.on(server).current():
            self.templates.verify_with(server, made[MAIN])
        return self._open(server, made)

    def clone(
        self, name: str | None, snapshot: str | None, count: int, ttl: float | None
    ) -> Iterator[Database]:
        if not 1 <= count <= MAX_CLONES:
            raise SettingsError(f"cannot make {count} clones", f"Ask for 1 to {MAX_CLONES}.")
        wanted = [] if name is None else [check_name(name)]
        if wanted and count > 1:
            wanted = [check_name(f"{name}_{number}") for number in range(1, count + 1)]
        sources, lineage = self._template_or_snapshot(snapshot)
        server = self.server.start()
        names, databases = server.names, server.databases
        chosen = [names.free(n) for n in wanted] or [names.generated() for _ in range(count)]
        with step("cloning", f"made {plural(count, 'clone')}"):
            for number, each in enumerate(chosen, 1):
                update(f"{number} of {count}")
                expires = None if ttl is None else server.admin.now() + ttl
                mark = databases.mark(Kind.CLONE, expires=expires, **lineage)
                yield self._open(server, names.publish(each, mark, sources, databases.copy))

    def reset(self, name: str | None, snapshot: str | None) -> None:
        """Back to the template or a snapshot, at the same URL."""
        if name is None and snapshot is None:
            self.up()
            return
        sources, lineage = self._template_or_snapshot(snapshot)
        server = self.server.start()
        if name is None and not server.names.main():
            self.up()
        old = server.names.existing(name)
        if old.kind == Kind.MAIN:  # it counts as current, so that `env` leaves a snapshot's data
            template = self.template()
            lineage |= template.lineage | server.expiry_of_main()
            sources = template.as_origin_of(sources)
        with server.lock_name(server.names.stem if old.kind == Kind.MAIN else old.name):
            old = server.names.existing(name)
            server.check_changeable(old)
            assert old.mark
            mark = server.databases.mark(old.mark.kind, **{"expires": old.mark.expires, **lineage})
            with step(f'resetting "{old.name}"', f'reset "{old.name}"'):
                whole = server.sets.of(old)
                server.sets.publish(old.name, mark, sources, server.databases.copy, whole)

    def save_snapshot(self, name: str, source: str | None, overwrite: bool) -> None:
        server = self.server.if_existing()
        if not server:
            raise SettingsError("there is no database to save", "Create one first: testdb up")
        with step(f'saving the snapshot "{name}"', f'saved the snapshot "{name}"'):
            server.snapshots.save(name, source, overwrite)
        self.server.note_snapshots(server)

    def drop_snapshot(self, name: str) -> None:
        server = self.server.if_existing()
        if not server:
            raise SettingsError(f'there is no snapshot "{name}"', "The server is not running.")
        with step(f'dropping the snapshot "{name}"', f'dropped the snapshot "{name}"'):
            server.sets.drop(server.snapshots.get(name))
        self.server.note_snapshots(server)

    def drop(
        self, references: Sequence[str], own: bool, stale: bool, dry_run: bool, if_exists: bool
    ) -> list[str]:
        """Checks every name before it drops any. Returns the names."""
        server = self.server.if_existing()
        if not server:
            if references and not if_exists:
                raise SettingsError("there is nothing to drop", "The server is not running.")
            return []
        chosen = server.of_this_checkout() if own else []
        for reference in references:
            if entry := server.names.database(reference):
                server.check_changeable(entry)
                chosen.append(entry)
            elif not if_exists:
                raise server.names.missing(reference)
        leftovers = cleanup.stale(server.databases) if stale else []
        whole = cleanup.with_theirs(server.databases, chosen) if dry_run else []
        if not dry_run and (chosen or leftovers):
            with step("dropping") as dropping:
                for entry in chosen:
                    update(entry.name)
                    whole += server.sets.drop(entry)
                leftovers = [
                    e for e in leftovers if cleanup.drop_unless_claimed(server.databases, e)
                ]
                dropping.outcome = f"dropped {plural(len(whole + leftovers), 'database')}"
        return list(dict.fromkeys(entry.name for entry in whole + leftovers))

    def down(self, force: bool) -> None:
        """Stop what testdb started. On any other server, drop this checkout's databases."""
        self.server.finish_saving()
        shutdown.down(self.server, self.checkout, force)

    def drift(self, options: "Options", only: str | None = None) -> "Report":
        """Do the migrations and the models describe the same schema?"""
        plan = self.builds.plan().for_migrations()
        return self.server.building(partial(self._drift, plan, options, only))

    def _drift(
        self, plan: Plan, options: "Options", only: str | None, server: ConnectedServer
    ) -> "Report":
        from testdb.workspace.drift import DriftOfEach

        is_as_tested = plan.source.about == self.builds.plan().source.about
        if is_as_tested and (known := self.templates.on(server).found_now()):
            plan = plan.knowing(known)
        check = DriftOfEach(plan, server.builder, self.builds.new)
        report = check.run(options, only)
        if check.from_nothing and is_as_tested:
            with suppress(BuildError):  # as of a seed that fails, which is not drift
                self.templates.verify(server, *check.from_nothing)
        return report

    def clones(self, template: bool = True, of: TemplateSet | None = None) -> Clones:
        """A source of databases that end with this workspace: for pytest, `run` and the API."""
        current = of or (self.template() if template else None)
        clones = self._clones(MAIN, current)
        if current:
            clones.name = current.plan.name
            clones.further = {name: self._clones(name, t) for name, t in current.further.items()}
        return clones

    def _clones(self, further: str, template: Template | None) -> Clones:
        server = self.server.start()
        databases = server.databases.of(further)
        checkout = self.checkout.for_further(further) if further else self.checkout
        names, handles = replace(server.names, databases=databases), self._handles(server, further)
        vacuums = not template or self.builds.plan().source.about.vacuums_empty_tables
        clones = Clones(databases, names, handles, template, checkout, vacuums)
        return self._resources.enter_context(closing(clones))

    def development_databases(self, template: Template | None) -> DevelopmentDatabases:
        development = DevelopmentDatabases(self.builds.plan(), template)
        if template:
            self.collection_facts(development).remember(self.project.root)
        return development

    def collection_facts(self, development: DevelopmentDatabases) -> CollectionFacts:
        plan, driver = self.builds.plan(), self.builds.driver
        spared, rewrites = list(map(str, left_alone(plan))), plan.source.about.rewrites_settings
        facts = CollectionFacts(driver, development.urls, spared, rewrites, str(plan.folder))
        further = development.by_further.items()
        return replace(
            facts, further={name: [self.builds.driver_of(name), *urls] for name, urls in further}
        )

    def guard(
        self, development: DevelopmentDatabases, database: Database, shell: bool
    ) -> Guard | None:
        """What keeps a test run in `database`, unless it is off and no settings need it."""
        # With the stand-in address of a run that only lists tests, it is needed too.
        is_needed = self.builds.plan().source.about.rewrites_settings or policy.is_standing_in()
        if self.settings.guard == OFF and not is_needed:
            return None
        guard = Guard(self.server.start(), development, database, shell)
        return self._resources.enter_context(closing(guard))

    def _handles(self, server: ConnectedServer, further: str = MAIN) -> HandleFactory:
        chosen = Layout(self.settings).settings_of(further) if further else self.settings
        driver = self.builds.driver_of(further)
        return HandleFactory(server.builder, driver, chosen.env, self.builds.new)

    def _open(self, server: ConnectedServer, entries: Entries) -> Database:
        opened = {name: self._handles(server, name).open(entry) for name, entry in entries.items()}
        return opened.pop(MAIN).lead("default", opened)

    def _further_names(self) -> list[str]:
        """As far as they are known without a build."""
        with suppress(SettingsError):
            if template := self.templates.last():
                return template.plan.layout.further
        return list(self.settings.databases)

    def _template_or_snapshot(self, snapshot: str | None) -> tuple[Entries, dict[str, Any]]:
        """What to copy, and what the copy's mark says of it."""
        if snapshot is None:
            template = self.template()
            return template.entries, dict(template.lineage)
        server = self.server.start()
        entry = server.snapshots.get(snapshot)
        assert entry.mark
        saved = server.sets.of(entry)
        with suppress(SettingsError):
            current = self.templates.on(server).current()
            if entry.mark.template and not (current and current.has_schema_of(saved)):
                log.warning('the schema has changed since the snapshot "%s" was saved', snapshot)
        for name in (name for name in self._further_names() if name not in saved):
            log.warning('the snapshot lacks "%s", which is copied from its template', name)
            saved = self.template().entries | saved
        return saved, {"template": entry.mark.template, "snapshot": snapshot}
