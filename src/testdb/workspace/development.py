"""A project's development databases, and what to say where tests could reach them."""

import json
import os
import shutil

from testdb import exports
from testdb.builder import development
from testdb.builder.plan import Plan
from testdb.builder.variable_names import placeholder_for
from testdb.databases.set_builds import MIGRATED
from testdb.databases.set_templates import TemplateSet
from testdb.databases.templates import Template
from testdb.guard import places, shims
from testdb.guard.places import Place
from testdb.guard.policy import OFF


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
