"""The smallest config that a project needs."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import tomlkit

from testdb import files, progress
from testdb.errors import ServerError, SettingsError, TestdbError
from testdb.onboarding import proposals
from testdb.onboarding.search import Search
from testdb.onboarding.trial import Config, Trial, merged
from testdb.workspace import Workspace


@dataclass(frozen=True)
class Proposal:
    path: Path
    text: str
    exists: bool  # the project has a config already
    failure: TestdbError | None  # why it was not seen to work
    command: str  # one that it names, and that has not been run

    def write(self) -> None:
        """Appends, in the file's own encoding and line endings, so the rest stays byte for byte."""
        if not self.path.exists():
            files.write(self.path, self.text.encode(), 0o666)
            return
        files.read_toml(self.path)  # refuse a file that is already broken
        old = self.path.read_bytes()
        encoding = files.encoding_of(old)[1]
        newline = "\r\n" if "\r\n" in old.decode(encoding) else "\n"
        gap = "\n" if old.decode(encoding).endswith("\n") else "\n\n"
        added = (gap + self.text).replace("\n", newline).encode(encoding)
        files.write(self.path.resolve(), old + added, self.path.stat().st_mode & 0o777)


def propose(workspace: Workspace) -> Proposal:
    with _leaving_no_server(workspace):
        return _following_advice(workspace, {})


def _following_advice(workspace: Workspace, given: Config) -> Proposal:
    """Where an error offers lines, the one that works. If several do, the choice is the user's."""
    try:
        return _propose(workspace, given)
    except SettingsError as error:
        working = []
        for remedy in (each for each in error.remedies if not each.keys() & given.keys()):
            with suppress(SettingsError):
                working.append(_following_advice(workspace, given | remedy))
        working = [proposal for proposal in working if not proposal.failure]
        if len(working) != 1:
            raise
        return working[0]


def _propose(workspace: Workspace, given: Config) -> Proposal:
    project, settings = workspace.project, workspace.settings.overlaid(given)
    root = project.root
    config, survey = proposals.propose(root, settings)
    config = given if "command" in given else config | given  # a command replaces the source
    extras = survey.env_table(root)
    failure = None
    # A program in another language is not guarded, so only its user may decide to run it.
    if "command" not in config and not settings.command:
        trial = Trial(workspace, [files.relative(path, root) for path in survey.connecting()])
        with progress.step("trying the build", "tried the build"):
            config, failure = _try(Search(trial, proposals.models(survey)), config, extras)
    path = project.config_home
    text = tomlkit.dumps({"tool": {"testdb": config}} if path.name == "pyproject.toml" else config)
    text = text or "# This project needs no settings. The file turns on testdb's pytest plugin.\n"
    exists = project.config_file is not None
    return Proposal(path, text, exists, failure, config.get("command", ""))


def _try(
    search: Search, config: Config, extras: dict[str, str]
) -> tuple[Config, TestdbError | None]:
    """A config that built. Failing that, the best guess and what stopped it."""

    def with_extras(found: Config) -> Config:
        # A build has no use for the address that only tests connect to.
        settled = {name for name in search.irrelevant if "TEST" not in name}
        settled.update(found.get("env", {}))
        return merged(found, {"env": {k: v for k, v in extras.items() if k not in settled}})

    try:
        found = search.run(config)
    except ServerError as error:
        return with_extras(config), error
    if found is None:
        assert search.furthest
        return with_extras(search.furthest[0]), search.furthest[1]
    if found.get("source") == "metadata" and search.furthest:
        progress.log.warning(
            "the migrations do not run on an empty database (%s), so tests get the models' schema",
            search.furthest[1].summary,
        )
    fuller = with_extras(found)
    return fuller if fuller == found or not search.trial.build(fuller) else found, None


@contextmanager
def _leaving_no_server(workspace: Workspace) -> Iterator[None]:
    """One that was started before there was a config may not be the one that it asks for."""
    chooser = workspace.server.chooser
    was_there = bool(workspace.checkout.read().get("chosen"))
    was_there |= any(server.has_data() for server in chooser.used())
    try:
        yield
    finally:
        if not was_there and workspace.checkout.read().get("chosen") in ("local", "docker"):
            workspace.server.close()
            workspace.down(force=True)
