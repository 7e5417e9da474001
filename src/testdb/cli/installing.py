"""`testdb install`."""

import typer

from testdb.cli import common, output
from testdb.cli.common import argument, examples, flag, open_workspace, option
from testdb.errors import SettingsError
from testdb.progress import log

app = typer.Typer()


@app.command(
    epilog=examples(
        "testdb install", "testdb install 17 --extension vector", "testdb install --remove 17"
    )
)
def install(
    context: typer.Context,
    version: str | None = argument("VERSION", "A major version. The project's if left out."),
    extensions: list[str] | None = option(
        "--extension", "NAME", "With this extension, such as vector or postgis. Repeatable."
    ),
    list_: bool = flag("--list", "List what is installed."),
    remove: bool = flag("--remove", "Remove the installations of VERSION."),
    json: bool = common.JSON,
) -> None:
    """Install PostgreSQL from conda-forge, for all your projects.

    Prints the folder with its programs.
    """
    from testdb.workspace import installations

    if (list_ and remove) or (json and not list_):
        given = "--remove" if remove else "--json"
        rule = "cannot go with" if list_ else "needs"
        raise SettingsError(f"{given} {rule} --list", "See `testdb install --help`.")
    asked = installations.asked_for(version, extensions or [])
    if list_:
        _list(installations.listed(asked), json)
    elif remove:
        installations.remove(asked)
    else:
        with open_workspace(context) as workspace:
            output.data(str(installations.install(workspace, asked).programs))


def _list(found: list[dict[str, str]], json: bool) -> None:
    if json:
        output.as_json(found)
    elif found:
        output.table([["VERSION", "WITH", "PROGRAMS"], *([*each.values()] for each in found)])
    else:
        log.info("testdb has installed no PostgreSQL")
