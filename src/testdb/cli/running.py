"""Commands that hand a database to another program."""

import os
import shlex
from contextlib import closing
from typing import Annotated

import typer

from testdb import exports, urls
from testdb.cli import common, output
from testdb.cli.common import examples, open_workspace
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
    name: common.Existing = None,
    format: Annotated[
        str,
        typer.Option(
            "--format",
            "-f",
            metavar="F",
            autocompletion=lambda: exports.FORMATS,
            help=f"{', '.join(exports.FORMATS)}.",
        ),
    ] = "sh",
    driver: Annotated[
        str | None,
        typer.Option(
            "--driver",
            metavar="D",
            autocompletion=lambda: urls.DRIVERS,
            help="The driver in DATABASE_URL, or plain for none.",
        ),
    ] = None,
    json: common.Json = False,
) -> None:
    """Print the variables that point at a database.

    Brings the project up if it is down or stale. Never resets a current database.
    """
    format = "json" if json else common.choice(format, exports.FORMATS, "format")
    driver = driver and urls.check_driver(driver)
    with open_workspace(context) as workspace:
        address, table = workspace.env(name).address, workspace.settings.env
        values = exports.variables(address, driver or workspace.builds.driver, table, os.environ)
    if format == "github":  # the runner reads commands from stderr too; stdout goes to the file
        for mask in exports.github_masks(address.password):
            output.say(mask)
    output.data(exports.render(values, format))


@app.command(
    context_settings={"allow_interspersed_args": False},
    epilog=examples("testdb run -- pytest -x", "testdb run --workers 4 -- npx vitest run"),
)
def run(
    context: typer.Context,
    command: Annotated[list[str], typer.Argument(metavar="COMMAND", help="What to run, after --.")],
    workers: Annotated[
        int, typer.Option("--workers", metavar="N", help="Also set TESTDB_URL_1 to TESTDB_URL_N.")
    ] = 0,
    keep: Annotated[bool, typer.Option("--keep", help="Keep the data if it fails.")] = False,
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
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="NAME",
            autocompletion=common.databases,
            help="The main database if left out. The rest goes to psql.",
        ),
    ] = None,
) -> None:
    """Open psql on a database."""
    from testdb.cli.child import run_child
    from testdb.workspace.psql import find_psql

    rest = list(arguments or [])
    name = rest.pop(0) if rest and not rest[0].startswith("-") else None
    with open_workspace(context) as workspace:
        values = workspace.existing(name).env  # the password stays out of the arguments
        program = find_psql(workspace)
    raise typer.Exit(run_child([program, *rest], exports.environment(values)))
