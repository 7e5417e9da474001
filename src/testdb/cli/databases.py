"""Commands that make and remove databases."""

import os

import typer

from testdb.cli import common, output
from testdb.cli.common import argument, examples, flag, open_workspace, option
from testdb.errors import SettingsError
from testdb.progress import log, printable

app = typer.Typer()

_NEW_NAME = argument("NAME", "Generated if left out.")
_SNAPSHOT = option(
    "--template", "SNAPSHOT", "Copy this snapshot, not the template.", choices=common.snapshots
)


@app.command(epilog=examples("testdb up && pytest"))
def up(
    context: typer.Context,
    keep: bool = flag("--keep", "Leave a current database's data."),
) -> None:
    """Start the server and make a pristine main database.

    Builds the template first if it is stale. Prints the database's URL.
    """
    with open_workspace(context) as workspace:
        template, database = workspace.up(keep)
        output.data(database.url)
        development = workspace.development_databases(template)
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
    name: str | None = _NEW_NAME,
    empty: bool = flag("--empty", "Build no schema."),
    revision: str | None = option("--revision", "REV", "Stop at this Alembic revision."),
) -> None:
    """Build a database from nothing, with no template.

    Prints its URL.
    """
    with open_workspace(context) as workspace:
        output.data(workspace.create(name, empty, revision).url)


@app.command(epilog=examples("testdb clone scratch", "testdb clone -n 4 --ttl 2h"))
def clone(
    context: typer.Context,
    name: str | None = _NEW_NAME,
    template: str | None = _SNAPSHOT,
    count: int = option("-n --count", "N", "Make NAME_1 to NAME_N.", 1),
    ttl: str | None = option("--ttl", "TIME", "Count as stale after this long."),
) -> None:
    """Copy the template.

    Prints a URL a line.
    """
    from testdb.settings import seconds

    with open_workspace(context) as workspace:
        made = workspace.clone(name, template, count, None if ttl is None else seconds(ttl))
        output.data("\n".join(database.url for database in made))


@app.command(epilog=examples("testdb reset", "testdb reset --template with_orders"))
def reset(
    context: typer.Context, name: str | None = common.EXISTING, template: str | None = _SNAPSHOT
) -> None:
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
    names: list[str] | None = argument("NAME_OR_URL", "What to drop.", choices=common.databases),
    own: bool = flag("--all", "This checkout's databases."),
    stale: bool = flag("--stale", "The project's leftovers."),
    dry_run: bool = flag("--dry-run", "Only list them."),
    if_exists: bool = flag("--if-exists", "Pass over missing ones."),
    json: bool = common.JSON,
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
    force: bool = flag("--force", "Discard snapshots and data on disk too."),
    everywhere: bool = flag("--all", "For every checkout on this machine."),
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
