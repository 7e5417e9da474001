"""Finds the variables that really lead to the project's connection, by giving them telltale values.

Nothing is connected to at those values, since the guard redirects every connection of a build.
"""

import re

from testdb import exports
from testdb.builder.variable_names import conceivable_placeholder
from testdb.onboarding.trial import Config, Observation, Trial, merged
from testdb.urls import Address

_SWITCH = re.compile(
    r"(\w+_)?(DB|DATABASE|SQL)(_(ENGINE|BACKEND|TYPE|DIALECT|DRIVER|VENDOR|PROVIDER|CLIENT))?"
)
_CHOICES = ("postgres", "postgresql", "django.db.backends.postgresql")
_MOST_PROBES = 99  # as the guard knows them


def find(trial: Trial, config: Config, seen: Observation) -> dict[str, str]:
    """Lines for the `env` table. `seen` is what the project does with `config`."""
    if seen.uses_postgresql and not seen.strays:
        return {}
    table = _leading(trial, config, seen)
    if table or seen.uses_postgresql:
        return table
    for name in sorted(filter(_SWITCH.fullmatch, seen.variables - {*config.get("env", {})})):
        for choice in _CHOICES:
            switched = merged(config, {"env": {name: choice}})
            after = trial.observe(switched)
            went_further = after.variables - seen.variables or str(after.error) != str(seen.error)
            if after.uses_postgresql or went_further:
                table = _leading(trial, switched, after)
                if table or (after.uses_postgresql and not after.error):
                    return {name: choice, **table}
    return {}


def _leading(trial: Trial, config: Config, seen: Observation) -> dict[str, str]:
    free = seen.variables - {*config.get("env", {}), *exports.address_variables({})}
    candidates = {n: part for n in sorted(free) if (part := conceivable_placeholder(n))}
    urls = {name: part for name, part in candidates.items() if part == "{url}"}
    parts = {name: part for name, part in candidates.items() if part != "{url}"}
    return _arriving(trial, config, urls) or _arriving(trial, config, parts)


def _arriving(trial: Trial, config: Config, candidates: dict[str, str]) -> dict[str, str]:
    """One that means something else may stop the project from loading, so then half are tried."""
    names = list(candidates)[:_MOST_PROBES]
    if not names or trial.is_exhausted:
        return {}
    probes = {
        name: str(47100 + n) if candidates[name] == "{port}" else f"testdbprobe{n}"
        for n, name in enumerate(names)
    }
    driver = trial.builds(config).driver
    values = {
        name: Address("localhost", 1, f"{probe}user", "-", probe).url(driver)
        if candidates[name] == "{url}"
        else probe
        for name, probe in probes.items()
    }
    seen = trial.observe(config, values)
    found = {name: candidates[name] for name in names if probes[name] in seen.probes}
    for name, part in list(found.items()):
        if part == "{url}" and f"{probes[name]}user" not in seen.probes:
            del found[name]  # it is only a piece of one
    if found or seen.schemes or not seen.error or len(names) == 1:
        return found
    for half in (names[: len(names) // 2], names[len(names) // 2 :]):
        found |= _arriving(trial, config, {name: candidates[name] for name in half})
    return found
