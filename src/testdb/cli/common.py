"""What the commands share. They import the rest only when they run, to start fast."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from testdb.errors import SettingsError

if TYPE_CHECKING:
    from testdb.workspace import Workspace


def flag(name: str, help: str) -> Any:
    return typer.Option(False, *name.split(), help=help)


def option(name: str, metavar: str, help: str, default: Any = None, choices: Any = None) -> Any:
    """`name` may be several, as in "--format -f". `choices` gives what a shell completes."""
    return typer.Option(default, *name.split(), metavar=metavar, help=help, autocompletion=choices)


def argument(metavar: str, help: str, default: Any = None, choices: Any = None) -> Any:
    """With a default of `...` it is required."""
    return typer.Argument(default, metavar=metavar, help=help, autocompletion=choices)


@dataclass
class Globals:
    """The options that stand before the command."""

    start: Path
    server: str | None = None


def open_workspace(context: typer.Context) -> "Workspace":
    from testdb.workspace import Workspace

    options: Globals = context.obj
    return Workspace.open(options.start, {"server": options.server})


def choice(value: str, allowed: Sequence[str], what: str) -> str:
    if value.lower() not in allowed:
        raise SettingsError(f'unknown {what} "{value}"', f"Choose one of: {', '.join(allowed)}.")
    return value.lower()


def examples(*lines: str) -> str:
    """The end of a --help. The backspace keeps its lines from being joined."""
    heading = "Examples:" if len(lines) > 1 else "Example:"
    return "\n".join(["\b", heading, *(f"  {line}" for line in lines)])


def completing(*kinds: str) -> Callable[..., list[str]]:
    """Completes the names of databases or snapshots. Never starts a server."""

    def complete(context: typer.Context, incomplete: str) -> list[str]:
        try:
            from testdb.databases.marks import Kind
            from testdb.workspace import Workspace

            given: dict[str, Any] = context.find_root().params
            start = Path(given.get("directory") or ".").expanduser()
            with Workspace.open(start, {"server": given.get("server")}) as workspace:
                server = workspace.server.if_running()
                entries = server.databases.all() if server else []
        except Exception:  # nothing may be printed in the middle of someone's command line
            return []
        marks = [
            (entry.name, entry.mark) for entry in entries if entry.mark and entry.kind in kinds
        ]
        names = (mark.snapshot if mark.kind == Kind.SNAPSHOT else name for name, mark in marks)
        # Only plain words, since the shells' completion scripts evaluate what they are given.
        return [n for n in names if n.startswith(incomplete) and re.fullmatch(r"[\w.@+-]+", n)]

    return complete


databases = completing("main", "clone", "kept")
snapshots = completing("snapshot")
EXISTING = argument("NAME", "The main database if left out.", choices=databases)
JSON = flag("--json", "Print JSON.")
