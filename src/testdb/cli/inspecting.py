"""Commands that look at a project."""

from typing import Any

import typer

from testdb.cli import common, output
from testdb.cli.common import examples, flag, open_workspace
from testdb.errors import TestdbError
from testdb.progress import log, printable

app = typer.Typer()


def megabytes(size: int | None) -> str:
    return "?" if size is None else f"{size / 2**20:.0f} MB"


def _server(server: dict[str, Any]) -> str:
    return "PostgreSQL {version} ({kind}) at {host}:{port}".format(**server)


@app.command(epilog=examples("testdb status", "testdb status --all --json"))
def status(
    context: typer.Context,
    everywhere: bool = flag("--all", "The server of every checkout on this machine."),
    json: bool = common.JSON,
) -> None:
    """Show the server, the template and the databases."""
    if everywhere:
        _overview(json)
        return
    from testdb.workspace import status

    with open_workspace(context) as workspace:
        report = status.status(workspace)
    if json:
        output.as_json(report)
        return
    lines = [f"project   {report['project']}", "server    not running"]
    if template := report["template"]:
        lines[1] = f"server    {_server(report['server'])}"
        lines.append(f"template  {template['name'] or 'stale: ' + template['reason']}")
    lines.append(f"cache     {status.cache_in_words(report['cache'])}")
    output.styled("\n".join(map(printable, lines)), {r"^\w+": "bold"})
    entries = report["databases"] + report["snapshots"]
    rows = [
        [e["name"], e["kind"], megabytes(e["bytes"]), e["connections"], _remark(e)] for e in entries
    ]
    if rows:
        output.data("")
        output.table([["NAME", "KIND", "SIZE", "SESSIONS", ""], *rows])


def _remark(entry: dict[str, Any]) -> str:
    expiry = "stale" if entry["stale"] else entry["expires"] and f"until {entry['expires']}"
    whose = "" if entry["own"] else "another checkout's"
    return ", ".join(filter(None, [entry.get("further"), whose, expiry]))


def _overview(json: bool) -> None:
    from testdb.workspace.everywhere import overview

    found = overview()
    if json:
        output.as_json(found)
    elif found:
        rows = [
            [f"{c['project']} (deleted)" if c["deleted"] else c["project"], _server(c["server"])]
            for c in found
        ]
        output.table([["CHECKOUT", "SERVER"], *rows])
    else:
        log.info("no checkout has a server running")


@app.command(epilog=examples("testdb init", "testdb init --dry-run"))
def init(
    context: typer.Context,
    dry_run: bool = flag("--dry-run", "Print it and write nothing."),
) -> None:
    """Try the build, and write the smallest config that works."""
    from testdb.onboarding.init import propose

    with open_workspace(context) as workspace:
        proposal, project = propose(workspace), workspace.project
    if (failure := proposal.failure) and not (dry_run or proposal.exists):
        raise TestdbError(
            f"found no config that works, so nothing was written: {failure.summary}",
            *failure.details,
            "That was with this config:",
            *(f"  {line}" for line in proposal.text.splitlines()),
        )
    if dry_run or proposal.exists:
        output.data(proposal.text.rstrip())
    if failure:
        log.warning("this config is only a guess, since it failed: %s", failure.summary)
        for line in failure.details:
            log.info("  %s", line)
    if proposal.command:
        log.warning("the command has not been run. Check that it migrates only DATABASE_URL")
    if proposal.exists:
        log.info("%s already has a config, which is left as it is", proposal.path.name)
    elif not dry_run:
        proposal.write()
        log.info("added to %s:", proposal.path.name)
        for line in proposal.text.splitlines():
            log.info("  %s", line)
        with open_workspace(context) as configured:
            is_plain = project.test_command == "pytest" and configured.builds.plan().has_plugin()
        log.info("next: testdb %s %s", "up &&" if is_plain else "run --", project.test_command)


@app.command(epilog=examples("testdb doctor"))
def doctor(context: typer.Context, json: bool = common.JSON) -> None:
    """Show what was found and chosen, and what is wrong.

    Starts nothing. Exits with 2 if something is wrong.
    """
    from dataclasses import asdict

    from testdb.onboarding.doctor import examine

    checks = examine(context.obj.start, context.obj.server)
    if json:
        output.as_json([asdict(check) for check in checks])
    else:
        lines = []
        for check in checks:
            lines.append(f"{check.state:<8}{check.subject:<10}{check.summary}")
            lines += [f"{'':<18}{detail}" for detail in check.details]
        styles = {"^ok": "green", "^warning": "yellow", "^error": "bold red"}
        output.styled("\n".join(map(printable, lines)), styles)
    raise typer.Exit(2 if any(check.state == "error" for check in checks) else 0)
