"""A build that failed, and how to say so."""

import os
import re
from typing import TYPE_CHECKING

from testdb.errors import TestdbError, redact
from testdb.project import Project
from testdb.runner.protocol import Failure
from testdb.servers import binaries

if TYPE_CHECKING:
    from testdb.sources.plan import Plan

_MISSING_EXTENSION = re.compile(r'extension "([\w-]+)" is not available|/([\w-]+)\.control"')
_EXISTING_ROLE = re.compile(r'role \\?"(.+?)\\?" already exists')
_ADDRESS_PARTS = (
    (r"(DATABASE|DB|POSTGRES\w*|SQLALCHEMY|PG)_?\w*(URL|URI|DSN)", "{url}"),
    (r"(DATABASE|DB|POSTGRES\w*|PG)_?(HOST|HOSTNAME|SERVER)", "{host}"),
    (r"(DATABASE|DB|POSTGRES\w*|PG)_?PORT", "{port}"),
    (r"(DATABASE|DB|POSTGRES\w*|PG)_?(USER|USERNAME)", "{user}"),
    (r"(DATABASE|DB|POSTGRES\w*|PG)_?(PASSWORD|PASS|PWD)", "{password}"),
    (r"(DATABASE|DB|POSTGRES\w*|PG)_?(NAME|DB|DBNAME|DATABASE)", "{database}"),
)


def missing_extension(failure: Failure) -> str | None:
    found = _MISSING_EXTENSION.search(failure.message)
    return (found[1] or found[2]) if found else None


def existing_role(failure: Failure) -> str | None:
    found = _EXISTING_ROLE.search(failure.message)
    return found[1] if found else None


class BuildError(TestdbError):
    """The source failed. `failure` has the facts."""

    failure = Failure()


def placeholder_for(variable: str) -> str | None:
    """The part of an address that a variable of this name usually holds."""
    name = variable.upper()
    if re.search("REDIS|MONGO|MYSQL|CLICKHOUSE|ELASTIC|INFLUX", name):
        return None
    return next(
        (p for pattern, p in _ADDRESS_PARTS if re.fullmatch(rf"(\w+_)?{pattern}", name)), None
    )


def explain(failure: Failure, plan: "Plan", password: str, summary: str = "") -> BuildError:
    lines = []
    if failure.file:
        lines.append(f"{os.path.relpath(failure.file, plan.root)}, line {failure.line}")
        lines[-1] += f": {failure.source}" if failure.source else ""
    prefix = f"{failure.kind}: " if failure.kind and not failure.sqlstate else ""
    lines += (prefix + failure.message).splitlines()[-20:]
    if failure.statement:
        statement = " ".join(failure.statement.split())
        lines.append(f"SQL: {statement[:300]}{'...' if len(statement) > 300 else ''}")
    if not summary and failure.revision:
        summary = f"{'' if ':' in failure.revision else 'migration '}{failure.revision} failed"
    lines += _advice(failure, plan)
    error = BuildError(
        summary or f"cannot build the schema with {plan.source.describe()}",
        *(redact(line, password) for line in lines),
    )
    error.failure = failure
    return error


def _advice(failure: Failure, plan: "Plan") -> list[str]:
    if extension := missing_extension(failure):
        return binaries.who_has(extension, plan.settings, plan.root)
    if role := existing_role(failure):
        return [
            f'Roles belong to the whole server, so "{role}" outlives the database that made it,',
            "and testdb never alters roles on a server that it did not start.",
            "Create the role only if it is absent (catch duplicate_object in a DO block),",
            'or set server = "local".',
        ]
    if failure.unset:
        where = Project(plan.root).config_home.name
        table = "env" if where == "testdb.toml" else "tool.testdb.env"
        values = [f'  {n} = "{placeholder_for(n) or "only-for-tests"}"' for n in failure.unset]
        return [
            f"The project needs variables that are not set. Add to {where}:",
            f"  [{table}]",
            *values,
        ]
    if failure.module:
        return [
            f"The project's code ran in {plan.interpreter.program}.",
            "Install its dependencies there, or name its interpreter with the `python` setting.",
        ]
    if "could not load library" in failure.message:
        return ["The server needs that system library. Install it, or use another server."]
    if "No space left" in failure.message:
        return [
            'The server is out of room. Free some (`testdb drop --all`), or set storage = "disk".'
        ]
    if "permission denied to create extension" in failure.message:
        return [
            "Name it in `extensions`, which the server's own user creates before the source runs."
        ]
    if "PRAGMA" in failure.message + failure.statement:
        return [
            'The project seems to have fallen back to SQLite. In `env`, set its URL to "{url}".'
        ]
    if re.search(
        r'role ".*" does not exist|must be (member of role|able to SET ROLE)', failure.message
    ):
        return ["Create the role in a `before` file, or dump with pg_dump --no-owner --no-acl."]
    return plan.source.advise(failure) or [
        "Correct it and run the command again. `testdb -v` shows all of its output."
    ]
