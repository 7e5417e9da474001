"""Keeps a database and its further ones at their baseline, as if they were one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from testdb.databases.handles import Database
from testdb.databases.project import DatabaseInfo
from testdb.databases.sets import MAIN, Entries, Sets
from testdb.guard.places import name_beside
from testdb.isolation.clones import Clones
from testdb.isolation.database import IsolatedDatabase, Outcome
from testdb.isolation.layers import Layer
from testdb.isolation.restore.leaks import BusySession, Spare


@dataclass(eq=False)
class _Layers(Layer):
    """One for each database."""

    parts: list[tuple[IsolatedDatabase, Layer]] = field(default_factory=list)


def _together(name: str, parts: list[tuple[IsolatedDatabase, Layer]]) -> Layer:
    copied = next((layer.copied for _, layer in parts if layer.copied), "")
    sessions = [session for _, layer in parts for session in layer.sessions]
    return _Layers(name, copied=copied, sessions=sessions, parts=parts)


class IsolatedSet:
    """Has the methods of an `IsolatedDatabase`. `entry` is the main one."""

    def __init__(
        self,
        clones: Clones,
        entry: DatabaseInfo,
        always_copy: bool = False,
        make: Callable[[Clones, str], DatabaseInfo] | None = Clones.clone_named,
        bases: Entries | None = None,
    ) -> None:
        """`make` gives each further database, unless `bases` has one that it is to be a copy of."""
        self._clones, self._always_copy, bases = clones, always_copy, bases or {}
        self._main = IsolatedDatabase(clones, entry, always_copy, bases.get(MAIN))
        self._further: dict[str, IsolatedDatabase] = {}
        if not make:
            return
        for name, own in clones.further.items():
            wanted, base = name_beside(entry.name, name), bases.get(name)
            made = own.clone_named(wanted, base) if base else make(own, wanted)
            self._further[name] = IsolatedDatabase(own, made, always_copy, base)

    @property
    def _all(self) -> list[IsolatedDatabase]:
        return [self._main, *self._further.values()]

    @property
    def entry(self) -> DatabaseInfo:
        return self._main.entry

    @property
    def further(self) -> Entries:
        return {name: each.entry for name, each in self._further.items()}

    @property
    def names(self) -> list[str]:
        return [each.entry.name for each in self._all]

    @property
    def spared(self) -> list[BusySession]:
        return [session for each in self._all for session in each.spared]

    @property
    def has_released_data(self) -> bool:
        return any(each.has_released_data for each in self._all)

    def open(self) -> Database:
        clones = self._clones
        further = {name: clones.further[name].handles.open(e) for name, e in self.further.items()}
        return clones.handles.open(self.entry).lead(clones.name, further)

    def watch(self) -> None:
        for each in self._all:
            each.watch()

    def restore(self, spare: Spare = Spare.NONE, keep: bool = False) -> Outcome:
        """`changed` is about the main one, since only its sessions can be rolled back instead."""
        main = self._main.restore(spare, keep)
        if not self._further:
            return main
        others = {name: each.restore(spare, keep) for name, each in self._further.items()}
        self._join(main.kept, {name: each.kept for name, each in others.items()})
        outcomes = [main, *others.values()]
        leaks = [leak for each in outcomes for leak in each.leaks]
        return replace(main, leaks=leaks, copied=next((o.copied for o in outcomes if o.copied), ""))

    def hold(self, name: str) -> Layer:
        return _together(name, [(each, each.hold(name)) for each in self._all])

    def is_altered(self) -> bool:
        return any(each.is_altered() for each in self._all)

    def hold_for_copying(self, name: str) -> Layer:
        return _together(name, [(each, each.hold_for_copying(name)) for each in self._all])

    @property
    def bases_for_copies(self) -> Entries:
        named = {MAIN: self._main, **self._further}
        return {name: base for name, each in named.items() if (base := each.base_for_copies)}

    def move_to(self, clones: Clones) -> bool:
        """Their set may have other further databases."""
        if not self._main.move_to(clones):
            return False
        for name in self._further.keys() - clones.further.keys():
            gone = self._further.pop(name)
            gone.close()
            self._clones.further[name].release(gone.entry)
        for name, own in clones.further.items():
            if name in self._further:
                self._further[name].move_to(own)
            else:
                made = own.clone_named(name_beside(self.entry.name, name))
                self._further[name] = IsolatedDatabase(own, made, self._always_copy)
        self._clones = clones
        return True

    def release(self, layer: Layer) -> None:
        assert isinstance(layer, _Layers)
        for isolated, part in layer.parts:
            isolated.release(part)

    def is_under_live_data(self, layer: Layer) -> bool:
        assert isinstance(layer, _Layers)
        return any(isolated.is_under_live_data(part) for isolated, part in layer.parts)

    def release_if_easy(self, spare: Spare) -> None:
        for each in self._all:
            each.release_if_easy(spare)

    def close(self) -> None:
        for each in self._all:
            each.close()

    def drop(self, keep: bool = False, room: int = 0) -> DatabaseInfo | None:
        """Or with `keep`, leave them for a person. Returns the main one then."""
        self.close()
        kept, further = self._clones.release(self.entry, keep, room), self._clones.further
        self._join(kept, {n: further[n].release(e, keep, room) for n, e in self.further.items()})
        return kept

    def _join(self, kept: DatabaseInfo | None, further: dict[str, DatabaseInfo | None]) -> None:
        if kept and further:
            Sets(self._clones.databases).join(kept, {n: e for n, e in further.items() if e})
