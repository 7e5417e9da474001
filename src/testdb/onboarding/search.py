"""Looks for a config that builds, by following the advice of each failure."""

import re
from collections.abc import Iterator

from testdb.builder.variable_names import dummy_values
from testdb.onboarding import addresses
from testdb.onboarding.trial import Config, Trial, merged
from testdb.progress import update
from testdb.sources.failures import BuildError


class Search:
    def __init__(self, trial: Trial, models: Config | None) -> None:
        """`models` names them, for a project whose env.py does not."""
        self.trial, self._models = trial, models
        self._tried: list[Config] = []
        self.irrelevant: set[str] = set()  # read, and seen not to lead to the connection
        self.furthest: tuple[Config, BuildError] | None = None  # where it got stuck

    def run(self, config: Config) -> Config | None:
        if config in self._tried or (self.trial.is_exhausted and self.furthest):
            return None
        self._tried.append(config)
        update(f"try {len(self._tried)}")
        seen = self.trial.observe(config)
        error = seen.error
        table = {} if error and error.remedies else addresses.find(self.trial, config, seen)
        if table and (found := self.run(merged(config, {"env": table}))) is not None:
            return found
        if seen.schemes:
            self.irrelevant |= seen.variables
        error = error or self.trial.build(config)
        if not error:
            return config
        if not self.furthest or _size(config) > _size(self.furthest[0]):
            self.furthest = config, error
        remedies = [*error.remedies, *self._other_values(config, error)]
        if self._models and {"source": "metadata"} in remedies:
            remedies.append({"source": "metadata", **self._models})
        outcomes = (self.run(merged(config, each)) for each in remedies)
        return next((found for found in outcomes if found is not None), None)

    def _other_values(self, config: Config, error: BuildError) -> Iterator[Config]:
        """For a made-up value that the failure speaks of, the next one."""
        plan, failure = self.trial.builds(config).plan(), error.failure
        words = {word.upper() for word in re.findall(r"\w{3,}", failure.message + failure.source)}
        for name, value in config.get("env", {}).items():
            values = dummy_values(name, "", [plan.folder, plan.root])
            blamed = f"'{value}'" in failure.message or any(map(name.endswith, words))
            if blamed and value in values[:-1] and not failure.unset:
                yield {"env": {name: values[values.index(value) + 1]}}


def _size(config: Config) -> int:
    return len(config) + len(config.get("env", {}))
