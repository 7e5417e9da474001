"""Gives Django's tests the template that they ask for, at the moment when they need it."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

from testdb import threads
from testdb.databases import cleanup
from testdb.databases.set_templates import TemplateSet, TemplateSets
from testdb.guard import install
from testdb.isolation import Clones
from testdb.progress import log
from testdb.runner.django import shape
from testdb.runner.django.shape import Wanted
from testdb.sources.base import Variants
from testdb.sources.failures import BuildError
from testdb.workspace.development import DevelopmentDatabases
from testdb.workspace.verbs import Workspace

_NOTE = f"note:{shape.NOTE}"
_STARTING_VARIABLES = "_TESTDB_STARTING_VARIABLES"


class DjangoTemplates:
    """For one run. It begins on the template that its tests are expected to want."""

    def __init__(self, workspace: Workspace, variants: Variants) -> None:
        self._workspace, self._variants, self._expected = workspace, variants, variants.expected
        self.runs_tests = variants.runs_tests
        self._environment = _starting_environment()
        self._built: dict[tuple[object, ...], TemplateSet | BuildError] = {}
        self._clones: dict[int, Clones] = {}
        self._turn = threads.Lock()
        self.failure: BuildError | None = None  # of that template, until the tests have asked

    @classmethod
    def of(cls, workspace: Workspace) -> "DjangoTemplates | None":
        variants = workspace.builds.plan().source.variants
        return cls(workspace, variants) if variants else None

    def first(self, may_be_empty: bool) -> Clones:
        """With `may_be_empty`, Django is about to ask, perhaps for something that does build."""
        try:
            with _environment(self._environment):
                found = self._built[_key(self._expected)] = self._workspace.template()
        except BuildError as error:
            if not may_be_empty or not _is_projects_fault(error):
                raise
            log.warning("%s. Trying again once the tests have their settings", error.summary)
            self.failure = self._built[_key(self._expected)] = error
            found = self._template(Wanted(self._expected.module, is_empty=True))
        return self._clones_of(found)

    def answer(self, question: Mapping[str, Any]) -> tuple[dict[str, Any], Clones | None]:
        """Describe the template for a request, or with `accept`, hand out its copies."""
        wanted = Wanted(**question["wanted"]) if question.get("wanted") else self._expected
        with self._turn, _environment(self._environment):
            if question.get("accept"):
                return self._accept(wanted, question["reason"], question["file"])
            if question.get("reason") and _key(wanted) not in self._built:
                log.info("%s", question["reason"])
            try:
                built = json.loads(self._template(wanted).manifest[_NOTE])
            except BuildError as error:
                if not _is_projects_fault(error):
                    raise
                return {"wanted": asdict(wanted), "shape": None, "failure": str(error)}, None
            return {"wanted": asdict(wanted), "shape": built}, None

    def _accept(self, wanted: Wanted, reason: str, file: str) -> tuple[dict[str, Any], Clones]:
        workspace = self._workspace
        if not wanted.is_empty:
            self._variants.remember(wanted, file)
        elif workspace.settings.after:
            raise BuildError(
                "cannot build a template for these tests, so `after` cannot run",
                *reason.splitlines(),
                "Correct that, or load the data in the tests and remove `after`.",
            )
        else:
            log.warning("Django runs the migrations itself, which is slower, since %s", reason)
        template, self.failure = self._template(wanted), None
        development = DevelopmentDatabases(workspace.builds.plan(), template)
        layout, further = development.layout, development.by_further
        routes = {name: [urls, name in layout.shared] for name, urls in further.items()}
        return {"development": development.urls, "routes": routes}, self._clones_of(template)

    def _template(self, wanted: Wanted) -> TemplateSet:
        if _key(wanted) not in self._built:
            try:
                self._built[_key(wanted)] = self._ensure(wanted)
            except BuildError as error:
                self._built[_key(wanted)] = error
        found = self._built[_key(wanted)]
        if isinstance(found, BuildError):
            raise found
        if _NOTE not in found.manifest and not wanted.is_empty:
            found = self._built[_key(wanted)] = self._ensure(wanted, "an earlier testdb built it")
        return found

    def _ensure(self, wanted: Wanted, force: str = "") -> TemplateSet:
        builds, server = self._workspace.builds, self._workspace.server.start()
        plan = replace(builds.plan(), source=self._variants.source_for(wanted))
        if wanted.is_empty:
            plan = replace(plan, settings=replace(plan.settings, after=()))
        title = "an empty database" if wanted.is_empty else ""
        template = TemplateSets(server.builder, plan, builds.new, title).ensure(force)
        if template.built:
            server.sweep(cleanup.old_templates)
        return template

    def _clones_of(self, template: TemplateSet) -> Clones:
        if template.entry.oid not in self._clones:
            self._clones[template.entry.oid] = self._workspace.clones(of=template)
        return self._clones[template.entry.oid]


def _key(wanted: Wanted) -> tuple[object, ...]:
    return ("empty",) if wanted.is_empty else (wanted.module, wanted.runner, wanted.digest)


def _is_projects_fault(error: BuildError) -> bool:
    """An exception in its code, as opposed to something that testdb refused or gave up on."""
    return bool(error.failure.kind)


@contextmanager
def noting_variables() -> Iterator[None]:
    """For xdist's workers, which also inherit those that the project's settings go on to set."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        os.environ[_STARTING_VARIABLES] = json.dumps(sorted(os.environ))
    try:
        yield
    finally:
        os.environ.pop(_STARTING_VARIABLES, None)


def _starting_environment() -> dict[str, str]:
    """As it was before the project added to it."""
    if "PYTEST_XDIST_WORKER" not in os.environ or _STARTING_VARIABLES not in os.environ:
        return dict(os.environ)
    names = set(json.loads(os.environ.pop(_STARTING_VARIABLES)))
    return {name: value for name, value in os.environ.items() if name in names}


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    """A build must see what `testdb up` would, or each would find the other's template stale."""
    now = dict(os.environ)
    if now == variables:
        yield
        return
    install.set_variables({**dict.fromkeys(now), **variables})
    try:
        yield
    finally:
        install.set_variables({**dict.fromkeys(variables), **now})
