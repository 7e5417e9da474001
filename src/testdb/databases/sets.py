"""A database with the further ones that go with it. They come and go in one transaction."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace

from testdb.databases.marks import Mark
from testdb.databases.project import DatabaseInfo, ProjectDatabases
from testdb.guard.places import name_beside

MAIN = ""  # the main database's key, wherever the databases of a set are listed by name
Entries = dict[str, DatabaseInfo]


@dataclass(frozen=True)
class Sets:
    databases: ProjectDatabases

    def of(self, main: DatabaseInfo) -> Entries:
        """This database, and the further ones that go with it."""
        return {MAIN: main, **_beside(main.name, self.databases.with_further())}

    def further_named(self, name: str) -> DatabaseInfo | None:
        entries = self.databases.with_further()
        return next((e for e in entries if e.name == name and e.mark and e.mark.further), None)

    def publish(
        self,
        name: str,
        mark: Mark,
        sources: Mapping[str, DatabaseInfo],
        copy: Callable[[DatabaseInfo], DatabaseInfo],
        replacing: Entries | None = None,
    ) -> Entries:
        """Copy each source. `name` and `mark` are for the copy of the main one."""
        databases, old = self.databases, replacing or {}
        if {*sources, *old} == {MAIN}:
            scratch = copy(sources[MAIN])
            return {MAIN: databases.publish(scratch, name, mark, replacing=old.get(MAIN))}
        if not old and not databases.named(name):
            old = _beside(name, databases.with_further())  # their main one was dropped by hand
        with ExitStack() as undo:
            new = []
            for key, source in sources.items():
                scratch = undo.enter_context(databases.dropping_on_failure(copy(source)))
                if key == MAIN:
                    new.append((scratch, name, mark))
                else:
                    own = old[key].name if key in old else self._name(name, key)
                    new.append((scratch, own, self._mark(name, mark, key, source)))
            return dict(zip(sources, databases.exchange(new, [*old.values()]), strict=True))

    def join(self, main: DatabaseInfo, further: Entries) -> None:
        """Make a set of databases that have each been published by themselves."""
        assert main.mark
        new = [
            (entry, self._name(main.name, key), self._mark(main.name, main.mark, key, entry))
            for key, entry in further.items()
        ]
        self.databases.exchange(new, [])

    def _name(self, main: str, further: str) -> str:
        return name_beside(main, further, bool(self.databases.named(name_beside(main, further))))

    def _mark(self, main: str, mark: Mark, further: str, source: DatabaseInfo) -> Mark:
        """It has no expiry of its own, since it goes when the main one does."""
        origin = source.mark or Mark(mark.kind, "")
        own = self.databases.of(further).mark(mark.kind, goes_with=main, snapshot=mark.snapshot)
        return replace(own, template=origin.template, build=origin.build)

    def drop(self, main: DatabaseInfo) -> list[DatabaseInfo]:
        """Returns all that went. What an interrupted drop has left of a set is swept later."""
        entries = self.databases.with_further()
        whole = [(entry.oid, entry.name) for entry in entries if not entry.half_dropped]
        further = [e for e in _beside(main.name, entries).values() if not e.half_dropped]
        if further and (main.oid, main.name) in whole:
            self.databases.exchange([], [main, *further])
            return [main, *further]
        self.databases.drop(main)
        return [main]


def _beside(main: str, entries: list[DatabaseInfo]) -> Entries:
    return {e.mark.further: e for e in entries if e.mark and e.mark.goes_with == main}
