"""One data folder, and the postgres process that serves it."""

import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from testdb import clock, files, threads
from testdb.errors import ServerError
from testdb.progress import log
from testdb.servers.account import Account
from testdb.servers.base import SUPERUSER, md5_verifier

HOST = "127.0.0.1"
_START_SECONDS = 120
_VERSION = 1
_NO_TIME_ZONES = 'invalid value for parameter "TimeZone"'


@dataclass(frozen=True)
class Record:
    """Kept beside the data, so that a cluster outlives damage to the checkout's state."""

    major: int
    storage: str
    binaries: str
    password: str = field(default_factory=lambda: secrets.token_hex(20), repr=False)
    configuration: dict[str, str] = field(default_factory=dict)
    version: int = _VERSION


@dataclass(frozen=True)
class Cluster:
    folder: Path

    @property
    def data(self) -> Path:
        return self.folder / "data"

    @property
    def log(self) -> Path:
        return self.folder / "server.log"

    def record(self) -> Record | None:
        """None unless initdb finished here."""
        for path in self._records if os.path.exists(self.data / "PG_VERSION") else []:
            with suppress(OSError, ValueError, TypeError, KeyError):
                content = json.loads(path.read_bytes())
                if content["version"] > _VERSION:
                    raise ServerError(f"{path} was written by a newer testdb", "Upgrade testdb.")
                return Record(**content)
        return None

    @property
    def _records(self) -> list[Path]:
        return [self.folder / "cluster.json", self.folder / "cluster.copy"]

    def save(self, record: Record) -> None:
        for path in self._records:
            files.write(path, json.dumps(asdict(record)).encode())

    def initialise(self, programs: Path, account: Account, record: Record) -> None:
        """Run initdb to one side, so that a half-made data folder never passes for a whole one."""
        self.remove()
        self.folder.mkdir(parents=True, exist_ok=True)
        self.folder.chmod(0o711 if account.borrowed else 0o700)
        work = self.folder / f"init-{secrets.token_hex(4)}"
        work.mkdir(mode=0o700)
        files.write(work / "password", md5_verifier(SUPERUSER, record.password).encode())
        account.give(work)
        account.give(work / "password")
        command = [str(programs / "initdb"), "-D", "data", "-U", SUPERUSER, "--pwfile=password"]
        command += ["--auth=md5", "--encoding=UTF8", "--lc-messages=C", "--no-sync"]
        command += ["--no-data-checksums"] if record.major >= 18 else []
        for locale in ("C.UTF-8", "en_US.UTF-8", "C"):
            result = subprocess.run(
                [*command, f"--locale={locale}"],
                cwd=work,
                env=_environment(programs),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                **account.switch,
            )
            if b"locale" not in result.stderr:
                break
        if result.returncode:
            self.remove()
            said = result.stderr.decode(errors="replace")
            if account.borrowed and "Permission denied" in said:
                raise ServerError(
                    "PostgreSQL does not run as root, and its account may not read its files",
                    said.strip().splitlines()[0],
                    "Install it in a folder that all may enter, such as /opt, or run testdb as "
                    "another user. TESTDB_PG_BIN picks another installation.",
                )
            raise self._failure("initdb failed", said)
        self.save(record)
        (work / "data").rename(self.data)
        shutil.rmtree(work)

    def start(
        self, programs: Path, account: Account, configuration: Mapping[str, str], port: int
    ) -> None:
        """Start postgres, on `port` if that is free, and wait until it takes connections."""
        deadline = clock.now() + 15
        while not self.port():
            self._clear_remains()
            port = _free_port(port)
            output = self._launch(programs, account, configuration, port)
            if output is None:
                return
            if _NO_TIME_ZONES in output and configuration.get("timezone") == "UTC":
                log.warning(
                    "this PostgreSQL finds no time zone data, so it knows only GMT and offsets. "
                    "For UTC and other names, which Django needs, install the system's tzdata"
                )
                configuration = {**configuration, "timezone": "GMT"}
                continue
            passing = ("already in use", "still in use", "lock file")
            if clock.now() > deadline or not any(text in output for text in passing):
                raise self._failure("PostgreSQL did not start", output)
            clock.sleep(0.1)

    def _launch(
        self, programs: Path, account: Account, configuration: Mapping[str, str], port: int
    ) -> str | None:
        """None on success, else what the server said."""
        fixed = {"listen_addresses": HOST, "port": str(port)}
        defaults = {
            "unix_socket_directories": "",
            "password_encryption": "scram-sha-256",
            "dynamic_shared_memory_type": "mmap",  # leaves nothing outside the folder
        }
        if sys.platform == "linux":  # a killed client's statement stops
            defaults["client_connection_check_interval"] = "250ms"
        lines = (
            f"{k} = '{_escape(v)}'\n" for k, v in {**defaults, **configuration, **fixed}.items()
        )
        path = self.data / "postgresql.auto.conf"
        files.write(path, "".join(lines).encode())
        account.give(path)
        files.write(self.log, b"")
        with self.log.open("ab") as output:
            process = subprocess.Popen(
                [programs / "postgres", "-D", self.data],
                cwd="/",
                env=_environment(programs),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                **account.switch,
            )
        threads.start_for_child(process.wait)  # leaves no zombie
        _wait(lambda: process.returncode is not None or self._ready(), _START_SECONDS)
        return None if self._ready() else self.log.read_text(errors="replace")

    def _pid_file(self) -> list[str]:
        with suppress(OSError):
            return (self.data / "postmaster.pid").read_text(errors="replace").split("\n")
        return []

    def _ready(self) -> bool:
        return "ready" in (line.strip() for line in self._pid_file()[-2:]) and bool(self.pid())

    def pid(self, noted: object = None) -> int | None:
        """The server's process. A pid alone proves nothing: after a reboot it is someone else's."""
        for candidate in (*self._pid_file()[:1], str(noted)):
            if candidate.isdigit() and os.fsencode(self.data) in _command_line(int(candidate)):
                return int(candidate)
        return None

    def port(self) -> int | None:
        """Where the server listens, once it has finished starting or stopping."""
        _wait(lambda: self._ready() or not self.pid(), _START_SECONDS)
        lines = self._pid_file()
        return int(lines[-6]) if len(lines) > 8 and self._ready() else None

    def stop(self, gently: bool, noted: object = None) -> bool:
        pid = self.pid(noted)
        if pid:
            steps = [(signal.SIGINT, 30), (signal.SIGQUIT, 10), (signal.SIGKILL, 5)]
            for number, patience in steps if gently else steps[1:]:
                with suppress(ProcessLookupError):
                    os.kill(pid, number)
                if _wait(lambda: not self.pid(pid), patience):
                    break
        self._clear_remains()
        return bool(pid)

    def _clear_remains(self) -> None:
        """End the children of a killed server, which keep a new one from starting."""
        if self.pid() or not self._pid_file():
            return
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                child = _command_line(int(process.name)).startswith(b"postgres: ")
                if child and (process / "cwd").readlink() == self.data:
                    os.kill(int(process.name), signal.SIGQUIT)
        (self.data / "postmaster.pid").unlink(missing_ok=True)

    def remove(self) -> None:
        for path in self._records:  # first, so that a half-removed cluster counts as none
            with suppress(OSError):
                path.unlink()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _failure(self, summary: str, output: str) -> ServerError:
        if "No space left" in output:
            advice = f'Free some room in {self.folder.parent}, or set storage = "disk".'
        else:
            advice = "Check the `postgres` settings. `testdb down --force` discards the cluster."
        return ServerError(summary, *output.strip().splitlines()[-8:], advice)


def _escape(value: str) -> str:
    return value.replace("\\", "\\\\").replace("'", "''").replace("\n", "\\n")


def _environment(programs: Path) -> dict[str, str]:
    """None of the user's PG* or locale variables, and none of their secrets."""
    kept = {k: os.environ[k] for k in ("LD_LIBRARY_PATH", "LOCALE_ARCHIVE") if k in os.environ}
    if (icu := programs.parent / "share" / "icu").is_dir():
        kept["ICU_DATA"] = str(icu)
    return {"PATH": os.defpath, "LC_ALL": "C", **kept}


def _command_line(pid: int) -> bytes:
    """Empty for a process that is gone or a zombie."""
    if os.path.exists("/proc/self/cmdline"):
        with suppress(OSError):
            return Path(f"/proc/{pid}/cmdline").read_bytes()
        return b""
    return subprocess.run(["ps", "-ww", "-o", "args=", "-p", str(pid)], capture_output=True).stdout


def _free_port(wanted: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, wanted))
        except OSError:
            probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


def _wait(condition: Callable[[], object], seconds: float) -> bool:
    return any(condition() for _ in clock.attempts(seconds, 0.005))
