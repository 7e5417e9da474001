"""Installs and removes conda-forge's PostgreSQL."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO

from testdb import progress, state, threads
from testdb.errors import ServerError
from testdb.servers.conda import packages, shelf
from testdb.servers.conda.shelf import Installation

GET_THE_EXTRA = "pip install py-rattler (that is all that the extra [conda] adds)"
_MIRRORS = ("CONDA_CHANNEL_ALIAS", "MAMBA_CHANNEL_ALIAS")
_CERTIFICATES = ("CONDA_SSL_VERIFY", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")
_PATIENCE = 300  # seconds with no progress


def is_available() -> bool:
    return sys.platform != "win32" and find_spec("rattler") is not None


def install(
    version: int | None, extensions: Sequence[str], works: Callable[[Path], bool]
) -> Installation:
    """One that is there already will do, if its programs pass `works`."""
    more = packages.bringing(extensions)

    def present() -> Installation | None:
        fitting = (each for each in matching(version, extensions) if works(each.programs))
        return next(fitting, None)

    if unknown := packages.lacking(extensions):
        raise ServerError(
            f"testdb cannot install the extension {unknown[0]}",
            f"From conda-forge it can have {packages.OFFER}.",
            "For others, install the system's package, or set `image` to one that has it.",
        )
    if found := present():
        return found
    _require_the_extra()
    with _alone() as lock:
        if found := present():
            return found
        what = shelf.describe(version, more)
        progress.log.info("fetching %s from conda-forge, once for all projects", what)
        with progress.step(f"installing {what}") as installing:
            folder = _download(what, f"{version}.*" if version else ">=14", more, lock)
            found = next(each for each in shelf.installations() if each.folder == folder)
            installing.outcome = f"installed {found}"
        return found


def matching(version: int | None, extensions: Sequence[str]) -> list[Installation]:
    more = set(packages.bringing(extensions))
    found = shelf.installations()
    return [each for each in found if version in (None, each.major) and more <= {*each.packages}]


def remove(chosen: Sequence[Installation]) -> None:
    """The downloads go with the last one."""
    with _alone():
        partial = shelf.folder() / "partial"
        for each in chosen:
            shutil.rmtree(partial, ignore_errors=True)
            if each.folder.exists():
                each.folder.rename(partial)  # first, so that half of one never counts
        shutil.rmtree(partial, ignore_errors=True)
        if not shelf.installations():
            shutil.rmtree(shelf.folder(), ignore_errors=True)
            for kind in ("index", "packages"):
                shutil.rmtree(shelf.downloads() / kind, ignore_errors=True)


def refuse_windows() -> None:
    if sys.platform == "win32":
        raise ServerError(
            "testdb cannot start a local server on Windows",
            'Set server = "docker", or give it a postgresql:// URL.',
        )


def _require_the_extra() -> None:
    refuse_windows()
    if not is_available():
        raise ServerError(
            "installing PostgreSQL needs py-rattler, which is not there",
            f"Beside testdb, run: {GET_THE_EXTRA}",
        )


@contextmanager
def _alone() -> Iterator[int]:
    """Gives the lock's descriptor. A child that inherits it holds the lock if testdb is killed."""
    import fcntl

    try:
        shelf.downloads().mkdir(parents=True, exist_ok=True)
        if not shelf.folder().is_relative_to(state.home()) and not state.own_folder(
            shelf.folder().parents[1]
        ):
            raise PermissionError(0, "It belongs to another user", str(shelf.folder().parent))
        shelf.folder().mkdir(exist_ok=True)
        shelf.folder().chmod(0o755)
        lock = (shelf.downloads() / "lock").open("w")
    except OSError as error:
        raise ServerError(
            f"cannot install PostgreSQL in {error.filename}",
            f"{error.strerror}.",
            "Correct that, or set TESTDB_HOME to a folder that you can write to.",
        ) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            progress.log.info("waiting for another testdb command, which is installing PostgreSQL")
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield lock.fileno()


def _download(what: str, version: str, more: list[str], lock: int) -> Path:
    mirror = next(filter(None, map(os.environ.get, _MIRRORS)), "")
    channel = f"{mirror.rstrip('/')}/conda-forge" if mirror else "conda-forge"
    program = Path(__file__).with_name("download.py")
    command = [sys.executable, "-P", str(program), str(shelf.folder()), str(shelf.downloads())]
    with (
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(
            [*command, channel, version, *more],
            env=_environment(),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=errors,
            pass_fds=[lock],
        ) as child,
    ):
        try:
            assert child.stdout
            kind, text = _outcome(child.stdout)
        finally:
            child.kill()
        if kind == "installed":
            return Path(text)
        errors.seek(0)
        raise ServerError(f"cannot install {what}", *_explained(text or errors.read()))


def _outcome(output: IO[bytes]) -> tuple[str, str]:
    lines: threads.Queue[bytes] = threads.Queue()
    threads.start_for_child(lambda: [lines.put(line) for line in _until_the_end(output)])
    try:
        while line := lines.get(_PATIENCE):
            kind, text = json.loads(line)
            if kind != "progress":
                return kind, text
            progress.update(text)
    except TimeoutError:
        return "failed", f"Nothing arrived for {_PATIENCE} seconds."
    return "failed", ""


def _until_the_end(output: IO[bytes]) -> Iterator[bytes]:
    yield from (line for line in output if line.startswith(b'["'))
    yield b""


def _environment() -> dict[str, str]:
    """py-rattler reads SSL_CERT_FILE and the proxy variables, but not those of conda and pip."""
    bundles = [os.environ[n] for n in _CERTIFICATES if os.path.isfile(os.environ.get(n, ""))]
    return ({"SSL_CERT_FILE": bundles[0]} if bundles else {}) | dict(os.environ)


def _explained(reason: str) -> list[str]:
    lines = [line.strip() for line in reason.splitlines() if line.strip()][-8:]
    if "Cannot solve" in reason:
        return [*lines[:3], "conda-forge has no such build for this machine. Try another version."]
    return [
        *lines,
        "Check the network and try again. Behind a proxy set HTTPS_PROXY, for a company's "
        "certificates SSL_CERT_FILE, and for a mirror of conda-forge CONDA_CHANNEL_ALIAS.",
    ]
