"""Runs the command, and turns whatever goes wrong into a message and an exit status."""

import gc
import os
import signal
import sys
import traceback
from contextlib import suppress
from typing import NoReturn

from testdb.cli import output
from testdb.cli.variables import GLOBALS_WITH_A_VALUE, Request
from testdb.errors import TestdbError, redact

COULD_NOT = 2


def main() -> None:
    gc.set_threshold(50_000)  # most of a command's time is imports, which make no garbage
    _reopen_closed_streams()
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), _interrupt)
    sys.argv[1:] = _globals_first(sys.argv[1:])
    env = Request.read(sys.argv[1:])
    status = _run(env)
    output.close()
    if status and env and env.failing_statement and not sys.stdout.isatty():
        with suppress(TestdbError):
            output.data(env.failing_statement)  # after a mistake in the arguments too
    gc.freeze()  # or the interpreter goes through all of it again on the way out
    sys.exit(status)


def _globals_first(arguments: list[str]) -> list[str]:
    """`testdb up -v` means `testdb -v up`. What follows `run`, `psql` or `--` is not ours."""
    first: list[str] = []
    rest: list[str] = []
    words = iter(arguments)
    for word in words:
        if word in GLOBALS_WITH_A_VALUE and (value := next(words, None)) is not None:
            first += [word, value]
        elif word in ("-q", "--quiet", "-v", "--verbose") or word.startswith("--server="):
            first.append(word)
        elif word == "--" or (word in ("run", "psql") and not rest):
            rest += [word, *words]
        else:
            rest.append(word)
    return first + rest


def _run(env: Request | None) -> int:
    try:
        if not (env and env.answer_quickly()):
            from testdb.cli.app import app

            app(prog_name="testdb")
    except SystemExit as exit:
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
