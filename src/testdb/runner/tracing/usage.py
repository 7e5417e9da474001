"""What the code that is running now uses: a step of the history, or a module as it is imported."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

Usage = set[tuple[str, str]]  # each a kind and a name

of_modules: dict[str, Usage] = {}  # by file
everything: Usage = set()  # by any code, or by the steps of a checkpoint that is being checked
_open: list[Usage] = [set()]


def add(kind: str, name: str) -> None:
    _open[-1].add((kind, name))
    everything.add((kind, name))


def is_new(kind: str, name: str) -> bool:
    return (kind, name) not in _open[-1]


@contextmanager
def collecting(usage: Usage) -> Iterator[None]:
    _open.append(usage)
    try:
        yield
    finally:
        _open[:] = [each for each in _open if each is not usage]
