"""What testdb finds and chooses for a project, and what stands in the way."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from testdb.databases.cache import dumping
from testdb.errors import TestdbError
from testdb.onboarding.survey import Survey
from testdb.servers import binaries, engine
from testdb.servers.local import LocalServer
from testdb.servers.supply import Needs
from testdb.workspace import Workspace, status


@dataclass(frozen=True)
class Check:
    subject: str
    summary: str
    state: str = "ok"  # or warning, or error
    details: tuple[str, ...] = ()

    @classmethod
    def ok(cls, subject: str, summary: str, detail: str) -> "Check":
        return cls(subject, summary, details=(detail,) if detail else ())


def examine(start: Path, server: str | None) -> list[Check]:
    try:
        workspace = Workspace.open(start, {"server": server})
    except TestdbError as error:
        return [Check("settings", error.summary, "error", error.details)]
    checks = [Check("project", str(workspace.project.root))]
    checks.append(Check("settings", str(workspace.project.config_file or "none, so the defaults")))
    probes: dict[str, Callable[[Workspace], Iterator[Check]]] = {
        "source": _source,
        "server": _server,
        "extensions": _extensions,
        "build": _last_build,
        "cache": _cache,
        "guard": _guard,
    }
    with workspace:
        for subject, probe in probes.items():
            try:
                checks.extend(probe(workspace))
            except TestdbError as error:
                checks.append(Check(subject, error.summary, "error", error.details))
    return checks


def _source(workspace: Workspace) -> Iterator[Check]:
    plan, settings = workspace.builds.plan(), workspace.settings
    if plan.source.history:
        plan.source.history.files()  # raises if a pattern matches nothing
    yield Check("source", plan.source.about.title)
    needed = plan.source.about.libraries
    if not needed:
        return
    python = plan.interpreter
    lacking = [name for name in needed if not python.has(name)]
    drivers = plan.source.about.drivers
    if not any(map(python.has, drivers)):
        lacking.append("a PostgreSQL driver")
    if lacking:
        advice = "Install the project's dependencies there, or set `python`."
        yield Check("python", f"{python.program} lacks {', '.join(lacking)}", "error", (advice,))
    else:
        versions = ", ".join(f"{name} {python.version_of(name)}" for name in needed)
        yield Check("python", f"{python.program} ({python.version}; {versions})")
    yield Check("driver", workspace.builds.driver)
    if not plan.has_plugin():
        advice = "Install testdb there, or use: testdb run -- pytest"
        yield Check("pytest", "the plugin is not in the project's Python", "warning", (advice,))
    wanted = Survey(plan.folder).env_table(plan.root).items()
    if unset := [f'{name} = "{value}"' for name, value in wanted if name not in settings.env]:
        summary = "the project reads variables that the `env` table does not set"
        yield Check("variables", summary, "warning", tuple(unset))


def _server(workspace: Workspace) -> Iterator[Check]:
    if server := workspace.server.if_running():
        found = status.describe_server(server)
        yield Check("server", "PostgreSQL {version} ({kind}) at {host}:{port}".format(**found))
        if mismatch := workspace.server.version_mismatch(server):
            yield Check("version", mismatch, "warning")
        template = status.template(workspace, server)
        yield Check("template", template["name"] or f"to be built: {template['reason']}")
        if template["current"] and (last := workspace.templates.last()) and last.policy_warning:
            yield Check("policies", last.policy_warning, "warning")
        return
    choice = workspace.server.chooser.choose()
    reason = choice.reason
    if isinstance(choice.server, LocalServer) and not reason:
        found_here = choice.server.programs()
        reason = f"{'it fetches' if isinstance(found_here, Needs) else 'found'} {found_here}"
    if choice.server.kind == "docker":
        with engine.engine():
            reason = reason or f"the engine at {engine.host()} works"
    yield Check.ok("server", f"not running; `up` starts a {choice.server.kind} one", reason)


def _extensions(workspace: Workspace) -> Iterator[Check]:
    settings, root = workspace.settings, workspace.project.root
    try:
        wanted = [*settings.extensions, *workspace.created_extensions()]
        lacking = _lacking(workspace, wanted) if wanted else []
    except TestdbError:  # which an earlier check has shown
        return
    for name in dict.fromkeys(lacking):
        advice = tuple(binaries.who_has(name, settings, root))
        yield Check("extension", f"the server lacks {name}", "error", advice)


def _lacking(workspace: Workspace, names: list[str]) -> list[str]:
    if (server := workspace.server.if_running()) and server.admin.endpoint.kind != "local":
        available = server.admin.value("SELECT array_agg(name) FROM pg_available_extensions")
        return [name for name in names if name not in available]
    chosen = workspace.server.chooser.choose().server
    if not isinstance(chosen, LocalServer):
        return []  # an image does not say what it has until it runs
    found, supply = chosen.programs(), workspace.server.chooser.supply
    absent = [name for name in names if isinstance(found, Needs) or not found.has(name)]
    return [name for name in absent if not supply.can_meet(Needs(chosen.version, (name,)))]


def _last_build(workspace: Workspace) -> Iterator[Check]:
    if failure := workspace.checkout.read().get("failed"):
        yield Check(
            "build", f"the last one failed: {failure}", "warning", ("`testdb up` says why.",)
        )


def _cache(workspace: Workspace) -> Iterator[Check]:
    summary, obstacles = status.cache(workspace), []
    if summary and not summary["writable"]:
        obstacles.append("It cannot be written, so nothing is saved. TESTDB_CACHE names another.")
    try:
        if summary and (server := workspace.server.if_running()):
            endpoint, major = server.admin.endpoint, server.admin.version // 10000
            dumping.find_pg_dump(endpoint, major, workspace.settings, workspace.project.root)
    except dumping.CacheError as error:
        obstacles.append(f"It is not used, since {error}.")
    except TestdbError:  # which an earlier check has shown
        pass
    state = "warning" if obstacles else "ok"
    yield Check("cache", status.cache_in_words(summary), state, tuple(obstacles))


def _guard(workspace: Workspace) -> Iterator[Check]:
    try:
        development = workspace.development_databases(workspace.templates.last())
    except TestdbError:  # which an earlier check has shown
        return
    if warning := development.warning_for_pytest():
        yield Check("guard", warning, "warning")
    elif development.urls and workspace.settings.guard != "off":
        needs_no_variable = development.plan.source.about.rewrites_settings
        others = "" if needs_no_variable else development.warning_for_shell()
        yield Check.ok("guard", f"keeps tests from {development.describe()}", others)
