"""How the core says what it is doing: records on the `testdb` logger."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from testdb import clock

log = logging.getLogger("testdb")
log.addHandler(logging.NullHandler())


@dataclass
class Step:
    """A piece of work. `outcome` is what the log says of it once it is done, if anything."""

    outcome: str


@contextmanager
def step(doing: str, outcome: str = "") -> Iterator[Step]:
    """Report work as it starts (`phase` "start") and, with its time, as it ends ("done")."""
    started = clock.now()
    current = Step(outcome or doing)
    log.info("%s", doing, extra={"phase": "start"})
    try:
        yield current
    except BaseException:
        log.info("%s", doing, extra={"phase": "dropped"})
        raise
    phase = "done" if current.outcome else "dropped"
    log.info("%s (%s)", current.outcome, _took(started), extra={"phase": phase})


def update(detail: str) -> None:
    """Say how far the current step has come."""
    log.info("%s", detail, extra={"phase": "update"})


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def first_three(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")


def printable(text: str) -> str:
    """Text that cannot break a line or steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _took(started: float) -> str:
    seconds = clock.now() - started
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"
