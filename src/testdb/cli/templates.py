"""`testdb template` and its snapshots."""

import typer

from testdb.cli import common, output
from testdb.cli.common import argument, examples, flag, open_workspace, option
from testdb.cli.inspecting import megabytes
from testdb.progress import log

app = typer.Typer()


@app.callback(
    invoke_without_command=True,
    epilog=examples("testdb template", "testdb template save with_orders"),
)
def template(
    context: typer.Context,
    force: bool = flag("--force", "Build it even if it is current."),
) -> None:
    """Build the template unless it is current, or manage snapshots.

    Prints the template's name.
    """
    if context.invoked_subcommand:
        return
    with open_workspace(context) as workspace:
        current = workspace.template(force)
        if not current.built:
            log.info("the template is current")
        output.data(current.entry.name)


@app.command(epilog=examples("testdb template save with_orders --from scratch"))
def save(
    context: typer.Context,
    name: str = argument("NAME", "What to call it.", ...),
    source: str | None = option(
        "--from", "DB", "Not the main database, but DB.", choices=common.databases
    ),
    force: bool = flag("--force", "Replace one of that name."),
) -> None:
    """Save a database, with its data, as a snapshot."""
    with open_workspace(context) as workspace:
        workspace.save_snapshot(name, source, force)


@app.command("list", epilog=examples("testdb template list --json"))
def list_(context: typer.Context, json: bool = common.JSON) -> None:
    """List the snapshots and templates."""
    from testdb.workspace import status

    with open_workspace(context) as workspace:
        server = workspace.server.if_existing()
        found = status.databases(server) if server else []
    sealed = [entry for entry in found if entry["kind"] in ("snapshot", "template")]
    if json:
        output.as_json(sealed)
    elif sealed:
        kinds = (f"{e['kind']} of {e['further']}" if "further" in e else e["kind"] for e in sealed)
        rows = [[e["name"], next(kinds), megabytes(e["bytes"]), e["created"]] for e in sealed]
        output.table([["NAME", "KIND", "SIZE", "SAVED OR USED"], *rows])
    else:
        log.info("there are no snapshots or templates")


@app.command(epilog=examples("testdb template drop with_orders"))
def drop(
    context: typer.Context,
    name: str = argument("NAME", "The snapshot.", ..., choices=common.snapshots),
) -> None:
    """Drop a snapshot."""
    with open_workspace(context) as workspace:
        workspace.drop_snapshot(name)
