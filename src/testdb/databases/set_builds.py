"""The build of one database of a set. The project's code may connect to the others meanwhile."""

import json
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

from testdb.builder import development, further
from testdb.builder.build import Build, Target
from testdb.builder.checkpoints import Resumption
from testdb.builder.plan import SORTING, Plan
from testdb.builder.process import Runner
from testdb.databases.project import DatabaseInfo, ProjectDatabases
from testdb.errors import ServerError
from testdb.fingerprint.manifest import Inputs, Manifest, merged

FOUND = "note:databases"  # in a manifest: those that its source builds, and which build it was
MIGRATED = "note:migrated"  # and the development databases that its migrations were meant for


class SetBuild(Build):
    """Each other one is an empty scratch database. Those that it migrates too outlive it."""

    def __init__(
        self,
        plan: Plan,
        driver: str,
        runner: Runner | None,
        databases: Callable[[], ProjectDatabases],
    ) -> None:
        super().__init__(plan, driver, runner)
        self._databases = databases
        self._beside: dict[str, DatabaseInfo] = {}
        self._prepared: set[str] = set()
        self._read_by_others: Manifest = {}
        self.migrated: dict[str, DatabaseInfo] = {}  # along with its own, once it has run

    def aim(self, target: Target) -> None:
        super().aim(target)
        others = [name for name in self.plan.layout.names if name != self.plan.name]
        if others and not self.plan.beside:
            for name in others:
                self._beside[name] = self._databases().blank()
            self.plan = replace(self.plan, beside={n: e.name for n, e in self._beside.items()})

    def close(self) -> None:
        super().close()
        self._prepared.clear()
        if self._beside:
            self.plan = replace(self.plan, beside={})
        while self._beside:
            entry = self._beside.popitem()[1]
            if entry not in self.migrated.values():
                with suppress(ServerError):  # the next command clears up
                    self._databases().drop(entry, quiet=True)

    @property
    def url(self) -> str:
        return further.usual_address(self.plan, self.target.address).url(self.driver)

    def run(
        self, inputs: Inputs, revision: str | None = None, resumption: Resumption | None = None
    ) -> Manifest:
        along = self.plan.along
        manifest = super().run(inputs, revision, resumption)
        for name in along:
            with self._build_of(name) as build:
                build.plan.source.build_along(build)
                if revision in (None, "head", "heads"):
                    build.run_hooks("after")
        self.migrated = {name: self._beside[name] for name in along}
        return merged(manifest, self._read_by_others)

    def manifest(self) -> Manifest:
        assert self._inputs
        return super().manifest() | self._notes(self._inputs)

    def prepare(self) -> None:
        super().prepare()
        for name in self.plan.along or self._migrated_first():
            with self._build_of(name) as build:
                Build.prepare(build)

    def _migrated_first(self) -> list[str]:
        plan = self.plan
        if not plan.source.about.migrates_in_turn or not plan.has_main_source:
            return []
        names = [n for n in plan.layout.found if n != plan.name and not plan.layout.has_source(n)]
        return [name for name in names if name not in self._prepared]

    @contextmanager
    def _build_of(self, name: str) -> Iterator[Build]:
        layout = self.plan.layout
        beside = {**self.plan.beside, self.plan.name: self.target.database}
        plan = self.plan.of(name) if name != layout.main else replace(self.plan, further="")
        plan = replace(plan, settings=layout.settings_of(name), beside=beside)
        self._prepared.add(name)
        with closing(SetBuild(plan, self.driver, None, self._databases)) as build:
            build.aim(replace(self.target, database=beside.pop(name)))
            if self._inputs:
                build.track(self._inputs)
            yield build
            self._created_roles |= build.created_roles()
            if self._inputs:
                self._read_by_others = merged(self._read_by_others, build.manifest())

    def _notes(self, inputs: Inputs) -> Manifest:
        plan, notes = self.plan, {}
        if plan.layout.found and not plan.further:
            notes[FOUND] = json.dumps([plan.layout.found, plan.layout.build])
        if FOUND in notes or self.noted("sorted"):
            notes |= inputs.of_keys([f"asked:{SORTING}"])
        meant = [p for url in self.noted("migrated") for p in development.of_url(url, plan.folder)]
        if meant:
            notes[MIGRATED] = json.dumps([*development.portable(plan, {str(meant[0]): True})])
        return notes
