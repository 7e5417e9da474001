"""Settles what one rehearsal cannot, by running the migrations on other rows.

Values are lost if other values in their place give the same database afterwards.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from testdb import progress
from testdb.drift_check.hazards import values
from testdb.drift_check.hazards.filling import Place, Vary, Wishes
from testdb.drift_check.hazards.sizes import Sizes
from testdb.drift_check.hazards.stage import Contents, Run, Stage, Values
from testdb.runner.protocol import Hazard

Pair = tuple[Vary | None, Vary]
_CLOSE: Pair = values.full, values.full_with_other_ends
_FAR: Pair = None, values.shifted
_FAR_AND_FULL: Pair = values.full, values.full_with_other_starts


class Trials:
    def __init__(self, stage: Stage, wishes: Wishes, usual: Run, sizes: Sizes) -> None:
        self._stage, self._wishes, self._usual, self._sizes = stage, wishes, usual, sizes
        self._runs = {(wishes, False): usual}

    def settle(self, seen: list[Hazard]) -> Iterator[Hazard]:
        self._converted = [_places(each)[0] for each in seen if each.kind == "converts"]
        self._losing = {each.oid for each in seen if each.kind == "loses_data"}
        settlers = {
            "loses_data": self._loss,
            "converts": self._conversion,
            "overwrites": self._overwriting,
            "requires": self._requirement,
            "unique": self._requirement,
        }
        for hazard in seen:
            yield from settlers[hazard.kind](hazard) if hazard.kind in settlers else [hazard]

    def _run(self, wishes: Wishes, again: bool = False) -> Run:
        if (wishes, again) not in self._runs:
            progress.update(f"trying other rows ({len(self._runs)})")
            self._runs[wishes, again] = self._stage.run(wishes)
        return self._runs[wishes, again]

    def _loss(self, hazard: Hazard) -> Iterator[Hazard]:
        """It stands unless each value is shown to have gone elsewhere."""
        if not hazard.was_read or self._usual.failure:
            yield hazard
        elif hazard.columns:
            place = _places(hazard)[0]
            if not self._is_kept(self._wishes, place, _CLOSE, _FAR, in_each_row=True):
                yield hazard
        elif (lost := self._first_lost_column(hazard)) is not None:
            yield replace(hazard, what=hazard.what + (lost and f", and keeps no copy of {lost}"))

    def _first_lost_column(self, hazard: Hazard) -> str | None:
        """Empty if nothing can be shown."""
        wishes, oid = self._wishes, hazard.oid
        if hazard.condition and self._rows_gone(self._usual, oid) < self._usual.tables[oid].rows:
            matching = wishes.meeting(oid, hazard.condition)
            wishes = matching if self._rows_gone(self._run(matching), oid) else wishes
        run = self._run(wishes)
        is_refilled = not hazard.condition and not self._rows_gone(run, oid)
        if not (self._rows_gone(run, oid) or is_refilled):
            return ""
        if is_refilled and hazard.what.startswith("deletes"):
            return ""  # by a condition that is out of sight, and that no row met
        columns = run.tables[oid].columns
        for number in [n for n, column in columns.items() if not column.counts_itself] or columns:
            ignored = set() if is_refilled else {(oid, n) for n in run.after.get(oid, ())}
            place = oid, number
            is_kept = self._is_kept(wishes, place, _CLOSE, _FAR, ignored=ignored, in_each_row=True)
            if not (is_kept or (is_kept is None and _is_copied(run, place))):
                return columns[number].name
        return None

    def _rows_gone(self, run: Run, oid: int) -> int:
        left = len(next(iter(run.after.get(oid, {}).values()), []))
        return 0 if run.failure else max(run.tables[oid].rows - left, 0)

    def _conversion(self, hazard: Hazard) -> Iterator[Hazard]:
        (place,) = _places(hazard)
        if self._usual.failure or not self._usual.tables[hazard.oid].rows:
            # Another statement fails on its rows, so this one is tried by itself.
            stage = replace(self._stage, statement=hazard.statement)
            alone = stage.run(Wishes())
            if alone.tables[hazard.oid].rows and not alone.failure:
                yield from Trials(stage, Wishes(), alone, self._sizes).settle([hazard])
            else:
                yield replace(hazard, kind="may_fail")
            return
        # All at once is quicker, and one at a time tells which of them fails.
        wishes = self._wishes.varying(values.full, *self._converted)
        if self._run(wishes).failure:
            wishes = self._wishes.varying(values.full, place)
        run = self._run(wishes)
        if run.failure or not _at(run.before, place):
            yield replace(hazard, kind="may_fail")
            run, wishes = self._usual, self._wishes
        before, after = set(_at(run.before, place)), set(_at(run.after, place))
        is_merged = after and len(after - {None}) < len(before - {None})
        if is_merged and not self._is_kept(self._wishes, place, _CLOSE, _FAR, ignored={place}):
            what = f"{hazard.what}, after which values that differed are the same"
            yield replace(hazard, kind="loses_data", what=what)

    def _overwriting(self, hazard: Hazard) -> Iterator[Hazard]:
        """A plain new value may be the backfill of a column that is empty, so that is a note."""
        (place,) = _places(hazard)
        wishes, usual = self._wishes, self._usual
        if hazard.condition:
            wishes = wishes.meeting(hazard.oid, hazard.condition)
        elif _same(usual, place) and _same(self._run(wishes.varying(values.full, place)), place):
            return
        if self._is_kept(wishes, place, _CLOSE, _FAR) is False:
            is_emptied = not any(_at(self._run(wishes).after, place))
            is_cut = self._is_kept(wishes, place, _FAR, _FAR_AND_FULL)
            yield replace(hazard, kind="loses_data") if is_emptied or is_cut else hazard

    def _requirement(self, hazard: Hazard) -> Iterator[Hazard]:
        """Tries a null or a duplicate, since the migrations may clear those up first."""
        places, is_unique = _places(hazard), hazard.kind == "unique"
        wishes = self._wishes.varying(values.repeated if is_unique else values.with_a_null, *places)
        run = self._run(wishes)
        if self._rows_gone(run, hazard.oid) and hazard.oid not in self._losing:
            yield from self._deletes_on(wishes)
        rows = Counter(zip(*(_at(run.before, place) for place in places), strict=False))
        is_tried = any(n > 1 for n in rows.values()) if is_unique else (None,) in rows
        if rows and not (is_tried and run.failure):
            return
        columns = run.tables[hazard.oid].columns
        names = [columns[number].name.strip('"') for _, number in places if number in columns]
        known = self._sizes.of(hazard.schema, hazard.table)
        verdict = None
        if known and not hazard.condition:
            verdict = known.duplicates(names) if is_unique else known.nulls(names)
        if verdict:
            yield replace(hazard, kind="fails_on_rows", what=f"{hazard.what}, but {verdict}")
        else:
            yield replace(hazard, kind="may_fail")

    def _deletes_on(self, wishes: Wishes) -> Iterator[Hazard]:
        """Those that Python sends only once it has found such rows."""
        run = self._stage.run(wishes, watched=True)
        losses = {each.oid: each for each in run.seen if each.kind == "loses_data"}
        new = [each for oid, each in losses.items() if oid not in self._losing]
        self._losing |= losses.keys()
        yield from Trials(self._stage, wishes, run, self._sizes).settle(new)

    def _is_kept(
        self,
        wishes: Wishes,
        place: Place,
        *pairs: Pair,
        ignored: set[Place] | None = None,
        in_each_row: bool = False,
    ) -> bool | None:
        """Whether other values give another database. None if no others could be tried."""
        for one, other in pairs:
            first = wishes.varying(one, place) if one else wishes
            if (a := self._run(first)).failure:
                continue
            gone = self._rows_gone(a, place[0])
            if in_each_row and ignored and not gone:
                continue  # these values are not among those that are deleted
            b = self._run(wishes.varying(other, place))
            if b.failure or _at(a.before, place) == _at(b.before, place):
                continue
            differing = _differences(a.after, b.after, ignored or set())
            if not differing:
                return False
            # Clocks and random keys differ in any case.
            twice = self._run(wishes).after, self._run(wishes, again=True).after
            left_out = {*_differences(*twice, set()), *(ignored or ())}
            new = (Counter(_at(a.before, place)) - Counter(_at(b.before, place))).total()
            needed = min(new, gone or new) if in_each_row else 0
            return _other_rows(a.after, b.after, left_out) >= max(needed, 1)
        return None


def _places(hazard: Hazard) -> list[Place]:
    return [(hazard.oid, number) for number in hazard.columns]


def _at(contents: Contents, place: Place) -> Values:
    return contents.get(place[0], {}).get(place[1], [])


def _same(run: Run, place: Place) -> bool:
    return bool(run.failure) or Counter(_at(run.before, place)) == Counter(_at(run.after, place))


def _is_copied(run: Run, place: Place) -> bool:
    """For a column that can have no other values: whether some column has gained just these."""
    wanted = Counter(_at(run.before, place))
    return any(
        Counter(found) - Counter(run.before.get(table, {}).get(number, [])) == wanted
        for table, columns in run.after.items()
        for number, found in columns.items()
    )


def _other_rows(one: Contents, other: Contents, ignored: set[tuple[int | str, int]]) -> int:
    """How many rows of one the other lacks."""
    count = 0
    for table in one.keys() | other.keys():
        sides = one.get(table, {}), other.get(table, {})
        numbers = [n for n in sides[0].keys() | sides[1].keys() if (table, n) not in ignored]
        ours, theirs = (_rows(side, numbers) for side in sides)
        count += max((ours - theirs).total(), (theirs - ours).total())
    return count


def _rows(columns: dict[int, Values], numbers: list[int]) -> Counter[tuple[str | None, ...]]:
    return Counter(zip(*(columns.get(n, []) for n in numbers), strict=False))


def _differences(
    one: Contents, other: Contents, ignored: set[Place] | set[tuple[int | str, int]]
) -> set[tuple[int | str, int]]:
    """The columns with other values. If only their order in the rows differs, all of a table's."""
    found = set()
    for table in one.keys() | other.keys():
        ours, theirs = one.get(table, {}), other.get(table, {})
        numbers = [n for n in ours.keys() | theirs.keys() if (table, n) not in ignored]
        own = [n for n in numbers if Counter(ours.get(n, [])) != Counter(theirs.get(n, []))]
        is_reordered = _rows(ours, numbers) != _rows(theirs, numbers)
        found |= {(table, n) for n in own or (numbers if is_reordered else [])}
    return found
