"""Keeps one database at its baseline: in place where that is provably enough, else by a swap."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import psycopg

from testdb.databases.project import DatabaseInfo
from testdb.errors import TestdbError
from testdb.isolation import app_pools, layers
from testdb.isolation.clones import Clones
from testdb.isolation.layers import Layer
from testdb.isolation.restore import foreign_keys, leaks
from testdb.isolation.restore.connection import RestoreConnection
from testdb.isolation.restore.errors import NeedsCopyError
from testdb.isolation.restore.inplace import Delta, InPlace
from testdb.isolation.restore.leaks import BusySession, Spare
from testdb.progress import log

ALWAYS_COPY, KEEPING = 'restore = "copy"', "its data is being kept"


@dataclass(frozen=True)
class Outcome:
    changed: bool  # something committed was undone
    leaks: list[str] = field(default_factory=list)  # the sessions that were ended
    copied: str = ""  # why a fresh clone took its place, which cuts every connection
    kept: DatabaseInfo | None = None


class IsolatedDatabase:
    """Does nothing until it is first asked to, unless `watch` is called."""

    def __init__(
        self,
        clones: Clones,
        entry: DatabaseInfo,
        always_copy: bool = False,
        base: DatabaseInfo | None = None,
    ) -> None:
        """`base` is what it is a copy of, unless that is the template."""
        self.entry, self._base = entry, base
        self.spared: list[BusySession] = []  # busy, and left alone by the last restore or hold
        self._clones, self._always_copy = clones, always_copy
        self._connection: RestoreConnection | None = None
        self._in_place: InPlace | None = None
        self._watched = False
        self._swap_reason = ""  # why only a swap will do
        self._layers: list[Layer] = []

    def watch(self, fresh: bool = True, in_use: bool = False) -> None:
        """Follow changes. A `fresh` clone needs no first scan. One `in_use` may have writers."""
        self._watched, self._in_place, self._swap_reason = True, None, ""
        admin, origin = self._clones.databases.admin, self._clones.origin_of(self.entry)
        with self._swapping_on_failure():
            self._connection = RestoreConnection(admin.endpoint, self.entry.name, admin.superuser)
            origin.inventory(self._connection if fresh and not in_use else None)
            wal_start = self._clones.wal_start(self.entry) if fresh else None
            self._in_place = InPlace(self._connection, self.entry, origin, wal_start)

    def restore(self, spare: Spare = Spare.NONE, keep: bool = False) -> Outcome:
        """Back to the baseline. With `keep`, the database as it stands is set aside."""
        leaving = layers.from_first_released(self._layers)
        layers.check_separable(leaving)
        changed, ended = self._try_in_place(spare, undo=not keep)
        copy = next((layer for layer in leaving if layer.copy), None)
        reason = KEEPING if keep else self._swap_reason
        if copy or self._always_copy:
            reason = reason or (f"the layer of {copy.name} ended" if copy else ALWAYS_COPY)
        if not reason:
            with self._swapping_on_failure():
                self._take_off(leaving)
            changed |= self._undo_overlapping_writes()
            reason = self._swap_reason
        kept = self._swap(reason, keep, leaving) if reason else None
        self._check_foreign_keys(leaving)
        self._layers = [layer for layer in self._layers if not layer.released]
        if ended:
            app_pools.renew_connections()
        return Outcome(changed, [session.describe() for session in ended], reason, kept)

    def hold(self, name: str) -> Layer:
        """Make what has been committed a layer. `name` is for messages."""
        layer, in_place = Layer(name), self._ready()
        with self._swapping_on_failure():
            if in_place and self._connection:
                self.spared = []
                if in_place.look(advisory_locks=True, for_layer=True):
                    self.spared = leaks.lasting(self._connection, self.entry.oid)
                    in_place.look(advisory_locks=True, spared=self.spared, for_layer=True)
                layer.delta = in_place.hold(busy=bool(self.spared))
                layer.temporary = set(in_place.catalogs.temporary)
        layer.sessions = self.spared
        if self._swap_reason:
            layer.copied = self._swap_reason
            self._disconnect()
            layer.copy, self.entry = self._clones.set_aside(self.entry)
            self._start_afresh()
        self._layers.append(layer)
        return layer

    def is_altered(self) -> bool:
        """Whether its schema may differ from the baseline's."""
        in_place = self._ready()
        with self._swapping_on_failure():
            return not in_place or in_place.catalogs.is_altered()
        return True

    def hold_for_copying(self, name: str) -> Layer:
        """`hold`, after which `base_for_copies` has all that the database has."""
        layer = self.hold(name)
        if any(each.delta for each in self._above_last_copy(self._layers)):
            self._swap_reason = "it is being cloned"
            self._layers.pop()
            layer = self.hold(name)
        return layer

    @property
    def base_for_copies(self) -> DatabaseInfo | None:
        return next((layer.copy for layer in reversed(self._layers) if layer.copy), self._base)

    def move_to(self, clones: Clones) -> bool:
        """Become a copy of their template, under the same name. False if it is one already."""
        if clones is self._clones:
            return False
        if held := [layer.name for layer in self._layers if layer.has_data and not layer.released]:
            raise TestdbError(
                f"cannot carry the data of {', '.join(held)} over to another template",
                "It was committed before the tests said which template they need.",
                "Run the tests again, and they start on that one.",
            )
        self._disconnect()
        self._clones.release(self.entry)
        self.entry, self._clones, self._base = clones.clone_named(self.entry.name), clones, None
        self._layers = [layer for layer in self._layers if not layer.released]
        self._start_afresh()
        return True

    def release(self, layer: Layer) -> None:
        """Its data goes with the next restore."""
        layer.released = True

    @property
    def has_released_data(self) -> bool:
        return bool(layers.from_first_released(self._layers))

    def is_under_live_data(self, layer: Layer) -> bool:
        above = self._layers[self._layers.index(layer) + 1 :]
        return any(each.has_data and not each.released for each in above)

    def release_if_easy(self, spare: Spare) -> None:
        """Take released layers off now, if that cuts no connection and cannot fail the run."""
        leaving = layers.from_first_released(self._layers)
        if leaving and all(layer.released and not layer.copy for layer in leaving):
            self._try_in_place(spare, undo=True)
            if not self._swap_reason:
                with self._swapping_on_failure():
                    self._take_off(leaving)
                    self._layers = [layer for layer in self._layers if not layer.released]
                self._undo_overlapping_writes()

    def close(self) -> None:
        self._disconnect()

    def _ready(self) -> InPlace | None:
        if not self._watched:
            self.watch(fresh=False)
        return None if self._swap_reason else self._in_place

    def _try_in_place(self, spare: Spare, undo: bool) -> tuple[bool, list[BusySession]]:
        """End leaked sessions, and go back to the baseline with all its layers still on."""
        in_place = self._ready()
        if not in_place or not self._connection:
            return False, []
        live = [layer for layer in self._layers if not layer.released]
        ended: list[BusySession] = []
        self.spared = []
        try:
            if busy := in_place.look(advisory_locks=spare is not Spare.ALIVE):
                of_layers = [session for layer in live for session in layer.sessions]
                ended, self.spared = leaks.end(self._connection, self.entry.oid, spare, of_layers)
                busy = in_place.look(advisory_locks=False, spared=self.spared)
            temporary = {oid for layer in live for oid in layer.temporary}
            return undo and in_place.restore(temporary, busy), ended
        except (NeedsCopyError, psycopg.Error) as error:
            self._swap_reason = _reason(error)
            return isinstance(error, NeedsCopyError) and error.changed, ended

    def _undo_overlapping_writes(self) -> bool:
        with self._swapping_on_failure():
            if self._in_place and not self._swap_reason:
                return self._in_place.undo_overlapping_writes()
        return False

    def _take_off(self, leaving: list[Layer]) -> None:
        """Undo these from the top down, and then put the live ones back on."""
        if not leaving:
            return
        assert self._in_place
        below = [layer.delta for layer in self._above_last_copy(self._layers) if layer.delta]
        for layer in reversed(leaving):
            below.pop()
            self._in_place.shift(layer.delta.gained, layer.delta.lost, below)
        self._put_on([layer for layer in leaving if not layer.released], below)

    def _put_on(self, chosen: list[Layer], below: list[Delta]) -> None:
        for layer in chosen:
            if not self._in_place:
                raise NeedsCopyError(self._swap_reason)
            below.append(layer.delta)
            self._in_place.shift(layer.delta.lost, layer.delta.gained, below)

    def _swap(self, reason: str, keep: bool, leaving: list[Layer]) -> DatabaseInfo | None:
        log.debug("swapping in a fresh clone: %s", reason)
        live = [layer for layer in self._layers if not layer.released]
        source = next((layer.copy for layer in reversed(live) if layer.copy), self._base)
        in_memory = [layer for layer in self._above_last_copy(live) if layer.delta]
        self._disconnect()
        before = self.entry
        self.entry, kept = self._clones.renew(before, keep, source)
        for layer in leaving:
            if layer.copy:
                self._clones.drop_set_aside(layer.copy)
                layer.copy = None
        self._start_afresh()
        try:
            if in_memory and not leaving and self.entry.origin != before.origin:
                raise NeedsCopyError("the template was built anew during the run")
            self._put_on(in_memory, [])
        except (NeedsCopyError, psycopg.Error, KeyError) as error:
            self._swap_reason = _reason(error)
            if any(not layer.released for layer in leaving):
                raise layers.entangled(
                    leaving, f"its rows do not fit: {self._swap_reason}"
                ) from None
            names = ", ".join(layer.name for layer in in_memory)
            raise TestdbError(
                f"cannot put the data of {names} into a fresh clone",
                f"The cause: {self._swap_reason}.",
                "Run the tests again. If it recurs, load that data with the `after` setting.",
            ) from None
        self._undo_overlapping_writes()
        return kept

    def _check_foreign_keys(self, leaving: list[Layer]) -> None:
        if self._connection and any(not layer.released for layer in leaving):
            tables = {t for layer in leaving for t in (*layer.delta.gained, *layer.delta.lost)}
            if key := foreign_keys.broken(self._connection, tables):
                self._swap_reason = f"the foreign key {key} ties their rows together"
                raise layers.entangled(leaving, self._swap_reason)

    def _start_afresh(self) -> None:
        self.spared = []
        app_pools.renew_connections()
        self.watch(in_use=True)

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = self._in_place = None

    @staticmethod
    def _above_last_copy(stack: list[Layer]) -> list[Layer]:
        copies = [index for index, layer in enumerate(stack) if layer.copy]
        return stack[copies[-1] + 1 :] if copies else stack

    @contextmanager
    def _swapping_on_failure(self) -> Iterator[None]:
        try:
            yield
        except (NeedsCopyError, psycopg.Error) as error:
            self._swap_reason = _reason(error)


def _reason(error: Exception) -> str:
    return str(error).partition("\n")[0] or type(error).__name__
