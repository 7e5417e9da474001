"""Data goes to stdout, and talk to stderr. Rich is only imported for a terminal."""

import json
import logging
import os
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, TextIO

from testdb import clock
from testdb.errors import TestdbError, redact
from testdb.progress import log, printable

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress

_UPDATE_EVERY = 2  # seconds between lines of progress, where there is no terminal


@cache
def _console(stderr: bool = True) -> "Console":
    from rich.console import Console

    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


class _Reporter(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._steps: list[str] = []
        self._last_line = 0.0
        self._spinner: Progress | None = None

    def emit(self, record: logging.LogRecord) -> None:
        message, phase = redact(record.getMessage()), getattr(record, "phase", None)
        if record.levelno == logging.DEBUG:
            say(message, "dim")
            return
        message = printable(message)
        if phase in ("start", "update"):
            if phase == "start":
                self._steps.append(message)
            self._advance(message if phase == "update" else "")
            return
        if phase:
            self._steps.pop()
            self._advance("")
        if phase == "done":
            say(message, mark=("✓ ", "green"))
        elif record.levelno >= logging.WARNING:
            say(f"warning: {message}", "yellow")
        elif not phase:
            say(message, "dim")

    def _advance(self, detail: str) -> None:
        text = self._steps[-1] + (detail and f": {detail}") if self._steps else ""
        if not text:
            self.close()
        elif sys.stderr.isatty():
            self._spin(text)
        elif not detail:
            self._last_line = clock.now()
        elif clock.now() - self._last_line > _UPDATE_EVERY:
            self._last_line = clock.now()
            say(text)

    def _spin(self, text: str) -> None:
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
        from rich.table import Column

        if not self._spinner:
            wrapping = Column()  # or a long text would push the spinner and the clock out
            text_column = TextColumn("{task.description}", markup=False, table_column=wrapping)
            columns = SpinnerColumn(), text_column, TimeElapsedColumn()
            self._spinner = Progress(
                *columns, console=_console(), transient=True, redirect_stdout=False
            )
            self._spinner.add_task(text)
            self._spinner.start()
        self._spinner.update(self._spinner.task_ids[0], description=text)

    def close(self) -> None:
        if self._spinner:
            self._spinner.stop()
        self._spinner = None


_reporter = _Reporter()


def configure(quiet: bool, verbose: bool) -> None:
    log.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
    log.addHandler(_reporter)


def verbose() -> bool:
    return log.isEnabledFor(logging.DEBUG)


def close() -> None:
    _reporter.close()


def say(text: str, style: str = "", mark: tuple[str, str] = ("", "")) -> None:
    with suppress(OSError):  # nobody is listening
        if sys.stderr.isatty():
            from rich.text import Text

            _console().print(Text.assemble(mark, (text, style)))
        else:
            _write_line(sys.stderr, text)


def _write_line(stream: TextIO, text: str) -> None:
    """In one write, unlike `print`, so that commands that share a pipe keep their lines apart."""
    stream.write(f"{text}\n")
    stream.flush()


def error(failure: TestdbError) -> None:
    close()
    say(f"error: {printable(failure.summary)}", "bold red")
    for line in failure.details:
        say(f"  {printable(line.expandtabs(4))}")


def data(text: str) -> None:
    close()
    try:
        _write_line(sys.stdout, text)
    except OSError as problem:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(problem, BrokenPipeError):  # the reader has simply had enough
            raise TestdbError("cannot write to stdout", f"{problem.strerror}.") from None


def as_json(value: object) -> None:
    data(json.dumps(value, indent=2))


def styled(text: str, styles: dict[str, str]) -> None:
    """Data, coloured on a terminal wherever a pattern matches."""
    if not sys.stdout.isatty():
        data(text)
        return
    from rich.text import Text

    rich_text = Text(text)
    for pattern, style in styles.items():
        rich_text.highlight_regex(re.compile(pattern, re.MULTILINE), style)
    _console(stderr=False).print(rich_text)


def table(rows: Sequence[Sequence[object]]) -> None:
    """Aligned columns, the first row being the headings."""
    from rich.cells import cell_len

    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(c + " " * (w - cell_len(c)) for c, w in zip(row, widths, strict=True)).rstrip()
        for row in cells
    )
    styled("\n".join(lines), {r"\A.*": "bold"})
