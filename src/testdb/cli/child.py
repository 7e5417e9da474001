"""Runs another program in testdb's place: its streams, its signals and its exit status."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

from testdb.cli import output
from testdb.errors import TestdbError
from testdb.guard.programs import as_a_shell_would

_PASSED_ON = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2")


def run_child(command: list[str], environment: dict[str, str]) -> int:
    """Returns the status that a shell would report."""
    output.close()
    child: subprocess.Popen[bytes] | None = None
    early: list[int] = []

    def pass_on(number: int, frame: object) -> None:
        if not child:
            early.append(number)
        elif not _came_from_the_keyboard(number):
            child.send_signal(number)

    numbers = [getattr(signal, name) for name in _PASSED_ON if hasattr(signal, name)]
    before = {
        n: signal.signal(n, pass_on) for n in numbers if signal.getsignal(n) != signal.SIG_IGN
    }
    try:
        child = subprocess.Popen(as_a_shell_would(command, environment), env=environment)
        for number in early:
            child.send_signal(number)
        status = child.wait()
    except OSError as error:
        output.error(
            TestdbError(f"cannot run {command[0]}", f"{error.strerror}. Check it, and PATH.")
        )
        return 127 if isinstance(error, FileNotFoundError) else 126
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    return status if status >= 0 else 128 - status


def _came_from_the_keyboard(number: int) -> bool:
    """Then the child has had it too, and to many test runners a second one means "abort"."""
    if sys.platform == "win32":
        return number == signal.SIGINT
    if number in (signal.SIGINT, signal.SIGQUIT):
        for descriptor in range(3):
            with suppress(OSError):
                return os.tcgetpgrp(descriptor) == os.getpgrp()
    return False
