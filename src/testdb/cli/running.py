"""Commands that hand a database to another program."""

import shlex
from contextlib import closing

import typer

from testdb import exports, urls
from testdb.cli import common, output
from testdb.cli.common import argument, examples, flag, open_workspace, option
from testdb.errors import SettingsError
from testdb.progress import log

app = typer.Typer()

_MAX_WORKERS = 256


@app.command(
    epilog=examples(
        "eval $(testdb env) && npm test",
        "testdb env --format fish | source",
        'testdb env --format github >> "$GITHUB_ENV"',
    )
)
def env(
    context: typer.Context,
    name: str | None = common.EXISTING,
    format: str = option(
        "--format -f", "F", f"{', '.join(exports.FORMATS)}.", "sh", choices=lambda: exports.FORMATS
    ),
    driver: str | None = option(
        "--driver",
        "D",
        "The driver in DATABASE_URL, or plain for none.",
        choices=lambda: urls.DRIVERS,
    ),
    json: bool = common.JSON,
) -> None:
    """Print the variables that point at a database.

    Brings the project up if it is down or stale. Never resets a current database.
    """
    format = "json" if json else common.choice(format, exports.FORMATS, "format")
    driver = driver and urls.check_driver(driver)
    with open_workspace(context) as workspace:
        database = workspace.env(name)
        values = database.variables(driver)
    if format == "github":  # the runner reads commands from stderr too; stdout goes to the file
        for mask in exports.github_masks(database.address.password):
            output.say(mask)
    output.data(exports.render(values, format))


@app.command(
    context_settings={"allow_interspersed_args": False},
    epilog=examples("testdb run -- pytest -x", "testdb run --workers 4 -- npx vitest run"),
)
def run(
    context: typer.Context,
    command: list[str] = argument("COMMAND", "What to run, after --.", ...),
    workers: int = option("--workers", "N", "Also set TESTDB_URL_1 to TESTDB_URL_N.", 0),
    keep: bool = flag("--keep", "Keep the data if it fails."),
) -> None:
    """Run a command against a private clone, then drop it.

    A POST to TESTDB_RESET_URL resets it. Exits with the command's status.
    """
    from testdb.cli.child import run_child
    from testdb.workspace.run import Run

    if not 0 <= workers <= _MAX_WORKERS:
        raise SettingsError(f"cannot serve {workers} workers", f"Ask for at most {_MAX_WORKERS}.")
    with open_workspace(context) as workspace:
        workspace.builds.follow(command)
        with closing(Run(workspace, workers)) as started:
            if warning := started.development.warning_for_command(command):
                log.warning("%s", warning)
            elif started.guard and (line := started.guard.describe()):
                log.info("%s", line)
            status = run_child(command, started.environment())
            if started.development.layout.found:  # plain pytest would need a server for each
                workspace.activate()
            if started.guard:
                for line in started.guard.report():
                    log.warning("%s", line)
            if status and keep:
                for name in started.keep():
                    log.warning("kept the data: testdb psql %s", shlex.quote(name))
    raise typer.Exit(status)


@app.command(
    context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]},
    epilog=examples("testdb psql", "testdb psql scratch -c 'TABLE orders'"),
)
def psql(
    context: typer.Context,
    arguments: list[str] | None = argument(
        "NAME", "The main database if left out. The rest goes to psql.", choices=common.databases
    ),
) -> None:
    """Open psql on a database."""
    from testdb.cli.child import run_child
    from testdb.servers.binaries import find_psql

    rest = list(arguments or [])
    name = rest.pop(0) if rest and not rest[0].startswith("-") else None
    with open_workspace(context) as workspace:
        values = workspace.any_of_a_set(name).env  # the password stays out of the arguments
        server = workspace.server.if_running()
        tools = server.admin.endpoint.tools if server else None
        program = find_psql(tools, workspace.settings, workspace.project.root)
    raise typer.Exit(run_child([program, *rest], exports.environment(values)))
