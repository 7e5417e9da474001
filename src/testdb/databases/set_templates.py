"""The templates of all of a project's databases.

One with a source of its own is built like any project's. Those that the main source builds, such
as Django's aliases, are built in one run with the main one, since a migration may use several.
"""

import json
import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from testdb.builder.layout import Found, SeveralDatabases
from testdb.builder.plan import Plan
from testdb.databases.builder import Builder
from testdb.databases.marks import Mark
from testdb.databases.project import DatabaseInfo
from testdb.databases.set_builds import FOUND, SetBuild
from testdb.databases.sets import MAIN, Entries
from testdb.databases.templates import Template, Templates
from testdb.errors import ServerError
from testdb.fingerprint.manifest import Inputs
from testdb.progress import step

if TYPE_CHECKING:
    from testdb.databases.cache.store import Cache
    from testdb.databases.checkpoints import Built

NewBuild = Callable[[Plan], SetBuild]


@dataclass(frozen=True, kw_only=True)
class TemplateSet(Template):
    """The main database's template, with those of the further ones."""

    plan: Plan  # which knows of them all
    further: dict[str, Template]

    @property
    def _all(self) -> dict[str, Template]:
        return {MAIN: self, **self.further}

    @property
    def entries(self) -> Entries:
        return {name: each.entry for name, each in self._all.items()}

    def has_schema_of(self, snapshot: Entries) -> bool:
        origins = {name: e.mark.template for name, e in snapshot.items() if e.mark}
        return all(each.has_name(origins.get(name, "")) for name, each in self._all.items())

    def as_origin_of(self, sources: Entries) -> Entries:
        """The same sources, but that their copies will count as being from these templates."""
        return {
            name: replace(sources[name], mark=entry.mark)
            for name, entry in self.entries.items()
            if name in sources
        }

    def is_origin_of_all(self, copies: Entries) -> bool:
        is_whole = copies.keys() == self._all.keys()
        return is_whole and all(each.is_origin_of(copies[n]) for n, each in self._all.items())


class TemplateSets:
    def __init__(self, builder: Builder, plan: Plan, new_build: NewBuild, title: str = "") -> None:
        self._builder, self._plan, self._new_build = builder, plan.knowing({}), new_build
        self._title = title
        self.main = _Main(builder, self._plan, new_build, title)

    def ensure(self, force: str = "") -> TemplateSet:
        main = self.main.ensure(force)
        plan, further = self._plan_of(main), {}
        if not self._title:
            plan.layout.check_sources()
        for name in plan.layout.further:
            templates = self._further(plan, name, main)
            try:
                further[name] = templates.ensure(force if plan.layout.has_source(name) else "")
            except _Missing:
                if force:
                    raise
                return self.ensure(f'the one of "{name}" is missing')
        built = main.built or any(each.built for each in further.values())
        return TemplateSet(main.entry, main.manifest, built, plan=plan, further=further)

    def current(self) -> TemplateSet | None:
        found = self._around(self.main.current(), Templates.current)
        return found if found and len(found.further) == len(found.plan.layout.further) else None

    def latest(self) -> TemplateSet | None:
        """It may lack some of the further ones."""
        return self._around(self.main.current() or self.main.latest(), Templates.latest)

    def found_now(self) -> Found:
        """The main source's databases, if a current template shows that it has several."""
        if not any(e.mark and e.mark.further for e in self._builder.databases.with_further()):
            return {}
        main = self.main.current()
        return self._plan_of(main).layout.found if main else {}

    def why_stale(self) -> str:
        if not (main := self.main.current()):
            return self.main.why_stale()
        plan = self._plan_of(main)
        for name in plan.layout.further:
            if not (templates := self._further(plan, name, main)).current():
                reason = plan.layout.has_source(name) and templates.why_stale()
                return reason or f'the one of "{name}" is not built yet'
        return ""

    def _around(
        self, main: Template | None, find: Callable[[Templates], Template | None]
    ) -> TemplateSet | None:
        if not main:
            return None
        plan = self._plan_of(main)
        found = {name: find(self._further(plan, name, main)) for name in plan.layout.further}
        further = {name: template for name, template in found.items() if template}
        return TemplateSet(main.entry, main.manifest, plan=plan, further=further)

    def _plan_of(self, main: Template) -> Plan:
        note = main.manifest.get(FOUND)
        return self._plan.knowing(*json.loads(note)) if note else self._plan

    def _further(self, plan: Plan, name: str, main: Template) -> Templates:
        builder, own = self._builder.of(name), plan.of(name)
        if plan.layout.has_source(name):
            return Templates(builder, own, partial(self._new_build, own))
        return _Found(builder, own, self._new_build, self._title, main.entry.name)


class _Missing(ServerError):
    pass


class _Found(Templates):
    """Of a further database that the main source builds. Each goes with one main template."""

    def __init__(
        self, builder: Builder, plan: Plan, new_build: NewBuild, title: str, main: str
    ) -> None:
        super().__init__(builder, plan, partial(new_build, plan), title)
        self._main = main

    def adopt(self, main: "Built", scratch: DatabaseInfo) -> None:
        from testdb.databases.cache.store import Cache

        inputs = self.inputs()
        built = replace(main, scratch=scratch, manifest={**main.manifest, **inputs.facts})
        cache = Cache(self._builder, self._plan, inputs, is_used=not self._title)
        self._save(cache, self._publish(built), built)

    def _run_build(self, force: str, cache: "Cache", inputs: Inputs) -> Template:
        raise _Missing(
            f'the template of "{self._plan.further}" was dropped while it was being built',
            "Run the command again.",
        )

    def _finish(self, built: "Built", name: str) -> Mark:
        return replace(super()._finish(built, name), goes_with=self._main)


class _Main(Templates):
    def __init__(self, builder: Builder, plan: Plan, new_build: NewBuild, title: str) -> None:
        super().__init__(builder, plan, partial(new_build, plan), title)
        self._build_for = new_build

    def _run_build(self, force: str, cache: "Cache", inputs: Inputs) -> Template:
        try:
            return super()._run_build(force, cache, inputs)
        except SeveralDatabases as several:
            plan = self._plan.knowing(several.found)
        if not self._title:
            plan.layout.check_sources()
        if plan.layout.shared:
            plan = plan.knowing(plan.layout.found, secrets.token_hex(4))
            return self._build_together(replace(plan, along=plan.layout.shared), cache, inputs)
        alone = Templates(self._builder, plan, partial(self._build_for, plan), self._title)
        return alone._run_build(force, cache, inputs)

    def _build_together(self, plan: Plan, cache: "Cache", inputs: Inputs) -> Template:
        """The main one is published last, so that whoever finds it finds the others."""
        from testdb.databases.checkpoints import StagedBuild

        builds: list[SetBuild] = []

        def new_build() -> SetBuild:
            builds.append(self._build_for(plan))
            return builds[-1]

        names = ", ".join([plan.name, *plan.along])
        what = f"{self._title or 'the templates'} of {names} with {plan.source.about.title}"
        with step(f"building {what}", f"built {what}"):
            built = StagedBuild(self._builder, plan, new_build, inputs, cache).whole()
            main = self._name_for(built.manifest)
            for name, scratch in builds[-1].migrated.items():
                builder, own = self._builder.of(name), plan.of(name)
                _Found(builder, own, self._build_for, self._title, main).adopt(built, scratch)
            template = self._publish(built)
        self._save(cache, template, built)
        return template
