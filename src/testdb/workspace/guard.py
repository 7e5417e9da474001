"""The guard as tests meet it: what it redirects, what it cannot, and what else they reached."""

import os
import shutil
from contextlib import AbstractContextManager, suppress

from testdb import exports
from testdb.builder import development
from testdb.builder.guard_folder import GuardFolder
from testdb.builder.plan import Plan
from testdb.builder.variable_names import placeholder_for
from testdb.databases.handles import Database
from testdb.databases.templates import Template
from testdb.errors import ServerError
from testdb.guard import install, places, policy, programs, shims
from testdb.guard.places import Place
from testdb.guard.policy import OFF, REFUSE, Policy
from testdb.runner.context import BOOT
from testdb.urls import Address
from testdb.workspace.connected import ConnectedServer

_MAINTENANCE = ("postgres", "template1")


class DevelopmentDatabases:
    """Those that the template remembers, and those that the settings name now."""

    def __init__(self, plan: Plan, template: Template | None) -> None:
        self._plan, self._manifest = plan, template.manifest if template else {}
        remembered = template.development_databases if template else {}
        listed = [development.of_url(url, plan.root) for url in plan.settings.redirect]
        chosen = {str(place): True for each in listed for place in each}
        self._found = development.merged(plan, remembered, development.named(plan), chosen)
        self.urls = list(self._found)

    def describe(self, only_known: bool = False) -> str:
        found = development.portable(self._plan, self._found)
        return ", ".join(url for url, leads in found.items() if leads or not only_known)

    def advice(self) -> str:
        """The lines that make the project's settings lead to the test database."""
        plan = self._plan
        read = [key.partition(":")[2] for key in self._manifest if key.startswith("variable:")]
        names = [name for name in read if name.isupper()]
        names += [name for held, _ in development.in_dotenvs(plan) for name in held]
        lines = [
            f'{name} = "{placeholder_for(name) or "{url}"}"'
            for name in dict.fromkeys(names)
            if (placeholder_for(name) or name not in read)
            and not development.is_set_by_testdb(plan, name)
        ]
        if lines:
            return f"Add to the `env` table: {', '.join(lines)}"
        return (
            'Have the code read DATABASE_URL, or name its variable in `env`: NAME = "{url}". '
            "`testdb init --dry-run` looks for it"
        )

    def warning(self, unguarded: str) -> str:
        """What to say where some programs are not guarded. Nothing if none would go astray."""
        if not (known := self.describe(only_known=True)):
            return ""
        if self._plan.settings.guard == OFF:
            unguarded = "the guard is off"
        return f"the project's own settings lead to {known}, and {unguarded}. {self.advice()}"

    def warning_for_pytest(self) -> str:
        if self._plan.settings.guard != OFF and self._plan.interpreter.has("testdb-cli"):
            return ""
        return self.warning("only Python programs under `testdb run` are kept away from there")

    def warning_for_shell(self) -> str:
        guarded = "pytest and " if self._plan.interpreter.has("testdb-cli") else ""
        return self.warning(
            f"only {guarded}Python programs under `testdb run` are kept away from there"
        )

    def warning_for_command(self, command: list[str]) -> str:
        is_guarded = shims.is_python(shutil.which(command[0]) or command[0])
        if is_guarded and not shims.isolating_flag(command) and self._plan.settings.guard != OFF:
            return ""
        return self.warning("only Python programs without -I, -E or -S are kept away from there")


class Guard:
    """Guards one test run, whose connections to the development databases go to `target`."""

    def __init__(
        self,
        plan: Plan,
        server: ConnectedServer,
        databases: DevelopmentDatabases,
        target: Address,
        shell: bool,
    ) -> None:
        """With `shell`, the run begins with a command that may be a script."""
        self._plan, self._server, self._databases = plan, server, databases
        urls = [] if plan.settings.guard == OFF else databases.urls
        self._folder = GuardFolder(plan)
        if urls:
            python = shims.python_programs(str(plan.interpreter.program)) if shell else []
            self._folder.shims = shims.lasting(plan.checkout.folder, BOOT, python)
        advice = databases.advice() if urls else ""
        self.policy = self._folder.policy(plan.settings.guard, target, urls, advice)

    def join(self, parent: Policy) -> None:
        """Be one worker of the parent's run: report to it, and keep out of its database."""
        spared = [*self.policy.development, str(parent.target)]
        self.policy = self.policy._replace(trace=parent.trace, development=spared)

    def variables(self) -> dict[str, str]:
        """What puts a Python subprocess under the guard."""
        inherited = {name: text for name, text in os.environ.items() if name != policy.VARIABLE}
        return programs.carrying(self.policy, inherited)

    def describe(self) -> str:
        if not self._databases.urls or self.policy.mode == OFF:
            return ""
        if self.policy.mode == REFUSE:
            return f"refusing connections to {self._databases.describe()}"
        return f"redirecting {self._databases.describe()} to the test database"

    def report(self) -> list[str]:
        """Each database outside testdb's care that the tests connected to, and what to do."""
        named: list[Place] = []
        for place in map(places.parse, self._folder.noted("connected")):
            if not any(map(place.is_same, named)) and not self._is_accounted_for(place):
                named.append(place)
        return [
            f"the tests connected to {place}, which is not testdb's. "
            f"To redirect it, add to {self._line_for(place)}"
            for place in named
        ]

    def _is_accounted_for(self, place: Place) -> bool:
        if self.policy.mode == OFF or self.policy.leaves_alone([place]):
            return True
        if not place.is_same_server(self.policy.target):
            return False
        if place.database in _MAINTENANCE or self._server.names.looks_generated(place.database):
            return True
        with suppress(ServerError):
            found = self._server.databases.named(place.database)
            return bool(found and found.mark)
        return False

    def _line_for(self, place: Place) -> str:
        for names, held in development.in_variables(self._plan, os.environ, any_name=True):
            is_free = not development.is_set_by_testdb(self._plan, names[0])
            if held.is_same(place) and len(names) == 1 and is_free:
                return f'the `env` table: {names[0]} = "{placeholder_for(names[0]) or "{url}"}"'
        return f'the settings: redirect = ["{place}"]'

    def close(self) -> None:
        self._folder.close()


def pointing_at(
    database: Database, guard: Guard | None, until_exit: bool = False
) -> AbstractContextManager[None]:
    """Point this very process at a database: by its variables, and by the guard."""
    removed = [name for name in os.environ if exports.MISLEADING.fullmatch(name)]
    changes: dict[str, str | None] = dict.fromkeys([*removed, policy.VARIABLE])
    changes.update(exports.native(database.env))
    changes.update(guard.variables() if guard else {})
    return install.guarding(guard.policy if guard else None, changes, until_exit)
