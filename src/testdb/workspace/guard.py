"""The guard as tests meet it: what it redirects, what it cannot, and what else they reached."""

import json
import os
import re
import shutil
from contextlib import AbstractContextManager, suppress

from testdb import exports
from testdb.builder import development
from testdb.builder.guard_folder import GuardFolder
from testdb.builder.plan import Plan
from testdb.builder.variable_names import placeholder_for
from testdb.databases.handles import Database
from testdb.databases.set_builds import MIGRATED
from testdb.databases.set_templates import TemplateSet
from testdb.databases.templates import Template
from testdb.errors import ServerError
from testdb.guard import install, places, policy, programs, shims
from testdb.guard.places import Place
from testdb.guard.policy import OFF, REFUSE, Further, Policy
from testdb.guard.protected import OnGivenServer
from testdb.guard.recreating import MAINTENANCE
from testdb.runner.context import BOOT
from testdb.servers.connecting import connect_for_maintenance
from testdb.workspace.connected import ConnectedServer
from testdb.workspace.given_server import Census

_UNMARKED = """
    SELECT true FROM pg_database
    WHERE datname = %s AND shobj_description(oid, 'pg_database') IS NULL
"""
_MERGES = (
    "that line makes it one with the main test database. If it has a schema of its own, put the "
    "line in a [databases.NAME] table with its source instead"
)


class DevelopmentDatabases:
    """Those that the template remembers, and those that the settings name now."""

    def __init__(self, plan: Plan, template: Template | None) -> None:
        templates = {plan.name: template} if template else {}
        if isinstance(template, TemplateSet):
            plan = plan.knowing(template.plan.layout.found)
            templates = {plan.name: template, **template.further}
        self.plan, self.layout = plan, plan.layout
        self._manifest = template.manifest if template else {}
        remembered = {name: each.development_databases for name, each in templates.items()}
        urls = [url for name in self.layout.names for url in self.layout.settings_of(name).redirect]
        chosen = {str(place): True for url in urls for place in development.of_url(url, plan.root)}
        records = (*remembered.values(), development.named(plan), chosen)
        self._found = development.merged(plan, *records)
        self.urls = list(self._found)
        self.by_further: dict[str, list[str]] = {}  # the rest are the main database's
        if self.layout.further:
            migrated = {n: json.loads(t.manifest.get(MIGRATED, "[]")) for n, t in templates.items()}
            seen = {n: [url for url in each if each[url]] for n, each in remembered.items()}
            self.by_further = development.by_database(plan, migrated, seen)
            del self.by_further[plan.name]

    def further_at(self, place: Place) -> str:
        """The further database that it leads to, if any."""
        owners = (
            name
            for name, urls in self.by_further.items()
            for url in urls
            if places.parse(url).is_same(place)
        )
        return next(owners, "")

    def describe(self, only_known: bool = False) -> str:
        found = development.portable(self.plan, self._found)
        return ", ".join(url for url, leads in found.items() if leads or not only_known)

    def describe_routes(self) -> str:
        routes = []
        for name in ("", *self.by_further):
            own = {url: True for url in self.urls if self.further_at(places.parse(url)) == name}
            if urls := ", ".join(development.portable(self.plan, own)):
                routes.append(f"{urls} to the test database" + (f' "{name}"' if name else ""))
        return ", and ".join(routes)

    def advice(self) -> str:
        """The lines that make the project's settings lead to the test database."""
        plan = self.plan
        read = [key.partition(":")[2] for key in self._manifest if key.startswith("variable:")]
        names = [name for name in read if name.isupper()]
        in_dotenvs = list(development.in_dotenvs(plan))
        names += [name for held, _ in in_dotenvs for name in held]
        known = [*development.in_variables(plan, os.environ, any_name=True), *in_dotenvs]
        owners = {name: self.further_at(place) for held, place in known for name in held}
        tables: dict[str, list[str]] = {}
        for name in sorted({*names}):
            is_clear = name in owners or not self.by_further  # or it might merge two databases
            is_free = is_clear and not development.is_set_by_testdb(plan, name)
            if is_free and (placeholder_for(name) or name not in read):
                table = f"[databases.{owners[name]}.env]" if owners.get(name) else "`env` table"
                tables.setdefault(table, []).append(
                    f'{name} = "{placeholder_for(name) or "{url}"}"'
                )
        if tables:
            return ". ".join(f"Add to the {t}: {', '.join(lines)}" for t, lines in tables.items())
        if self.by_further:
            variables = ", ".join(map(exports.url_variable, self.by_further))
            return f"Have the code read DATABASE_URL and {variables}"
        return (
            'Have the code read DATABASE_URL, or name its variable in `env`: NAME = "{url}". '
            "`testdb init --dry-run` looks for it"
        )

    def warning(self, unguarded: str) -> str:
        """What to say where some programs are not guarded. Nothing if none would go astray."""
        if not (known := self.describe(only_known=True)):
            return ""
        if self.plan.settings.guard == OFF:
            unguarded = "the guard is off"
        return f"the project's own settings lead to {known}, and {unguarded}. {self.advice()}"

    def warning_for_pytest(self) -> str:
        if self.plan.settings.guard != OFF and self.plan.interpreter.has("testdb-cli"):
            return ""
        return self.warning("only Python programs under `testdb run` are kept away from there")

    def warning_for_shell(self) -> str:
        guarded = "pytest and " if self.plan.interpreter.has("testdb-cli") else ""
        return self.warning(
            f"only {guarded}Python programs under `testdb run` are kept away from there"
        )

    def warning_for_command(self, command: list[str]) -> str:
        is_guarded = shims.is_python(shutil.which(command[0]) or command[0])
        if is_guarded and not shims.isolating_flag(command) and self.plan.settings.guard != OFF:
            return ""
        return self.warning("only Python programs without -I, -E or -S are kept away from there")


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
