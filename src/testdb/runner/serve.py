"""The runner's main loop: a JSON request a line in, events and one answer out."""

from __future__ import annotations

import _thread
import faulthandler
import gc
import importlib
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

from ..guard import engines, install, policy, programs
from . import channel, context, failures, harness, messages, protocol
from .messages import Request, handles
from .tracing import reads


def main() -> None:
    incoming = channel.take_over_streams()
    faulthandler.enable()
    gc.set_threshold(50_000)
    preload, sys.argv[:] = sys.argv[2:], ["alembic", "upgrade", "heads"]
    harness.install()
    for name in preload:  # while the server starts, and before the project can shadow them
        with suppress(ImportError):
            importlib.import_module(name)
    # Only now: if testdb is gone already, it clears up what the lines above have made.
    # Unknown to `threading`, or a project that calls gevent's `patch_all()` could not be imported.
    _thread.start_new_thread(_listen, (incoming,))
    while True:
        request = channel.requests.get()
        try:
            answer: messages.Message = protocol.Answer(_perform(request))
        except BaseException as error:
            with reads.paused():
                answer = failures.describe(error)
        policy.running = None
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):
                stream.flush()
        channel.tell(answer)


def _listen(incoming: Any) -> None:
    pending = b""
    while block := incoming.read(1 << 16):
        *lines, pending = (pending + block).split(b"\n")
        for line in lines:
            channel.requests.put(messages.decode(line))
    # testdb is gone, perhaps killed. Nothing may go on migrating.
    with suppress(OSError), reads.paused():
        shutil.rmtree(os.path.dirname(context.build().trace))
    if sys.platform != "win32":
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def _perform(request: Request[Any]) -> object:
    engines.forget_connections()
    importlib.import_module(f"{__package__}.{request.home}")
    return messages.handlers[type(request)](**messages.values(request))


@handles(protocol.Aim)
def aim(variables: dict[str, str], path_first: list[str], path_last: list[str]) -> None:
    os.environ.update(variables)
    install.inherit()
    sys.path[:] = dict.fromkeys([*path_first, *sys.path, *path_last])


@handles(protocol.RunCommand)
def run_command(command: str | list[str], folder: str) -> int:
    if not isinstance(command, str):
        command = programs.as_a_shell_would(command, os.environ)
    return subprocess.run(command, shell=isinstance(command, str), cwd=folder).returncode
