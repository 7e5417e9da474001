"""Commands that make and remove databases."""

import os
from typing import Annotated

import typer

from testdb.cli import common, output
from testdb.cli.common import Json, examples, open_workspace
from testdb.errors import SettingsError
from testdb.progress import log, printable

app = typer.Typer()

NewName = Annotated[str | None, typer.Argument(metavar="NAME", help="Generated if left out.")]
Snapshot = Annotated[
    str | None,
    typer.Option(
        "--template",
        metavar="SNAPSHOT",
        autocompletion=common.snapshots,
        help="Copy this snapshot, not the template.",
    ),
]


@app.command(epilog=examples("testdb up && pytest"))
def up(
    context: typer.Context,
    keep: Annotated[bool, typer.Option("--keep", help="Leave a current database's data.")] = False,
) -> None:
    """Start the server and make a pristine main database.

    Builds the template first if it is stale. Prints the database's URL.
    """
    with open_workspace(context) as workspace:
        ready = workspace.up(keep)
        output.data(ready.database.url)
        development = workspace.development_databases(ready.template)
        if warning := development.warning_for_pytest():
            log.warning("%s", warning)
        elif known := development.describe(only_known=True):
            log.info("pytest and `testdb run` keep Python, and only Python, away from %s", known)
        if not workspace.builds.plan().has_plugin():
            log.warning(
                "testdb is not installed in %s, so plain `pytest` will not find this database. "
                "Install it there, or use: testdb run -- pytest",
                workspace.builds.plan().interpreter.program,
            )


@app.command(epilog=examples("testdb create before_split --revision 3f2a9c"))
def create(
    context: typer.Context,
    name: NewName = None,
    empty: Annotated[bool, typer.Option("--empty", help="Build no schema.")] = False,
    revision: Annotated[
        str | None, typer.Option("--revision", metavar="REV", help="Stop at this Alembic revision.")
    ] = None,
) -> None:
    """Build a database from nothing, with no template.

    Prints its URL.
    """
    with open_workspace(context) as workspace:
        output.data(workspace.create(name, empty, revision).url)


@app.command(epilog=examples("testdb clone scratch", "testdb clone -n 4 --ttl 2h"))
def clone(
    context: typer.Context,
    name: NewName = None,
    template: Snapshot = None,
    count: Annotated[
        int, typer.Option("-n", "--count", metavar="N", help="Make NAME_1 to NAME_N.")
    ] = 1,
    ttl: Annotated[
        str | None, typer.Option("--ttl", metavar="TIME", help="Count as stale after this long.")
    ] = None,
) -> None:
    """Copy the template.

    Prints a URL a line.
    """
    from testdb.settings import seconds

    with open_workspace(context) as workspace:
        made = workspace.clone(name, template, count, None if ttl is None else seconds(ttl))
        output.data("\n".join(database.url for database in made))


@app.command(epilog=examples("testdb reset", "testdb reset --template with_orders"))
def reset(context: typer.Context, name: common.Existing = None, template: Snapshot = None) -> None:
    """Put a database back to the template, at the same URL.

    Under `testdb run` it resets the run's database, and connections stay open.
    """
    if "TESTDB_RESET_URL" in os.environ:
        from testdb.cli import inside_run

        if inside_run.reset(context.obj.start, name, template):
            return
    with open_workspace(context) as workspace:
        workspace.reset(name, template)


@app.command(epilog=examples("testdb drop scratch", "testdb drop --stale --dry-run"))
def drop(
    context: typer.Context,
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="NAME_OR_URL", autocompletion=common.databases, help="What to drop."
        ),
    ] = None,
    own: Annotated[bool, typer.Option("--all", help="This checkout's databases.")] = False,
    stale: Annotated[bool, typer.Option("--stale", help="The project's leftovers.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list them.")] = False,
    if_exists: Annotated[bool, typer.Option("--if-exists", help="Pass over missing ones.")] = False,
    json: Json = False,
) -> None:
    """Drop databases that testdb made for this project."""
    if not (names or own or stale):
        raise SettingsError("nothing to drop was named", "Give a name or URL, --all or --stale.")
    with open_workspace(context) as workspace:
        dropped = workspace.drop(names or [], own, stale, dry_run, if_exists)
    if json:
        output.as_json(dropped)
    elif not dropped:
        log.info("nothing to drop")
    elif dry_run:
        output.data("\n".join(map(printable, dropped)))


@app.command(epilog=examples("testdb down", "testdb down --all"))
def down(
    context: typer.Context,
    force: Annotated[
        bool, typer.Option("--force", help="Discard snapshots and data on disk too.")
    ] = False,
    everywhere: Annotated[
        bool, typer.Option("--all", help="For every checkout on this machine.")
    ] = False,
) -> None:
    """Stop the server, if testdb started it.

    On any other server, drop this checkout's databases.
    """
    if everywhere:
        from testdb.workspace.everywhere import down_everywhere

        down_everywhere(force)
        return
    with open_workspace(context) as workspace:
        workspace.down(force)
