"""The child process in which the project's code runs."""

import os
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar, cast

from testdb import exports, progress, threads
from testdb.builder import advice, development, further
from testdb.builder.guard_folder import GuardFolder
from testdb.builder.plan import Plan
from testdb.errors import redact
from testdb.guard import policy, programs, shims
from testdb.runner import context, messages, protocol
from testdb.runner.protocol import Failure
from testdb.sources.failures import BuildError
from testdb.urls import Address

_BOOT = Path(context.BOOT, "sitecustomize.py")
_SOURCES = "_TESTDB_SOURCES"  # read by runner/tracing/functions.py
_DATA_FILE = "Use the migration's own connection. If it is a data file, name it in `leave_alone`."
_USE_THE_VARIABLES = (
    "Make that step use PGHOST, PGPORT and PGDATABASE, or TESTDB_URL, or fill in",
    'the variable that it reads through the `env` table: NAME = "{url}".',
)

A = TypeVar("A")


@dataclass(frozen=True)
class Roles:
    """What a build may do with the roles that the server has."""

    reused: list[str] = field(default_factory=list)  # that earlier builds made on a private server
    protected: list[str] | None = None  # someone else's; None on a private server


class Runner:
    """Starts at once and imports the libraries, so that it can overlap the server's start."""

    def __init__(self, plan: Plan, driver: str) -> None:
        self._plan = plan
        self.on_question: Callable[[messages.Request[Any]], object] | None = None
        self._password = self.last_progress = ""
        self.guard = GuardFolder(plan)
        self._output = self.guard.path / "output"
        self._read_up_to = self._refusals = 0
        self._messages: threads.Queue[messages.Message | None] = threads.Queue()
        preload = plan.preload
        if preload:
            preload.append(plan.interpreter.default_driver if driver == "plain" else driver)
        environment = {k: v for k, v in os.environ.items() if not _is_inherited(k)}
        python, path = plan.interpreter.program, os.get_exec_path()
        if (python.parent.parent / "pyvenv.cfg").exists():
            path.insert(0, str(python.parent))
        environment["PATH"] = os.pathsep.join(path)
        self.guard.add_shims(environment["PATH"], shims.python_programs(str(python)))
        known = development.merged(plan, development.named(plan))
        self._policy = self.guard.policy(policy.BUILD, Address(), known, _DATA_FILE)
        environment.setdefault("PYTHONHASHSEED", "0")  # so what is made from a set repeats
        environment[policy.VARIABLE] = self._policy.as_json()
        with suppress(OSError):  # without it, every edit counts
            plan.sources.mkdir(mode=0o700, parents=True, exist_ok=True)
            environment[_SOURCES] = str(plan.sources)
        with self._output.open("wb") as output, threads.starting_child():
            self._process = subprocess.Popen(
                [str(plan.interpreter.program), "-u", str(_BOOT), "serve", *preload],
                cwd=plan.folder,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=output,
                start_new_session=True,
            )
        threads.start_for_child(self._receive)

    def _receive(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                if messages.is_encoded(line):  # a sitecustomize may print before the runner starts
                    self._messages.put(messages.decode(line))
        self._messages.put(None)

    def aim(self, target: Address, driver: str, roles: Roles) -> None:
        """From now on, every connection that the project opens goes to `target`."""
        self._password = target.password
        variables = further.variables(self._plan, target, driver)
        known = [*self._policy.development, *self.guard.noted("development")]
        rules = self.guard.policy(policy.BUILD, target, known, _DATA_FILE)
        rules = rules._replace(reused_roles=roles.reused, protected_roles=roles.protected)
        rules = rules._replace(further=further.routes(self._plan, target))
        variables[policy.VARIABLE] = rules.as_json()
        first, last = self._plan.import_path()
        self.ask(protocol.Aim(exports.native(variables), first, last), lambda: None)

    def ask(self, request: messages.Request[A], on_wait: Callable[[], None]) -> A:
        """`on_wait` is called every so often until the answer comes."""
        try:
            answer = self._exchange(request, on_wait)
            while self.on_question and isinstance(answer, messages.Request):
                self._check_refusals()
                answer = self._exchange(protocol.Answer(self.on_question(answer)), on_wait)
        except BaseException:
            self._kill()  # or its answer would be taken for that of the next request
            raise
        return cast(A, self._conclude(answer))

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def _exchange(self, request: messages.Message, on_wait: Callable[[], None]) -> messages.Message:
        assert self._process.stdin
        with suppress(OSError):  # its death is reported below
            self._process.stdin.write(messages.encode(request).encode() + b"\n")
            self._process.stdin.flush()
        while True:
            on_wait()
            try:
                message = self._messages.get(timeout=0.2)
            except TimeoutError:
                if self.is_alive:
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
                return message

    def _conclude(self, answer: messages.Message) -> object:
        output = self._new_output()
        traceback = answer.traceback if isinstance(answer, Failure) else ""
        for text in filter(None, (output, traceback)):
            progress.log.debug("%s", redact(text.rstrip(), self._password))
        self._check_refusals()
        if isinstance(answer, protocol.Advice):
            raise BuildError(answer.summary, *answer.details)
        if isinstance(answer, Failure):
            if answer.kind == "SystemExit":
                said = "\n".join([*output.splitlines()[-10:], answer.message])
                answer = replace(answer, message=said)
            raise advice.explain(answer, self._plan, self._password)
        assert isinstance(answer, protocol.Answer)
        return answer.value

    def _check_refusals(self) -> None:
        for found in (entry[1] for entry in self.guard.trace() if entry[0] == "several"):
            raise further.several(self._plan, found)
        refusals = [entry[1:] for entry in self.guard.trace() if entry[0] == "refused"]
        new, self._refusals = refusals[self._refusals :], len(refusals)
        for what, *lines in new:
            reason = "A build may only change the test database."
            raise BuildError(f"refused {what}", reason, *(lines or _USE_THE_VARIABLES))

    def fail(self, summary: str, status: int = 0) -> BuildError:
        """An error that shows the last of what the project printed."""
        output = self._output.read_text(errors="replace")[-4000:].strip()
        failure = Failure(message=output, status=status)
        return advice.explain(failure, self._plan, self._password, summary)

    def _new_output(self) -> str:
        with self._output.open("rb") as output:
            output.seek(self._read_up_to)
            text = output.read()
        self._read_up_to += len(text)
        return text.decode(errors="replace")

    def _kill(self) -> None:
        with suppress(OSError):
            if sys.platform == "win32":
                self._process.kill()
            else:
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()

    def close(self) -> None:
        self._kill()
        with suppress(OSError):
            assert self._process.stdin
            self._process.stdin.close()
        self.guard.close()


def _is_inherited(variable: str) -> bool:
    """The user's PG* variables describe some other server, and a parent's guard some other run."""
    return (variable.startswith("PG") and variable.isalpha()) or variable == programs.BOOT_VARIABLE
