"""What `testdb install` does."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from testdb.errors import ServerError, SettingsError, TestdbError
from testdb.progress import log
from testdb.servers import supply
from testdb.servers.binaries import OLDEST
from testdb.servers.conda import installing, packages
from testdb.servers.conda.shelf import Installation
from testdb.servers.local import LocalServer
from testdb.servers.supply import Needs
from testdb.settings import Settings
from testdb.state import Checkout
from testdb.workspace.verbs import Workspace

_OTHER_NAMES = {"pgvector": "vector", "uuid_ossp": "uuid-ossp"}


def asked_for(version: str | None, extensions: Sequence[str]) -> Needs:
    if version is not None and not (version.isdecimal() and OLDEST <= int(version) < 100):
        raise SettingsError(
            f'"{version}" is not a version that testdb can install',
            f"Name a major version from {OLDEST} on, such as 17.",
        )
    names = (name.strip().lower() for each in extensions for name in each.split(","))
    return Needs(int(version) if version else None, ()).also(
        *(_OTHER_NAMES.get(name, name) for name in names if name)
    )


def install(workspace: Workspace, asked: Needs) -> Installation:
    """With nothing asked for, what the project needs."""
    chooser, before = workspace.server.chooser, installing.matching(None, [])
    needs = replace(asked, version=asked.version or chooser.needs.version)
    if asked == Needs(None, ()):
        needs = chooser.needs
        with suppress(TestdbError):  # there may be no project here
            needs = needs.also(*workspace.created_extensions())
    found = supply.install(needs)
    if found in before:
        log.info("%s is installed already", found)
    first = chooser.supply.if_at_hand(chooser.needs)
    if asked.version and first and first.major != found.major:
        log.info("to use it in this project, set version = %d", found.major)
    return found


def listed(asked: Needs) -> list[dict[str, str]]:
    return [
        {"version": each.version, "with": ", ".join(each.packages), "programs": str(each.programs)}
        for each in _matching(asked)
    ]


def remove(asked: Needs) -> None:
    if not asked.version:
        raise SettingsError("--remove needs a version", "`testdb install --list` shows them.")
    chosen = _matching(asked)
    for checkout in Checkout.known():
        running = LocalServer(Settings(), checkout).find()
        if running and running.tools in [each.programs.resolve() for each in chosen]:
            raise ServerError(
                f"the server of {checkout.root} is running from that installation",
                "Run `testdb down` there first.",
            )
    if not chosen:
        log.info("%s is not installed", asked)
        return
    installing.remove(chosen)
    for each in chosen:
        log.info("removed %s", each)


def _matching(asked: Needs) -> list[Installation]:
    if packages.lacking(asked.extensions):
        return []
    return installing.matching(asked.version, asked.extensions)
