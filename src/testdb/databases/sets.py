"""A database with the further ones that go with it. They come and go in one transaction."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace

from testdb.databases import cleanup
from testdb.databases.marks import Mark
from testdb.databases.project import DatabaseInfo, ProjectDatabases
from testdb.guard.places import name_beside

MAIN = ""  # the main database's key, wherever the databases of a set are listed by name
Entries = dict[str, DatabaseInfo]


@dataclass(frozen=True)
class Sets:
    databases: ProjectDatabases

    def beside(self, main: str) -> Entries:
        """The further databases that go with the one of this name."""
        marks = ((entry, entry.mark) for entry in self.databases.with_further())
        return {mark.further: entry for entry, mark in marks if mark and mark.goes_with == main}

    def with_theirs(self, mains: list[DatabaseInfo]) -> list[DatabaseInfo]:
        names, entries = {main.name for main in mains}, self.databases.with_further()
        return [*mains, *(e for e in entries if e.mark and e.mark.goes_with in names)]

    def further_named(self, name: str) -> DatabaseInfo | None:
        entries = self.databases.with_further()
        return next((e for e in entries if e.name == name and e.mark and e.mark.further), None)

    def publish(
        self,
        name: str,
        mark: Mark,
        sources: Mapping[str, DatabaseInfo],
        copy: Callable[[DatabaseInfo], DatabaseInfo],
        replacing: DatabaseInfo | None = None,
    ) -> Entries:
        """Copy each source. `name` and `mark` are for the copy of the main one."""
        databases, others = self.databases, self.beside(name)
        if len(sources) == 1 and not others:
            return {MAIN: databases.publish(copy(sources[MAIN]), name, mark, replacing=replacing)}
        if not replacing and databases.named(name):  # they are not ours to replace
            others = {}
        with ExitStack() as undo:
            new = []
            for key, source in sources.items():
                scratch = undo.enter_context(databases.dropping_on_failure(copy(source)))
                if key == MAIN:
                    new.append((scratch, name, mark))
                else:
                    own = self._name(name, key, others.get(key))
                    new.append((scratch, own, self._mark(name, mark, key, source)))
            old = [*([replacing] if replacing else []), *others.values()]
            return dict(zip(sources, databases.exchange(new, old), strict=True))

    def join(self, main: DatabaseInfo, further: Entries) -> None:
        """Make a set of databases that have each been published by themselves."""
        assert main.mark
        new = [
            (entry, self._name(main.name, key, None), self._mark(main.name, main.mark, key, entry))
            for key, entry in further.items()
        ]
        self.databases.exchange(new, [])

    def _name(self, main: str, further: str, old: DatabaseInfo | None) -> str:
        if old:
            return old.name
        return name_beside(main, further, bool(self.databases.named(name_beside(main, further))))

    def _mark(self, main: str, mark: Mark, further: str, source: DatabaseInfo) -> Mark:
        """It has no expiry of its own, since it goes when the main one does."""
        origin = source.mark or Mark(mark.kind, "")
        own = self.databases.of(further).mark(mark.kind, goes_with=main, snapshot=mark.snapshot)
        return replace(own, template=origin.template, build=origin.build)

    def drop(self, entry: DatabaseInfo) -> None:
        now = self.databases.named(entry.name)
        others = self.beside(entry.name) if now and now.oid == entry.oid else {}
        whole = [each for each in others.values() if not each.half_dropped]
        if whole and not entry.half_dropped:
            self.databases.exchange([], [entry, *whole])
        else:
            self._holder(entry).drop(entry)

    def sweep(self, find: Callable[[ProjectDatabases], list[DatabaseInfo]]) -> None:
        """Drop what `find` gives for each database, and then what went with those."""
        cleanup.sweep(self.databases, find(self.databases))
        for entry in self._of_further(find):
            cleanup.sweep(self._holder(entry), [entry])

    def stale(self) -> list[DatabaseInfo]:
        main = cleanup.stale(self.databases)
        found = main + self._of_further(cleanup.stale, {entry.name for entry in main})
        return list({entry.oid: entry for entry in found}.values())

    def drop_unless_claimed(self, entry: DatabaseInfo) -> bool:
        if entry.mark and entry.mark.goes_with and not entry.half_dropped:
            main = self.databases.named(entry.mark.goes_with)
            if main and main.mark:
                return False
        return cleanup.drop_unless_claimed(self._holder(entry), entry)

    def _of_further(
        self,
        find: Callable[[ProjectDatabases], list[DatabaseInfo]],
        leaving: set[str] | None = None,
    ) -> list[DatabaseInfo]:
        """What `find` gives for the further databases, and those whose main one is gone."""
        entries = self.databases.with_further()
        staying = {entry.name for entry in entries} - (leaving or set())
        marks = [(entry, entry.mark) for entry in entries if entry.mark and entry.mark.further]
        found = [entry for entry, mark in marks if mark.goes_with and mark.goes_with not in staying]
        for name in dict.fromkeys(mark.further for _, mark in marks):
            own = find(self.databases.of(name))
            found += [e for e in own if e.half_dropped or not (e.mark and e.mark.goes_with)]
        return found

    def _holder(self, entry: DatabaseInfo) -> ProjectDatabases:
        return self.databases.of(entry.mark.further if entry.mark else MAIN)
