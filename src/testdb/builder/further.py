"""What the build of one database is told of the others in its set."""

import os

from testdb import exports
from testdb.builder import development
from testdb.builder.layout import Found, SeveralDatabases
from testdb.builder.plan import Plan
from testdb.guard.policy import Further
from testdb.urls import Address


def usual_address(plan: Plan, target: Address) -> Address:
    """What DATABASE_URL is to the source: the main database's, unless it only knows of its own."""
    main = plan.beside.get(plan.layout.main)
    return target.at(main) if main and plan.has_main_source else target


def variables(plan: Plan, target: Address, driver: str) -> dict[str, str]:
    layout, values = plan.layout, dict[str, str]()
    for name, database in {**plan.beside, plan.name: target.database}.items():
        address, table = target.at(database), layout.settings_of(name).env
        if name == layout.main:
            values |= exports.variables(address, driver, table, os.environ)
        else:
            values |= exports.of_further(name, address, driver, table, os.environ)
    if not plan.has_main_source:
        values |= exports.variables(target, driver, plan.settings.env, os.environ)
    return values


def routes(plan: Plan, target: Address) -> list[Further]:
    if not plan.beside:
        return []
    known, main = development.by_database(plan), usual_address(plan, target)
    return [
        Further(
            name,
            database,
            development.beside(main, known[name]),
            shares_source=plan.has_main_source and not plan.layout.has_source(name),
            is_migrated=name in plan.along,
        )
        for name, database in plan.beside.items()
    ]


def several(plan: Plan, found: Found) -> SeveralDatabases:
    def portable(urls: list[str]) -> list[str]:
        return list(development.portable(plan, dict.fromkeys(urls, True)))

    return SeveralDatabases({name: portable(urls) for name, urls in found.items()})
