"""Lets several transactions take turns inside one real one, which is never committed.

The real transaction is a row of segments. Each begins with a savepoint, and holds the statements
of one owner until another's turn. So one owner can roll back without taking another's work along,
wherever the other has not written since.
"""

from collections.abc import Callable
from dataclasses import dataclass

_RELEASE_AFTER = 50  # each open savepoint takes a lock


@dataclass
class Segment:
    number: int  # of its savepoint; 0 begins with the real transaction
    owner: object = None  # None while it is empty
    wrote: bool = False
    committed: bool = False


class Savepoints:
    def __init__(self, run: Callable[[str], bool], roll_back_all: Callable[[], None]) -> None:
        """`run` is false if the transaction has failed, or a raw COMMIT has taken the savepoint."""
        self._run, self._roll_back_all = run, roll_back_all
        self.lost_work = False  # a rollback had to take another owner's writes along
        self._floors: list[int] = []
        self._latest = 0
        self.forget()

    def forget(self) -> None:
        """The real transaction has ended."""
        self._segments = [Segment(0)]
        self._open: list[int] = []  # the savepoints that the server has, above the last floor
        self._floors = [0] * len(self._floors)

    def enter(self, owner: object, writes: bool = False) -> None:
        """`owner` is about to run a statement."""
        if self._segments[-1].owner not in (None, owner) and not self._begin_segment():
            return  # the statement fails too, as the transaction has
        self._segments[-1].owner = owner
        self._segments[-1].wrote |= writes

    def commit(self, owner: object) -> None:
        its = [segment for segment in self._segments if segment.owner is owner]
        if not its:
            return
        if not self._begin_segment():
            self.roll_back(owner)  # as COMMIT does in a transaction that has failed
            return
        for segment in its:
            segment.owner, segment.committed = self, True
        if not any(segment.wrote and not segment.committed for segment in self._segments):
            del self._segments[:-1]  # nobody will go back past here
            if len(self._open) > _RELEASE_AFTER and self._run(f"RELEASE testdb_{self._open[0]}"):
                self._open = []
                self._begin_segment()
                del self._segments[:-1]

    def roll_back(self, owner: object, since: int = 0) -> None:
        """Undo what `owner` has written, and what it has read unless others wrote after that."""
        for index, segment in enumerate(self._segments):
            if segment.owner is not owner or segment.number < since:
                continue
            others = [s for s in self._segments[index + 1 :] if s.owner is not owner]
            if segment.wrote or not any(s.wrote or s.committed for s in others):
                self.lost_work |= any(s.wrote for s in others)
                del self._segments[index:]
                self._return_to(segment.number)
                return
            segment.owner = self

    def begin_nested(self, owner: object) -> int:
        """Returns what `roll_back` and `end_nested` take as `since`."""
        self.enter(owner)
        self._begin_segment()
        self._segments[-1].owner = owner
        return self._segments[-1].number

    def end_nested(self, owner: object, since: int) -> None:
        earlier = [segment for segment in self._segments if segment.number < since]
        later = self._segments[len(earlier) :]
        if not earlier or not later or any(s.owner is not owner for s in (earlier[-1], *later)):
            return  # its savepoint has to stay, for another's lie within it
        if self._run(f"RELEASE testdb_{later[0].number}"):
            earlier[-1].wrote |= any(segment.wrote for segment in later)
            self._segments = earlier
            self._open = [number for number in self._open if number < later[0].number]

    def hold(self) -> None:
        """All so far counts as committed, and `restore` returns to here."""
        self._begin_segment()
        self._floors.append(self._segments[-1].number)
        self._segments, self._open = self._segments[-1:], []

    def release(self) -> None:
        del self._floors[-1:]

    def restore(self) -> None:
        self._segments = []
        self._return_to(self._floors[-1] if self._floors else 0)

    def _begin_segment(self) -> bool:
        if not self._run(f"SAVEPOINT testdb_{self._latest + 1}"):
            return False
        self._latest += 1
        self._open.append(self._latest)
        self._segments.append(Segment(self._latest))
        return True

    def _return_to(self, number: int) -> None:
        self._open = [each for each in self._open if each <= number]
        if number and self._run(f"ROLLBACK TO testdb_{number}"):
            self._segments.append(Segment(number))
        else:
            self._roll_back_all()
            self.forget()
