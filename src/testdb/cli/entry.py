"""Runs the command, and turns whatever goes wrong into a message and an exit status."""

import gc
import os
import signal
import sys
import traceback
from contextlib import suppress
from itertools import pairwise
from typing import NoReturn

from testdb import exports
from testdb.cli import output
from testdb.errors import TestdbError, redact

COULD_NOT = 2
_GLOBALS_WITH_A_VALUE = ("-C", "--directory", "--server")


def main() -> None:
    # Most of a command's time is imports, which make no garbage. This and the freeze below save a
    # fifth of it, and the process is testdb's own.
    gc.set_threshold(50_000)
    _reopen_closed_streams()
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), _interrupt)
    options, command = _split_off_globals(sys.argv[1:])
    status = _run(options + command)
    output.close()
    if status and (statement := _failing_statement(command)) and not sys.stdout.isatty():
        with suppress(TestdbError):
            output.data(statement)
    gc.freeze()  # or the interpreter goes through all of it again on the way out
    sys.exit(status)


def _split_off_globals(arguments: list[str]) -> tuple[list[str], list[str]]:
    """`testdb up -v` means `testdb -v up`. What follows `run`, `psql` or `--` is not ours."""
    first: list[str] = []
    rest: list[str] = []
    words = iter(arguments)
    for word in words:
        if word in _GLOBALS_WITH_A_VALUE and (value := next(words, None)) is not None:
            first += [word, value]
        elif word in ("-q", "--quiet", "-v", "--verbose") or word.startswith("--server="):
            first.append(word)
        elif word == "--" or (word in ("run", "psql") and not rest):
            rest += [word, *words]
        else:
            rest.append(word)
    return first, rest


def _failing_statement(command: list[str]) -> str | None:
    """What makes `eval $(testdb env)` fail. Typer cannot tell, since it may reject the options."""
    if next((word for word in command if not word.startswith("-")), None) != "env":
        return None
    words = [part for word in command for part in word.lower().split("=", 1)]
    named = [value for option, value in pairwise(words) if option in ("-f", "--format")]
    format = "json" if "--json" in words else ["sh", *named][-1]
    return exports.FAILURES.get(format if format in exports.FORMATS else "sh")


def _run(arguments: list[str]) -> int:
    sys.argv[1:] = arguments
    try:
        from testdb.cli.app import app  # here, so that Ctrl-C during the import is quiet too

        app(prog_name="testdb")
    except SystemExit as exit:
        # An old Typer turns Ctrl-C into an Abort, and that into 1, which here means drift.
        if exit.__context__ and isinstance(exit.__context__.__context__, KeyboardInterrupt):
            return 128 + signal.SIGINT
        if isinstance(exit.code, int):
            return exit.code
        return COULD_NOT if exit.code else 0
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
