"""What the tests have asked for lately, so that the next build can be the right one at once."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

from testdb.runner.django.shape import Wanted
from testdb.state import Checkout

_NAME, _MOST = "django", 8


@dataclass(frozen=True)
class Invocation:
    """What can be told of a run before it starts."""

    runner: str | None  # None for a command that is no test runner, such as `up`
    option: str | None  # the settings module in its arguments
    variable: str | None  # and in the environment
    configured: str | None  # and in pytest's config
    migrates: bool

    def is_like(self, earlier: "Invocation", module: str | None) -> bool:
        """`module` is the one that the earlier run turned out to have."""
        if self.variable not in (None, earlier.variable, module):
            return False
        if not self.runner and not self.option:
            return self.configured == earlier.configured
        return replace(self, variable=earlier.variable) == earlier


def recall(root: Path, invocation: Invocation) -> Wanted | None:
    for earlier, wanted, file in _entries(root):
        if invocation.is_like(earlier, wanted.module) and (root / file).exists():
            return wanted
    return None


def remember(root: Path, invocation: Invocation, wanted: Wanted, file: str) -> None:
    """For as long as `file` exists, which has the settings."""
    entries = _entries(root)
    if entries[:1] != [(invocation, wanted, file)]:
        kept = [(invocation, wanted, file), *(each for each in entries if each[0] != invocation)]
        Checkout(root).cache(_NAME, None, [[asdict(i), asdict(w), f] for i, w, f in kept[:_MOST]])


def _entries(root: Path) -> list[tuple[Invocation, Wanted, str]]:
    try:
        stored = Checkout(root).cached(_NAME, None) or []
        return [(Invocation(**run), Wanted(**wanted), file) for run, wanted, file in stored]
    except (TypeError, ValueError):
        return []
