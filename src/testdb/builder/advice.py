"""What to say when a build fails, and the settings that might cure it."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from testdb import files
from testdb.builder.plan import Plan
from testdb.builder.variable_names import dummy_values
from testdb.errors import redact
from testdb.project import Project
from testdb.runner.protocol import Failure
from testdb.servers import binaries
from testdb.servers.compose_project import ComposeProject
from testdb.servers.spec import ServerSpec
from testdb.sources import extensions
from testdb.sources.django import settings as django_settings
from testdb.sources.failures import BuildError, existing_role

_OF_SUPABASE = re.compile(
    r'schema "(auth|storage|extensions)" does not exist|relation "(auth|storage)\.\w+" does not'
    r'|role "(anon|authenticated|service_role)" does not|publication "supabase_realtime" does not'
)
_NOT_TRUSTED = re.compile(r'permission denied to create extension "(.+?)"')
_NOT_PRELOADED = re.compile(r'(\w+) must be loaded via "?shared_preload_libraries')
_TOO_OLD = re.compile(r"PostgreSQL (\d+) or later is required")
_PRELOAD = "shared_preload_libraries"
_LACKS_AN_OBJECT = ("42704", "42883", "3F000", "42P01")
_OWN_COMMAND = 'If the project has a command of its own that migrates, set: command = "..."'
_BY_MESSAGE = {
    "ICU is not supported in this build": (
        "conda-forge's PostgreSQL has ICU from version 17 on: `testdb install 17` fetches it.",
        'Set `pg_bin` to the folder that it prints. Or use server = "docker".',
    ),
    r"pg_cron|cron\.database_name|can only create extension in database": (
        "pg_cron installs in one named database only, and every test database has another name.",
        "Have the migration skip it elsewhere, in a DO block:",
        "  IF current_database() = current_setting('cron.database_name', true) THEN ... END IF;",
    ),
    "could not load library": (
        "The server needs that system library. Install it, or use another server.",
    ),
    "shared_preload_libraries": (
        'Have the server load it: postgres = { shared_preload_libraries = "NAME" }',
    ),
    "No space left": (
        'The server is out of room. Free some (`testdb drop --all`), or set storage = "disk".',
    ),
    "permission denied to create extension": (
        "Name it in `extensions`, which the server's own user creates before the source runs.",
    ),
    r"PRAGMA|sqlite_master": (
        "The project seems to have fallen back to SQLite. In `env`, set the variable that chooses",
        'PostgreSQL, or its URL to "{url}". `testdb init --dry-run` looks for them.',
    ),
    r'role ".*" does not exist|must be (member of role|able to SET ROLE)': (
        'Create the role in a SQL file, and name that: before = ["roles.sql"]',
    ),
    r'schema ".*" does not exist': (
        "If the platform or an administrator provides that schema, create it in a SQL file,",
        'and name that: before = ["platform.sql"]',
    ),
    r'syntax error at or near "\{"': (
        "The file seems to be a template, such as tern's.",
        _OWN_COMMAND,
    ),
}


class Advice(NamedTuple):
    lines: Sequence[str]
    remedies: Sequence[dict[str, Any]] = ()


def explain(failure: Failure, plan: Plan, password: str, summary: str = "") -> BuildError:
    lines = []
    if failure.file:
        lines.append(f"{os.path.relpath(failure.file, plan.root)}, line {failure.line}")
        lines[-1] += f": {failure.source}" if failure.source else ""
    prefix = f"{failure.kind}: " if failure.kind and not failure.sqlstate else ""
    lines += (prefix + failure.message).splitlines()[-20:]
    if failure.root:
        lines.append(f"The cause: {failure.root.splitlines()[0]}")
    if failure.statement:
        statement = " ".join(failure.statement.split())
        lines.append(f"SQL: {statement[:300]}{'...' if len(statement) > 300 else ''}")
    if not summary and failure.revision:
        summary = f"{'' if ':' in failure.revision else 'migration '}{failure.revision} failed"
    advice = _advise(failure, plan)
    error = BuildError(
        summary or f"cannot build the schema with {plan.source.about.title}",
        *(redact(line, password) for line in (*lines, *advice.lines)),
    )
    error.failure, error.remedies = failure, tuple(advice.remedies)
    return error


def _advise(failure: Failure, plan: Plan) -> Advice:
    settings, text = plan.settings, f"{failure.message}\n{failure.statement}"
    if failure.explained:
        return Advice([])
    if (extension := extensions.missing(failure)) and extension != "pg_cron":
        remedy = {"extensions": list(dict.fromkeys([*settings.extensions, extension]))}
        return Advice(binaries.who_has(extension, settings, plan.root), [remedy])
    if failure.sqlstate in _LACKS_AN_OBJECT and (advice := _of_init_scripts(plan)):
        return advice
    if (extension := extensions.needed_for(failure)) and extension not in settings.extensions:
        reason = f"That belongs to the extension {extension}, which nothing has created."
        return _adding(plan, reason, [{"extensions": [*settings.extensions, extension]}])
    if role := existing_role(failure):
        return Advice(
            [
                f'Roles belong to the whole server, so "{role}" outlives its database,',
                "and testdb never alters roles on a server that it did not start.",
                "Create the role only if it is absent (catch duplicate_object in a DO block),",
                'or set server = "local".',
            ]
        )
    if re.search("settings (are not configured|have no database)", failure.message):
        modules = django_settings.candidates(plan.folder)
        if remedies := [{"env": {django_settings.VARIABLE: module}} for module in modules]:
            return _adding(plan, "The project has left a choice open.", remedies)
    if failure.unset:
        folders = [plan.folder, plan.root]
        values = {n: dummy_values(n, v, folders)[0] for n, v in failure.unset.items()}
        return _adding(plan, "The project needs variables that are not set.", [{"env": values}])
    if failure.module:
        return Advice(
            [
                f"The project's code ran in {plan.interpreter.program}.",
                "Install its dependencies there, or name its interpreter in `python`.",
            ]
        )
    if _OF_SUPABASE.search(text) and "supabase" in failure.file.lower() and not settings.before:
        reason = "Supabase provides that, and testdb has a stand-in for it."
        return _adding(plan, reason, [{"before": ["@supabase"]}])
    if (name := _NOT_TRUSTED.search(text)) and name[1] not in settings.extensions:
        reason = "The server's own user creates those in `extensions`, before the source runs."
        return _adding(plan, reason, [{"extensions": [*settings.extensions, name[1]]}])
    if (name := _NOT_PRELOADED.search(text)) and _PRELOAD not in settings.postgres:
        reason = "The server has to load that library as it starts."
        return _adding(plan, reason, [{"postgres": {_PRELOAD: name[1]}}])
    if (major := _TOO_OLD.search(text)) and not settings.version:
        reason = "The server is too old. Without a `version`, testdb goes by the compose file."
        return _adding(plan, reason, [{"version": int(major[1])}])
    for pattern, lines in _BY_MESSAGE.items():
        if re.search(pattern, text):
            return Advice(lines)
    lacks_a_table = failure.revision and (
        failure.sqlstate == "42P01" or failure.kind == "NoSuchTableError"
    )
    lacks_its_schema = failure.sqlstate == "3F000"  # none of those in its search_path exists
    if (lacks_a_table or lacks_its_schema) and "stamp" in plan.source.about.options:
        return Advice(
            ['Correct it. If the history cannot start from empty, set source = "metadata".'],
            [{"source": "metadata"}],
        )
    return Advice(_in_general(failure))


def _of_init_scripts(plan: Plan) -> Advice | None:
    """They are not run unasked: one may load a dump, or be a shell script that does anything."""
    settings = plan.settings
    scripts = ServerSpec.of(settings, ComposeProject(settings, plan.checkout)).init_scripts
    named = [files.relative(path, plan.root) for path in scripts]
    remedy: dict[str, Any] = {}
    if not settings.before and (in_sql := [name for name in named if name.endswith(".sql")]):
        remedy["before"] = in_sql
    in_shell = extensions.mentioned_in(path for path in scripts if path.suffix != ".sql")
    if set(in_shell) - set(settings.extensions):
        remedy["extensions"] = list(dict.fromkeys([*settings.extensions, *in_shell]))
    reason = f"The compose file's server first runs {', '.join(named)}, which testdb does not."
    return _adding(plan, reason, [remedy]) if remedy else None


def _adding(plan: Plan, reason: str, remedies: list[dict[str, Any]]) -> Advice:
    import tomlkit

    where = Project(plan.root).config_home.name
    content = remedies[0] if where == "testdb.toml" else {"tool": {"testdb": remedies[0]}}
    lines = [f"  {line}" for line in tomlkit.dumps(content).splitlines()]
    return Advice([f"{reason} Add to {where}:", *lines], remedies)


def _in_general(failure: Failure) -> list[str]:
    """Only a migration that failed is sure to be the user's to correct."""
    in_a_script = failure.line and not failure.kind
    if failure.revision or failure.sqlstate or failure.kind == "SyntaxError" or in_a_script:
        return ["Correct it and run the command again. `testdb -v` shows all of its output."]
    if not failure.kind:
        return ["`testdb -v` shows all of its output."]
    return ["That was before any migration ran. `testdb -v` shows all of its output.", _OWN_COMMAND]
