"""Runs the command, and turns whatever goes wrong into a message and an exit status."""

import os
import signal
import sys
import traceback
from contextlib import suppress
from typing import NoReturn

from testdb import exports
from testdb.cli import output
from testdb.cli.app import app
from testdb.errors import TestdbError, redact

COULD_NOT = 2
_TAKES_A_VALUE = ("-C", "--directory", "--server", "--format", "-f", "--driver")


def main() -> None:
    _reopen_closed_streams()
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), _interrupt)
    status = _run()
    output.close()
    if status and (statement := _failing_statement(sys.argv[1:])):
        output.data(statement)
    sys.exit(status)


def _run() -> int:
    try:
        app(prog_name="testdb")
    except SystemExit as exit:
        return exit.code if isinstance(exit.code, int) else COULD_NOT * bool(exit.code)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except Exception as error:
        if output.verbose():
            output.say(redact(traceback.format_exc()))
        output.error(error if isinstance(error, TestdbError) else _unexpected(error))
        return COULD_NOT
    return 0


def _unexpected(error: Exception) -> TestdbError:
    if isinstance(error, OSError) and error.strerror:
        where = f": {error.filename}" if error.filename else ""
        return TestdbError(
            f"{error.strerror}{where}", "Check the path, its permissions and free room."
        )
    return TestdbError(
        f"unexpected {type(error).__name__}",
        str(error),
        "Run the command again. If it fails again, `testdb -v` shows where.",
    )


def _interrupt(number: int, frame: object) -> NoReturn:
    """SystemExit unwinds like Ctrl-C: psycopg cancels its statement, and clean-up runs."""
    raise SystemExit(128 + number)


def _reopen_closed_streams() -> None:
    """Otherwise the next file or socket would become stdout, and get the output."""
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
            setattr(sys, name, open(descriptor, "w" if descriptor else "r"))  # noqa: SIM115
    with suppress(AttributeError):
        sys.stdout.reconfigure(encoding="utf-8", errors="surrogateescape")  # type: ignore[union-attr]


def _failing_statement(arguments: list[str]) -> str | None:
    """Read from the raw arguments, since a mistake in them must stop the shell too."""
    words = [
        part for word in arguments for part in (word.split("=", 1) if word[:2] == "--" else [word])
    ]
    pairs = list(zip(["", *words], words, strict=False))
    command = next((w for before, w in pairs if w[:1] != "-" and before not in _TAKES_A_VALUE), "")
    chosen = [word.lower() for before, word in pairs if before in ("--format", "-f")]
    format = chosen[-1] if chosen and chosen[-1] in exports.FORMATS else "sh"
    return exports.FAILURES.get(format) if command == "env" and not sys.stdout.isatty() else None
