"""The guard of one test run: what it redirects, and what else the tests reached."""

import os
import re
from contextlib import AbstractContextManager, suppress

from testdb import exports
from testdb.builder import development
from testdb.builder.guard_folder import GuardFolder
from testdb.builder.variable_names import placeholder_for
from testdb.databases.handles import Database
from testdb.errors import ServerError
from testdb.guard import install, places, policy, programs, shims
from testdb.guard.places import Place
from testdb.guard.policy import OFF, REFUSE, Further, Policy
from testdb.guard.protected import OnGivenServer
from testdb.guard.recreating import MAINTENANCE
from testdb.runner.context import BOOT
from testdb.servers.connecting import connect_for_maintenance
from testdb.workspace.connected import ConnectedServer
from testdb.workspace.development import DevelopmentDatabases
from testdb.workspace.given_server import Census

_UNMARKED = """
    SELECT true FROM pg_database
    WHERE datname = %s AND shobj_description(oid, 'pg_database') IS NULL
"""
_MERGES = (
    "that line makes it one with the main test database. If it has a schema of its own, put the "
    "line in a [databases.NAME] table with its source instead"
)


class Guard:
    """Guards one test run, whose connections to the development databases go to `target`."""

    def __init__(
        self,
        server: ConnectedServer,
        databases: DevelopmentDatabases,
        target: Database,
        shell: bool,
    ) -> None:
        """With `shell`, the run begins with a command that may be a script."""
        plan = databases.plan
        self._plan, self._server, self._databases = plan, server, databases
        further = routes(databases, target)
        derived = [url for each in further for url in each.development if _is_derived(url, target)]
        urls = [] if plan.settings.guard == OFF else list(dict.fromkeys(databases.urls + derived))
        self._folder = GuardFolder(plan)
        if urls:
            python = shims.python_programs(str(plan.interpreter.program)) if shell else []
            self._folder.shims = shims.lasting(plan.checkout.folder, BOOT, python)
        advice = databases.advice() if urls else ""
        rules = self._folder.policy(plan.settings.guard, target.address, urls, advice)
        self.policy = rules._replace(
            further=further, protected_roles=None if server.private else []
        )
        policy.has_unmarked = self._has_unmarked if server.private else None
        self._census = Census(server.databases) if self._is_on_anothers_server() else None
        if self._census:
            home, census = self.policy.target, self._census
            theirs = [
                name
                for name in census.of_others
                if not self.policy.leaves_alone([home._replace(database=name)])
            ]
            OnGivenServer(str(home), theirs, census.mark).save(self.policy.trace)

    def _is_on_anothers_server(self) -> bool:
        """As opposed to testdb's own, or the one where the tests would act without testdb too."""
        if self._server.private or self.policy.mode == OFF:
            return False
        known = map(places.parse, self._databases.urls)
        return not any(map(self.policy.target.is_same_server, known))

    def _has_unmarked(self, name: str) -> bool:
        """On a connection of its own, since any thread of the tests may ask."""
        if name in MAINTENANCE:
            return False
        with connect_for_maintenance(self._server.admin.endpoint, wait=0) as connection:
            return bool(connection.execute(_UNMARKED, [name]).fetchone())

    def join(self, parent: Policy) -> None:
        """Be one worker of the parent's run: report to it, and keep out of its database."""
        theirs = {
            each.name: [str(parent.target._replace(database=each.database))]
            for each in parent.further
        }
        spared = [
            *self.policy.development,
            str(parent.target),
            *(url for urls in theirs.values() for url in urls),
        ]
        further = [
            each._replace(development=each.development + theirs.get(each.name, []))
            for each in self.policy.further
        ]
        self.policy = self.policy._replace(trace=parent.trace, development=spared, further=further)

    def variables(self) -> dict[str, str]:
        """What puts a Python subprocess under the guard."""
        inherited = {name: text for name, text in os.environ.items() if name != policy.VARIABLE}
        return programs.carrying(self.policy, inherited)

    def describe(self) -> str:
        if not self._databases.urls or self.policy.mode == OFF:
            return ""
        if self.policy.mode == REFUSE:
            return f"refusing connections to {self._databases.describe()}"
        return f"redirecting {self._databases.describe_routes()}"

    def report(self) -> list[str]:
        """Each database outside testdb's care that the tests connected to, and what to do."""
        named: list[Place] = []
        for place in map(places.parse, self._folder.noted("connected")):
            if not any(map(place.is_same, named)) and not self._is_accounted_for(place):
                named.append(place)
        lines = [
            f"the tests connected to {place}, which is not testdb's. "
            f"To redirect it, add to {self._line_for(place)}"
            for place in named
        ]
        return [*lines, _MERGES] if lines else []

    def _is_accounted_for(self, place: Place) -> bool:
        if self.policy.mode == OFF or self.policy.leaves_alone([place]):
            return True
        if place.database in MAINTENANCE or self._is_a_frameworks(place):
            return True
        if str(place) in self._folder.noted("followed"):
            return True
        if not place.is_same_server(self.policy.target):
            return False
        if self._server.private or self._server.names.looks_generated(place.database):
            return True
        with suppress(ServerError):
            found = self._server.databases.named(place.database)
            return bool(found and (found.mark or found.foreign))
        return False

    def _is_a_frameworks(self, place: Place) -> bool:
        """Django makes and destroys test_NAME, or what TEST names, and clones of it for workers."""
        own = [
            place._replace(database=f"test_{other.database}")
            for other in map(places.parse, self.policy.leave_alone + self.policy.development)
        ]
        own += map(places.parse, self._folder.noted("framework's"))
        return any(
            re.fullmatch(rf"{re.escape(each.database)}(_\w+)?", place.database)
            and each.is_same_server(place)
            for each in own
        )

    def _line_for(self, place: Place) -> str:
        for names, held in development.in_variables(self._plan, os.environ, any_name=True):
            is_free = not development.is_set_by_testdb(self._plan, names[0])
            if held.is_same(place) and len(names) == 1 and is_free:
                return f'the `env` table: {names[0]} = "{placeholder_for(names[0]) or "{url}"}"'
        return f'the settings: redirect = ["{place}"]'

    def close(self) -> None:
        policy.has_unmarked = None
        if self._census and (created := self._folder.noted("created")):
            with suppress(ServerError):
                self._census.mark_new(created)
        self._folder.close()


def routes(databases: DevelopmentDatabases, target: Database) -> list[Further]:
    return [
        Further(
            name,
            each.name,
            development.beside(target.address, databases.by_further[name]),
            shares_source=name in databases.layout.shared,
        )
        for name, each in target.further.items()
    ]


def _is_derived(url: str, target: Database) -> bool:
    """Whether the project may have made it from the test database's address."""
    place = places.parse(url)
    return (place.host, place.port) == (target.address.host, str(target.address.port))


def pointing_at(
    database: Database, guard: Guard | None, until_exit: bool = False
) -> AbstractContextManager[None]:
    """Point this very process at a database: by its variables, and by the guard."""
    removed = [name for name in os.environ if exports.MISLEADING.fullmatch(name)]
    changes: dict[str, str | None] = dict.fromkeys([*removed, policy.VARIABLE])
    changes.update(exports.native(database.env))
    changes.update(guard.variables() if guard else {})
    return install.guarding(guard.policy if guard else None, changes, until_exit)
