"""The development databases: where the project's settings lead when testdb is not there.

A build sees where its code connects. This module adds what is written down: in the shell, in .env
files and in `sqlalchemy.url`. Each is a URL with no login, mapped to whether the project's
settings are known to lead there even with testdb's variables set.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from testdb import exports
from testdb.builder.plan import Plan
from testdb.builder.variable_names import placeholder_for
from testdb.errors import SettingsError
from testdb.guard import places
from testdb.guard.places import POSTGRESQL, SQLITE, Place
from testdb.guard.policy import SAME_NAME, SAME_SERVER, Policy
from testdb.project import in_repository
from testdb.settings import read_dotenv
from testdb.urls import Address

Databases = dict[str, bool]

_SCHEME = re.compile(
    r"\s*(postgres|sqlite|mysql|oracle)\w*(?:\+\w+)?://(.*)", re.IGNORECASE | re.DOTALL
)
_PART = re.compile(r"_?(HOST|HOSTNAME|SERVER|PORT|NAME|DB|DBNAME|DATABASE)$")
_PARAMETERS = {"{host}": "host", "{port}": "port", "{database}": "dbname"}


def shell_defaults() -> dict[str, str]:
    """What fills in a URL that lacks a host or port, unless it is testdb's own doing."""
    if inherited := Policy.inherited():
        return inherited.shell
    if "TESTDB_URL" in os.environ:
        return {}
    return {name: os.environ[name] for name in ("PGHOST", "PGPORT") if name in os.environ}


def named(plan: Plan, dotenvs: Iterable[Path] = ()) -> Databases:
    """What the shell, the .env files and Alembic's config name."""
    inherited = Policy.inherited()
    known = dict.fromkeys(inherited.development if inherited else [], False)
    known |= {
        str(place): False for url in plan.source.about.urls for place in of_url(url, plan.folder)
    }
    exported = _exported(plan)
    for _, place in in_variables(plan, os.environ, any_name=False):
        if place not in exported:
            known[str(place)] = False
    overridden: set[str] = set()
    for names, place in in_dotenvs(plan, dotenvs):
        if all(is_set_by_testdb(plan, name) for name in names):
            overridden.add(str(place))
        # A lone POSTGRES_DB is usually for the container, not for the app.
        leads = any(placeholder_for(name) not in ("{database}", "{port}") for name in names)
        known[str(place)] = known.get(str(place), False) or leads
    return {url: leads and url not in overridden for url, leads in known.items()}


def _exported(plan: Plan) -> list[Place]:
    """The test databases that this shell has been pointed at."""
    urls = (url for name, url in os.environ.items() if name.startswith("TESTDB_URL"))
    return [place for url in urls for place in of_url(url, plan.folder)]


def by_database(plan: Plan, *weaker: Mapping[str, Iterable[str]]) -> dict[str, list[str]]:
    """Which database of the set each one leads to. The first sign of that counts.

    `weaker` are more signs, from the templates. One for which there is none leads to the main one.
    """
    layout, inherited = plan.layout, Policy.inherited()
    tables = {name: layout.settings_of(name) for name in layout.names}
    variables = [*in_variables(plan, os.environ, any_name=False), *in_dotenvs(plan)]
    variables = [(names, place) for names, place in variables if place not in _exported(plan)]
    listed, by_variable = {}, {}
    for name, settings in tables.items():
        listed[name] = [str(place) for url in settings.redirect for place in of_url(url, plan.root)]
        own = {key for key, text in settings.env.items() if re.search(r"\{(url|database)", text)}
        own |= {"DATABASE_URL", "PGDATABASE"} if name == layout.main else set()
        by_variable[name] = [str(place) for names, place in variables if own & set(names)]
    of_parent = {each.name: each.development for each in inherited.further} if inherited else {}
    owners: dict[Place, str] = {}
    for sign in (layout.found, listed, by_variable, of_parent, *weaker):
        for name in tables:
            for place in (_absolute(plan, url) for url in sign.get(name, ())):
                if not any(map(place.is_same, owners)):
                    owners[place] = name
    return {name: [str(p) for p, owner in owners.items() if owner == name] for name in tables}


def beside(main: Address, urls: Iterable[str]) -> list[str]:
    """With those spelled out that the project makes from the main database's address."""
    found = []
    for place in map(places.parse, urls):
        if place.host == SAME_SERVER:
            database = place.database.replace(SAME_NAME, main.database)
            place = Place(POSTGRESQL, main.host, str(main.port), database)
        found.append(str(place))
    return found


def _absolute(plan: Plan, url: str) -> Place:
    place = places.parse(url)
    if place.scheme == SQLITE:
        return place._replace(database=os.path.realpath(plan.root / place.database))
    return place


def merged(plan: Plan, *records: Databases) -> Databases:
    """All of them with absolute paths, each once, and none that `leave_alone` names."""
    spared = left_alone(plan)
    found: dict[Place, bool] = {}
    for record in records:
        for url, leads in record.items():
            place = _absolute(plan, url)
            if not any(map(place.is_same, spared)):
                found[place] = found.get(place, False) or leads
    return {str(place): leads for place, leads in found.items()}


def portable(plan: Plan, known: Databases) -> Databases:
    """With files named from the project's root, as other checkouts and people need them."""
    prefix = f"sqlite:///{os.path.join(plan.root, '')}"
    return {url.replace(prefix, "sqlite:///", 1): leads for url, leads in known.items()}


def left_alone(plan: Plan) -> list[Place]:
    return [place for url in plan.settings.leave_alone for place in of_url(url, plan.root)]


def of_url(url: str, folder: Path) -> Iterator[Place]:
    found = _SCHEME.match(url)
    if not found or re.search(r"\$\{|%\(", url.rpartition("@")[2]):  # it is still to be filled in
        return
    if found[1].lower() == SQLITE:
        if place := places.of_sqlite(found[2][1:].partition("?")[0], str(folder)):
            yield place
    elif found[1].lower() != "postgres":
        yield places.parse(f"{found[1].lower()}://{found[2]}")
    elif {"dbname", "service"} & (parts := places.split_url(url.strip())).keys():
        yield from places.of_libpq(parts, shell_defaults())


def in_variables(
    plan: Plan, variables: Mapping[str, str], any_name: bool
) -> Iterator[tuple[list[str], Place]]:
    """Each database that these name, as a URL or in parts, with the variables that do."""
    groups: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for name, value in variables.items():
        if name.startswith(("TESTDB_", "_TESTDB_")):
            continue
        role = _role(plan, name)
        for place in of_url(value, plan.folder):
            if role == "{url}" or (any_name and place.scheme == POSTGRESQL):
                yield [name], place
        if role in _PARAMETERS and value:
            groups[_PART.sub("", name.upper())][_PARAMETERS[role]] = name
    for group in groups.values():
        if "dbname" in group:
            parameters = {part: variables[name] for part, name in group.items()}
            for place in places.of_libpq(parameters, shell_defaults()):
                yield list(group.values()), place


def in_dotenvs(plan: Plan, more: Iterable[Path] = ()) -> Iterator[tuple[list[str], Place]]:
    """The same for the .env files, up to the top of the repository."""
    folders = [plan.folder, *(in_repository(plan.root) or [plan.root])]
    for path in dict.fromkeys([*(folder / ".env" for folder in folders), *more]):
        with suppress(SettingsError):
            yield from in_variables(plan, read_dotenv(path), any_name=True)


def is_set_by_testdb(plan: Plan, name: str) -> bool:
    return name in exports.address_variables(plan.layout.env)


def _role(plan: Plan, name: str) -> str | None:
    """The part of an address that a variable holds: as the `env` table says, or by its name."""
    text = plan.layout.env.get(name, "")
    if found := exports.PLACEHOLDER.fullmatch(text):
        return f"{{{found[1]}}}"
    return "{url}" if exports.PLACEHOLDER.search(text) else placeholder_for(name)
