"""The program that installs PostgreSQL: `download.py SHELF CACHE CHANNEL VERSION PACKAGE...`.

It is a process of its own, so that py-rattler's threads and event loop stay out of pytest. Each
line that it prints is a JSON list: `progress` or `failed`, and a text, or `installed` and a folder.
"""

import asyncio
import json
import os
import shutil
import sys
from pathlib import Path
from typing import Any

import rattler
from rattler.install import InstallerReporter


def _say(kind: str, text: object) -> None:
    try:
        os.write(1, json.dumps([kind, str(text)]).encode() + b"\n")
    except OSError:  # testdb is gone
        os._exit(1)


class _Progress(InstallerReporter):
    def __init__(self, size: int) -> None:
        self._size, self._said = size >> 20, -1
        self._fetched: list[int] = []

    def on_download_start(self, cache_entry: int) -> int:
        self._fetched.append(0)
        return len(self._fetched) - 1

    def on_download_progress(self, download_idx: int, progress: int, total: int | None) -> None:
        self._fetched[download_idx] = progress
        if (done := sum(self._fetched) >> 20) != self._said:
            self._said = done
            _say("progress", f"{done} of {self._size} MB")


async def _resolve(cache: Path, channel: str, specs: list[str], client: Any) -> list[Any]:
    async def solve(action: Any) -> list[Any]:
        config = rattler.SourceConfig(cache_action=action)
        gateway = rattler.Gateway(cache / "index", default_config=config, client=client)
        machine = rattler.VirtualPackage.detect()
        return await rattler.solve([channel], specs, gateway=gateway, virtual_packages=machine)

    try:
        return await solve("cache-or-fetch")
    except Exception as error:
        try:  # offline, what was downloaded before can still be installed
            return await solve("force-cache-only")
        except Exception:
            raise error from None


async def _install(shelf: Path, cache: Path, channel: str, version: str, more: list[str]) -> Path:
    _say("progress", "reading the list of packages")
    client = rattler.Client.default_client()
    records = await _resolve(cache, channel, [f"postgresql {version}", *more], client)
    if unchecked := [record.file_name for record in records if not record.sha256]:
        raise ValueError(f"The channel gives no SHA-256 for {unchecked[0]}.")
    server = next(record for record in records if record.name.normalized == "postgresql")
    target, partial = shelf / "+".join([str(server.version), *more]), shelf / "partial"
    shutil.rmtree(partial, ignore_errors=True)  # a killed install's
    size = sum(record.size or 0 for record in records)
    await rattler.install(
        records,
        partial,
        cache_dir=cache / "packages",
        execute_link_scripts=False,
        client=client,
        reporter=_Progress(size),  # type: ignore[abstract]  # the other methods are optional
        alternative_target_prefix=target,
    )
    shutil.rmtree(target, ignore_errors=True)  # it was damaged, or it would have been used
    return partial.rename(target)


def main(shelf: Path, cache: Path, channel: str, version: str, more: list[str]) -> None:
    os.umask(0o022)  # under root, another account runs the server
    try:
        _say("installed", asyncio.run(_install(shelf, cache, channel, version, more)))
    except Exception as error:
        _say("failed", error)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3], sys.argv[4], sys.argv[5:])
    os._exit(0)  # py-rattler's threads can crash an interpreter that is shutting down
