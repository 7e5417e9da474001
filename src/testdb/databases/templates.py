"""Finding the template that matches the project as it is now, or building it."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import psycopg

from testdb.builder.development import Databases
from testdb.builder.plan import Plan
from testdb.databases import policies, reliance, tidying
from testdb.databases.admin import explain_statement, lock_key, template_lock
from testdb.databases.builder import Builder
from testdb.databases.marks import Kind, Mark
from testdb.databases.project import DatabaseInfo
from testdb.fingerprint import code
from testdb.fingerprint.manifest import Inputs, Manifest, fingerprint
from testdb.progress import log, step
from testdb.servers.connecting import connect_to

if TYPE_CHECKING:
    from testdb.builder.build import Build
    from testdb.databases.cache.store import Cache
    from testdb.databases.checkpoints import Built

_TABLES = """
    SELECT relname FROM pg_catalog.pg_class
    WHERE oid >= 16384 AND relkind IN ('r', 'p', 'v', 'm', 'f') ORDER BY 1
"""
_HOUR = 3600


@dataclass(frozen=True)
class Template:
    entry: DatabaseInfo
    manifest: Manifest
    built: bool = False  # by this process

    @property
    def lineage(self) -> dict[str, str]:
        """What a copy's mark says of its origin."""
        assert self.entry.mark
        return {"template": self.entry.name, "build": self.entry.mark.build}

    def is_origin_of(self, copy: DatabaseInfo) -> bool:
        lineage = copy.mark and {"template": copy.mark.template, "build": copy.mark.build}
        assert self.entry.mark
        return lineage in (self.lineage, self.entry.mark.replaces) and not copy.half_dropped

    def has_name(self, name: str) -> bool:
        assert self.entry.mark
        return name in (self.entry.name, self.entry.mark.replaces.get("template"))

    @property
    def is_empty(self) -> bool:
        assert self.entry.mark
        return self.entry.mark.is_empty

    @property
    def policy_warning(self) -> str:
        assert self.entry.mark
        return policies.warning(self.entry.mark.bypassed_policies)

    @property
    def development_databases(self) -> Databases:
        assert self.entry.mark
        return self.entry.mark.own_databases or {}


class Templates:
    def __init__(
        self, builder: Builder, plan: Plan, new_build: Callable[[], "Build"], title: str = ""
    ) -> None:
        """`title` is what to call one that is not for the project's tests."""
        self._title = title
        self._builder, self._databases, self._plan = builder, builder.databases, plan
        self._new_build = new_build
        self._is_incremental = plan.settings.incremental and not title

    def inputs(self) -> Inputs:
        return self._plan.inputs(self._builder.server_facts, exact=not self._is_incremental)

    def ensure(self, force: str = "") -> Template:
        """The current template, which then stays for as long as this process lives.

        `force` is a reason to build it from nothing in any case.
        """
        found = None if force else self._claim()
        if found:
            return found
        key = lock_key("build", self._databases.project)
        with self._databases.admin.lock(key, "building the template", self._plan.settings.timeout):
            found = None if force else self._claim()
            return found or self._build(force)

    def current(self) -> Template | None:
        return self._matching(with_record=True)

    def latest(self) -> Template | None:
        entries = self._latest_first()
        return Template(entries[0], self._databases.manifest(entries[0])) if entries else None

    def _matching(self, with_record: bool) -> Template | None:
        """Only one with a record of the development databases can guard its tests."""
        inputs = self.inputs()
        for entry in self._latest_first():
            if not entry.mark or (entry.mark.own_databases is not None) != with_record:
                continue
            if entry.mark.in_stages and not self._is_incremental:
                continue
            manifest = self._databases.manifest(entry)
            if inputs.match(manifest) and reliance.holds(self._databases.admin, entry):
                return Template(entry, manifest)
        return None

    def why_stale(self) -> str:
        """What changed since the template that this checkout used last."""
        entries = self._latest_first()
        if not entries:
            return ""
        if self._matching(with_record=False):
            return "an earlier testdb built it, with no record of the project's own databases"
        own = [e.mark for e in self._databases.all() if e.mark and e.kind == Kind.MAIN]
        used = {mark.template for mark in own if mark.checkout == self._databases.checkout}
        inputs = self.inputs()
        nearest = [entries[0], *(entry for entry in entries if entry.name in used)]
        changes = min((inputs.changes(self._databases.manifest(e)) for e in nearest), key=len)
        more = f", and {len(changes) - 3} more" if len(changes) > 3 else ""
        in_stages = entries[0].mark and entries[0].mark.in_stages
        if not changes and in_stages and not self._is_incremental:
            return "it was built in stages, and `incremental` is off"
        return ", ".join(changes[:3]) + more or "its roles or unlogged rows were lost"

    def _latest_first(self) -> list[DatabaseInfo]:
        return self._databases.latest_first(Kind.TEMPLATE)

    def _claim(self) -> Template | None:
        while found := self.current():
            self._databases.admin.pin(template_lock(found.entry.name))
            latest = self._latest_first()
            if found.entry.oid not in (entry.oid for entry in latest):
                continue  # collected before the pin held
            now = self._databases.admin.now()
            used = found.entry.mark.used if found.entry.mark else 0
            # Seldom, since a comment waits for every copy in progress.
            patience = 0 if self._databases.admin.endpoint.private else _HOUR
            if now - used > (_HOUR if latest[0].oid == found.entry.oid else patience):
                self._databases.remark(found.entry, found.manifest, used=now)
            return found
        return None

    def _build(self, force: str) -> Template:
        from testdb.databases.cache.store import Cache

        inputs = self.inputs()
        cache = Cache(self._builder, self._plan, inputs, is_used=not self._title)
        if force:
            cache.discard()
        template = None if force else self._restore(cache, inputs)
        template = template or self._run_build(force, cache, inputs)
        if template.policy_warning and not self._title:
            log.warning("%s", template.policy_warning)
        return template

    def _restore(self, cache: "Cache", inputs: Inputs) -> Template | None:
        from testdb.databases.checkpoints import Built

        for entry in cache.entries(Kind.TEMPLATE):
            saved = entry.header
            fits = (self._is_incremental or not saved.in_stages) and inputs.match(saved.manifest)
            if fits and (scratch := cache.restore(entry)):
                facts = set(saved.version_tables), saved.seconds, saved.in_stages, saved.roles
                return self._publish(Built(scratch, saved.manifest, saved.development, *facts))
        return None

    def _run_build(self, force: str, cache: "Cache", inputs: Inputs) -> Template:
        from testdb.databases.checkpoints import StagedBuild

        if (reason := force or self.why_stale()) and not self._title:
            log.info("rebuilding the template: %s", reason)
        what = f"{self._title or 'the template'} with {self._plan.source.about.title}"
        build = StagedBuild(self._builder, self._plan, self._new_build, inputs, cache)
        with step(f"building {what}", f"built {what}"):
            if not self._is_incremental:
                built = build.whole()
            else:
                built = build.afresh() if force else build.resumed()
            code.prune(self._plan.sources)
            template = self._publish(built)
        self._save(cache, template, built)
        return template

    def _save(self, cache: "Cache", template: Template, built: "Built") -> None:
        described = cache.describe_roles(built.roles, built.seconds - built.spared)
        cache.save(template.entry, built.manifest, described, built.version_tables)

    def _name_for(self, manifest: Manifest) -> str:
        return f"testdb_template_{fingerprint(self._databases.project, manifest)}"

    def _publish(self, built: "Built") -> Template:
        scratch, manifest = built.scratch, built.manifest
        name = self._name_for(manifest)
        with self._databases.dropping_on_failure(scratch):
            mark = self._finish(built, name)
        self._databases.admin.pin(template_lock(name))
        entry = self._databases.publish_built(scratch, name, mark, manifest)
        return Template(entry, manifest, built=True)

    def _finish(self, built: "Built", name: str) -> Mark:
        """Make a built database ready for copying, and sum it up."""
        admin, switch_to = self._databases.admin, self._plan.settings.switch_role
        scratch, history = built.scratch, self._plan.source.history
        try:
            with connect_to(admin.endpoint, scratch.name) as connection:
                tidying.tidy(connection, self._plan.source.about.vacuums_empty_tables)
            tables = self._tables_in(scratch)
            earlier = self._earlier_with(tables)
            bypassed = policies.arrange(admin, self._builder.user, scratch.name, switch_to)
            relies_on = reliance.of(admin, scratch)
        except psycopg.Error as error:
            raise explain_statement(error, admin.endpoint) from error
        ledgers = built.version_tables.union(history.ledgers if history else ())
        return self._databases.mark(
            Kind.TEMPLATE,
            template=name,
            build=secrets.token_hex(4),
            relies_on=relies_on,
            own_databases=built.development,
            bypassed_policies=bypassed,
            is_empty=set(tables) <= ledgers,
            # Its schema is the same, so its copies stay current and keep their data.
            replaces=earlier.lineage if earlier else {},
            seconds=built.seconds,
            in_stages=built.in_stages,
            roles=built.roles,
        )

    def _tables_in(self, entry: DatabaseInfo) -> list[str]:
        with connect_to(self._databases.admin.endpoint, entry.name) as connection:
            return [name for (name,) in connection.execute(_TABLES)]

    def _earlier_with(self, tables: list[str]) -> Template | None:
        """One that an earlier testdb built from the same inputs, unless it built them wrongly."""
        earlier = self._matching(with_record=False)
        if not earlier:
            return None
        with self._databases.dropping_on_failure(self._databases.copy(earlier.entry)) as copy:
            is_same = self._tables_in(copy) == tables
        self._databases.drop(copy, quiet=True)
        return earlier if is_same else None
