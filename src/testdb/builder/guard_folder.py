"""Sets the guard up for other processes, builds and tests alike, and reads what they report."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from testdb.builder import development
from testdb.builder.plan import Plan
from testdb.guard import shims
from testdb.guard.policy import Policy
from testdb.runner import context
from testdb.urls import Address


class GuardFolder:
    """A private folder with the shims and the trace."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.path = Path(tempfile.mkdtemp(prefix="testdb-"))
        self.shims = ""
        self._read_up_to = 0
        self._entries: list[list[Any]] = []

    def add_shims(self, path: str, python_programs: Iterable[str]) -> None:
        self.shims = str(self.path / "bin")
        shims.write(self.shims, context.BOOT, path, python_programs)

    def policy(self, mode: str, target: Address, databases: Iterable[str], advice: str) -> Policy:
        plan, rewrites_settings = self._plan, self._plan.source.about.rewrites_settings
        listed = plan.layout.settings.redirect if rewrites_settings else ()
        return Policy(
            mode=mode,
            **target.parts(),
            development=list(databases),
            leave_alone=list(map(str, development.left_alone(self._plan))),
            shell=development.shell_defaults(),
            root=str(self._plan.root),
            folder=os.path.realpath(self._plan.folder),
            trace=str(self.path / "trace"),
            shims=self.shims,
            boot=context.BOOT,
            django=rewrites_settings,
            advice=advice,
            name=plan.name if plan.layout.found and plan.has_main_source else "",
            merged=[str(place) for url in listed for place in development.of_url(url, plan.root)],
        )

    def trace(self) -> list[list[Any]]:
        """All that the guarded processes have noted so far."""
        with suppress(FileNotFoundError), (self.path / "trace").open("rb") as trace:
            trace.seek(self._read_up_to)
            whole = trace.read().rpartition(b"\n")[0]
            if whole:
                self._read_up_to += len(whole) + 1
                self._entries += map(json.loads, whole.splitlines())
        return self._entries

    def noted(self, kind: str) -> list[str]:
        return list(dict.fromkeys(entry[1] for entry in self.trace() if entry[0] == kind))

    def close(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
