"""The child process in which the project's code runs."""

import json
import os
import queue
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar, cast

from testdb import exports, progress
from testdb.errors import redact
from testdb.runner import context, programs, protocol
from testdb.runner.protocol import Failure
from testdb.sources import failures
from testdb.sources.failures import BuildError
from testdb.sources.plan import Plan
from testdb.urls import Address

_BOOT = Path(context.RUNNER, "boot", "sitecustomize.py")
A = TypeVar("A")


class Runner:
    """Starts at once and imports the libraries, so that it can overlap the server's start."""

    def __init__(self, plan: Plan, driver: str) -> None:
        self._plan = plan
        self._password = self.last_progress = ""
        self._folder = Path(tempfile.mkdtemp(prefix="testdb-"))
        self._output = self._folder / "output"
        self._read_up_to = self._traced_up_to = 0
        self._trace: list[list[Any]] = []
        self._messages: queue.SimpleQueue[protocol.Message | None] = queue.SimpleQueue()
        self._write_shims()
        preload = list(plan.source.preload)
        if preload:
            preload.append(plan.interpreter.default_driver if driver == "plain" else driver)
        environment = {k: v for k, v in os.environ.items() if not _is_libpq(k)}
        environment[context.VARIABLE] = self._context(Address(), [])
        if (plan.interpreter.program.parent.parent / "pyvenv.cfg").exists():
            environment["PATH"] = os.pathsep.join(
                [str(plan.interpreter.program.parent), *os.get_exec_path()]
            )
        with self._output.open("wb") as output:
            self._process = subprocess.Popen(
                [str(plan.interpreter.program), "-u", str(_BOOT), "serve", *preload],
                cwd=plan.folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=output,
                start_new_session=True,
            )
        threading.Thread(target=self._receive, daemon=True).start()

    def _write_shims(self) -> None:
        (self._folder / "bin").mkdir()
        for client in filter(shutil.which, programs.CLIENTS):
            command = shlex.join([sys.executable, "-I", "-S", str(_BOOT), "programs", client])
            shim = self._folder / "bin" / client
            shim.write_bytes(os.fsencode(f'#!/bin/sh\nexec {command} "$@"\n'))
            shim.chmod(0o700)

    def _context(self, target: Address, roles: list[str]) -> str:
        places = {"root": self._plan.root, "trace": self._folder / "trace"}
        places["shims"] = self._folder / "bin"
        facts = {**vars(target), "options": dict(target.options), "roles": roles}
        return json.dumps({**facts, **places}, default=str)

    def _receive(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                if protocol.is_encoded(line):  # a sitecustomize may print before the runner starts
                    self._messages.put(protocol.decode(line))
        self._messages.put(None)

    def aim(self, target: Address, driver: str, roles: list[str]) -> None:
        """From now on, every connection that the project opens goes to `target`."""
        self._password = target.password
        variables = exports.variables(target, driver, self._plan.settings.env, os.environ)
        variables[context.VARIABLE] = self._context(target, roles)
        first, last = self._plan.import_path()
        self.ask(protocol.Aim(exports.native(variables), first, last), lambda: None)

    def ask(self, request: protocol.Request[A], on_wait: Callable[[], None]) -> A:
        """`on_wait` is called every so often until the answer comes."""
        assert self._process.stdin
        with suppress(OSError):  # its death is reported below
            self._process.stdin.write(protocol.encode(request).encode() + b"\n")
            self._process.stdin.flush()
        while True:
            on_wait()
            try:
                message = self._messages.get(timeout=0.2)
            except queue.Empty:
                if self._process.poll() is None:
                    continue
                message = None
            if message is None:
                raise self.fail(f"the build's process ended with status {self._process.wait()}")
            if isinstance(message, protocol.Progress):
                self.last_progress = message.text
                progress.update(self.last_progress)
            elif isinstance(message, protocol.Caution):
                progress.log.warning("%s", message.text)
            else:
                return cast(A, self._conclude(message))

    def _conclude(self, answer: protocol.Message) -> object:
        output = self._new_output()
        traceback = answer.traceback if isinstance(answer, Failure) else ""
        for text in filter(None, (output, traceback)):
            progress.log.debug("%s", redact(text.rstrip(), self._password))
        if refusals := [entry[1] for entry in self.trace() if entry[0] == "refused"]:
            raise BuildError(
                f"refused {refusals[0]}",
                "A build may only change the test database.",
                "Make that step use PGHOST, PGPORT and PGDATABASE, or TESTDB_URL, or fill in",
                'the variable that it reads through the `env` table: NAME = "{url}".',
            )
        if isinstance(answer, protocol.Advice):
            raise BuildError(answer.summary, *answer.details)
        if isinstance(answer, Failure):
            if answer.kind == "SystemExit":
                said = "\n".join([*output.splitlines()[-10:], answer.message])
                answer = replace(answer, message=said)
            raise failures.explain(answer, self._plan, self._password)
        assert isinstance(answer, protocol.Answer)
        return answer.value

    def fail(self, summary: str, status: int = 0) -> BuildError:
        """An error that shows the last of what the project printed."""
        output = self._output.read_text(errors="replace")[-4000:].strip()
        failure = Failure(message=output, status=status)
        return failures.explain(failure, self._plan, self._password, summary)

    def _new_output(self) -> str:
        with self._output.open("rb") as output:
            output.seek(self._read_up_to)
            text = output.read()
        self._read_up_to += len(text)
        return text.decode(errors="replace")

    def trace(self) -> list[list[Any]]:
        """All that the build's processes have noted so far."""
        with suppress(FileNotFoundError), (self._folder / "trace").open("rb") as trace:
            trace.seek(self._traced_up_to)
            whole = trace.read().rpartition(b"\n")[0]
            self._traced_up_to += len(whole) + bool(whole)
            self._trace += map(json.loads, whole.splitlines())
        return self._trace

    def close(self) -> None:
        with suppress(OSError):
            if sys.platform == "win32":
                self._process.kill()
            else:
                os.killpg(self._process.pid, signal.SIGKILL)
        with suppress(OSError):
            assert self._process.stdin
            self._process.stdin.close()
        self._process.wait()
        shutil.rmtree(self._folder, ignore_errors=True)


def _is_libpq(variable: str) -> bool:
    """The user's PG* variables describe some other server."""
    return variable.startswith("PG") and variable.isalpha()
