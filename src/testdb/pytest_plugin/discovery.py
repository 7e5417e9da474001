"""Listing tests, as editors do on each save. No server starts unless something really connects.

Until then the variables hold a stand-in address, which the guard redirects like a development one.
"""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress

import pytest

from testdb import exports, settings
from testdb.collection_cache import CollectionFacts
from testdb.errors import TestdbError
from testdb.guard import install, policy, programs, shims
from testdb.guard.policy import OFF, Further, Policy
from testdb.project import Project
from testdb.pytest_plugin import fixtures
from testdb.runner.context import BOOT
from testdb.state import Checkout
from testdb.urls import Address

_STAND_IN = Address("127.0.0.1", 1, "testdb", "not-started", policy.NOT_STARTED)


def activate_on_demand(
    config: pytest.Config,
    project: Project,
    activate: Callable[[], Callable[[], None]],
    until_exit: bool,
) -> Callable[[], None]:
    """Returns the function that sets the variables, as `activate` does."""
    try:
        chosen = settings.load(project)
    except TestdbError as error:
        raise pytest.UsageError(f"testdb: {error}\n  --no-testdb runs pytest without it.") from None
    facts = CollectionFacts.recall(project.root) or _work_out(project, chosen)
    rules = _policy(project, chosen, facts)
    values, table = dict[str, str](), dict(chosen.env)
    for each in rules.further:
        own, driver = (
            chosen.databases.get(each.name, {}).get("env", {}),
            facts.further[each.name][0],
        )
        address = _STAND_IN.at(each.database)
        values |= exports.of_further(each.name, address, driver, own, os.environ)
        table |= own
    values |= exports.variables(_STAND_IN, facts.driver, chosen.env, os.environ)
    values = exports.native(values)
    setters = [lambda: os.environ.update({n: values[n] for n in exports.address_variables(table)})]

    undo = ExitStack()
    config.add_cleanup(undo.close)
    shell = {name: os.environ.get(name) for name in (*values, policy.VARIABLE)}

    def start() -> None:
        install.set_variables(shell)  # a build needs them, and so does the guard
        setters.append(activate())

    variables = values | programs.carrying(rules, os.environ)
    undo.enter_context(install.guarding(rules, variables, until_exit))
    policy.on_demand = start
    undo.callback(setattr, policy, "on_demand", None)
    config.pluginmanager.register(fixtures, "testdb-fixtures")
    return lambda: setters[-1]()


def _work_out(project: Project, chosen: settings.Settings) -> CollectionFacts:
    from testdb.workspace import Workspace

    with suppress(TestdbError), Workspace(project, chosen) as workspace:
        facts = workspace.collection_facts(workspace.development_databases(None))
        facts.remember(project.root)
        return facts
    return CollectionFacts(chosen.driver or "plain")


def _policy(project: Project, chosen: settings.Settings, facts: CollectionFacts) -> Policy:
    return Policy(
        mode=chosen.guard,
        **_STAND_IN.parts(),
        development=[] if chosen.guard == OFF else facts.development,
        leave_alone=facts.left_alone,
        shell={},
        root=str(project.root),
        folder=facts.folder or str(project.root),
        trace=os.devnull,
        shims="" if chosen.guard == OFF else shims.lasting(Checkout(project.root).folder, BOOT, []),
        boot=BOOT,
        django=facts.django,
        further=[
            Further(name, f"{policy.NOT_STARTED}_{name}", urls)
            for name, (_, *urls) in facts.further.items()
        ],
    )
