"""Settles what one rehearsal cannot, by running the migrations on other rows.

Values are lost if other values in their place give the same database afterwards.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace

from testdb import progress
from testdb.drift_check.hazards import values
from testdb.drift_check.hazards.filling import Place, Recipe, Vary
from testdb.drift_check.hazards.sandbox import Contents, Run, Sandbox, Values
from testdb.drift_check.hazards.sizes import Sizes
from testdb.runner.protocol import Hazard

Pair = tuple[Vary | None, Vary]  # two sets of values for one column; None is the usual one
_CLOSE: Pair = values.full, values.full_with_other_ends  # a copy that cuts them makes them equal
_FAR: Pair = None, values.shifted  # any copy keeps them apart
_FAR_AND_FULL: Pair = values.full, values.full_with_other_starts


class Trials:
    def __init__(self, sandbox: Sandbox, recipe: Recipe, usual: Run, sizes: Sizes) -> None:
        self._sandbox, self._recipe, self._usual, self._sizes = sandbox, recipe, usual, sizes
        self._runs = {(recipe, False): usual}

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

    def _run(self, recipe: Recipe, again: bool = False) -> Run:
        if (recipe, again) not in self._runs:
            progress.update(f"trying other rows ({len(self._runs)})")
            self._runs[recipe, again] = self._sandbox.run(recipe)
        return self._runs[recipe, again]

    def _loss(self, hazard: Hazard) -> Iterator[Hazard]:
        """It is reported unless each value is shown to have been copied elsewhere."""
        if not hazard.was_read or self._usual.failure:
            yield hazard
        elif hazard.columns:
            place = _places(hazard)[0]
            if not self._is_kept(self._recipe, place, _CLOSE, _FAR, in_each_row=True):
                yield hazard
        elif (lost := self._first_lost_column(hazard)) is not None:
            yield replace(hazard, what=hazard.what + (lost and f", and keeps no copy of {lost}"))

    def _first_lost_column(self, hazard: Hazard) -> str | None:
        """None if every column of the deleted rows is copied, and empty if that cannot be tried."""
        recipe, oid = self._recipe, hazard.oid
        if hazard.condition and self._rows_gone(self._usual, oid) < self._usual.tables[oid].rows:
            matching = recipe.meeting(oid, hazard.condition)
            recipe = matching if self._rows_gone(self._run(matching), oid) else recipe
        run = self._run(recipe)
        is_refilled = not hazard.condition and not self._rows_gone(run, oid)
        if not (self._rows_gone(run, oid) or is_refilled):
            return ""
        if is_refilled and hazard.what.startswith("deletes"):
            return ""  # by a condition that is out of sight, and that no row met
        columns = run.tables[oid].columns
        for number in [n for n, column in columns.items() if not column.is_serial] or columns:
            ignored = set() if is_refilled else {(oid, n) for n in run.after.get(oid, ())}
            place = oid, number
            is_kept = self._is_kept(recipe, place, _CLOSE, _FAR, ignored=ignored, in_each_row=True)
            if not (is_kept or (is_kept is None and _is_copied(run, place))):
                return columns[number].quoted
        return None

    def _rows_gone(self, run: Run, oid: int) -> int:
        left = len(next(iter(run.after.get(oid, {}).values()), []))
        return 0 if run.failure else max(run.tables[oid].rows - left, 0)

    def _conversion(self, hazard: Hazard) -> Iterator[Hazard]:
        (place,) = _places(hazard)
        if self._usual.failure or not self._usual.tables[hazard.oid].rows:
            # Another statement fails on its rows, so this one is tried by itself.
            sandbox = replace(self._sandbox, statement=hazard.statement)
            alone = sandbox.run(Recipe())
            if alone.tables[hazard.oid].rows and not alone.failure:
                yield from Trials(sandbox, Recipe(), alone, self._sizes).settle([hazard])
            else:
                yield replace(hazard, kind="may_fail")
            return
        # All at once is quicker, and one at a time tells which of them fails.
        recipe = self._recipe.varying(values.full, *self._converted)
        if self._run(recipe).failure:
            recipe = self._recipe.varying(values.full, place)
        run = self._run(recipe)
        if run.failure or not _at(run.before, place):
            yield replace(hazard, kind="may_fail")
            run, recipe = self._usual, self._recipe
        before, after = set(_at(run.before, place)), set(_at(run.after, place))
        is_merged = after and len(after - {None}) < len(before - {None})
        if is_merged and not self._is_kept(self._recipe, place, _CLOSE, _FAR, ignored={place}):
            what = f"{hazard.what}, after which values that differed are the same"
            yield replace(hazard, kind="loses_data", what=what)

    def _overwriting(self, hazard: Hazard) -> Iterator[Hazard]:
        """A plain new value may be the backfill of a column that is empty, so that is a note."""
        (place,) = _places(hazard)
        recipe, usual = self._recipe, self._usual
        if hazard.condition:
            recipe = recipe.meeting(hazard.oid, hazard.condition)
        elif _same(usual, place) and _same(self._run(recipe.varying(values.full, place)), place):
            return
        if self._is_kept(recipe, place, _CLOSE, _FAR) is False:
            is_emptied = not any(_at(self._run(recipe).after, place))
            is_cut = self._is_kept(recipe, place, _FAR, _FAR_AND_FULL)
            yield replace(hazard, kind="loses_data") if is_emptied or is_cut else hazard

    def _requirement(self, hazard: Hazard) -> Iterator[Hazard]:
        """Tries a null or a duplicate, since the migrations may clear those up first."""
        places, is_unique = _places(hazard), hazard.kind == "unique"
        recipe = self._recipe.varying(values.repeated if is_unique else values.with_a_null, *places)
        run = self._run(recipe)
        if self._rows_gone(run, hazard.oid) and hazard.oid not in self._losing:
            yield from self._deletes_on(recipe)
        rows = Counter(zip(*(_at(run.before, place) for place in places), strict=False))
        is_tried = any(n > 1 for n in rows.values()) if is_unique else (None,) in rows
        if rows and not (is_tried and run.failure):
            return
        columns = run.tables[hazard.oid].columns
        names = [columns[number].name for _, number in places if number in columns]
        known = self._sizes.of(hazard.schema, hazard.table)
        verdict = None
        if known and not hazard.condition:
            verdict = known.duplicates(names) if is_unique else known.nulls(names)
        if verdict:
            yield replace(hazard, kind="fails_on_rows", what=f"{hazard.what}, but {verdict}")
        else:
            yield replace(hazard, kind="may_fail")

    def _deletes_on(self, recipe: Recipe) -> Iterator[Hazard]:
        """The DELETEs that a migration's Python sends only once it has found such rows."""
        run = self._sandbox.run(recipe, watched=True)
        losses = {each.oid: each for each in run.seen if each.kind == "loses_data"}
        new = [each for oid, each in losses.items() if oid not in self._losing]
        self._losing |= losses.keys()
        yield from Trials(self._sandbox, recipe, run, self._sizes).settle(new)

    def _is_kept(
        self,
        recipe: Recipe,
        place: Place,
        *pairs: Pair,
        ignored: Collection[Place] = (),
        in_each_row: bool = False,
    ) -> bool | None:
        """Whether other values give another database. None if no others could be tried.

        `in_each_row` asks for as many rows to differ afterwards as differed before.
        """
        for one, other in pairs:
            first = recipe.varying(one, place) if one else recipe
            if (a := self._run(first)).failure:
                continue
            gone = self._rows_gone(a, place[0])
            if in_each_row and ignored and not gone:
                continue  # these values are not among those that are deleted
            b = self._run(recipe.varying(other, place))
            if b.failure or _at(a.before, place) == _at(b.before, place):
                continue
            if not _other_rows(a.after, b.after, ignored):
                return False
            # Clocks and random keys differ in any case.
            twice = self._run(recipe).after, self._run(recipe, again=True).after
            left_out = {*_differing_columns(*twice), *ignored}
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


def _other_rows(one: Contents, other: Contents, ignored: Collection[tuple[int | str, int]]) -> int:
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


def _differing_columns(one: Contents, other: Contents) -> set[tuple[int | str, int]]:
    """The columns with other values. If only their order in the rows differs, all of a table's."""
    found = set()
    for table in one.keys() | other.keys():
        ours, theirs = one.get(table, {}), other.get(table, {})
        numbers = list(ours.keys() | theirs.keys())
        own = [n for n in numbers if Counter(ours.get(n, [])) != Counter(theirs.get(n, []))]
        is_reordered = _rows(ours, numbers) != _rows(theirs, numbers)
        found |= {(table, n) for n in own or (numbers if is_reordered else [])}
    return found
