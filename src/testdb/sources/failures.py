"""A build that failed."""

import re

from testdb.errors import TestdbError
from testdb.runner.protocol import Failure

_EXISTING_ROLE = re.compile(r'role \\?"(.+?)\\?" already exists')


class BuildError(TestdbError):
    """The source failed. `failure` has the facts."""

    failure = Failure()


class NoTablesError(BuildError):
    """The models' metadata was found, but no model has been imported into it."""


def existing_role(failure: Failure) -> str | None:
    found = _EXISTING_ROLE.search(failure.message)
    return found[1] if found else None
