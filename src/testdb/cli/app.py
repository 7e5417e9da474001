"""The command tree and its global options."""

import os
from pathlib import Path

import typer

from testdb.cli import (
    databases,
    drift,
    inspecting,
    installing,
    old_typer,
    output,
    running,
    templates,
)
from testdb.cli.common import Globals, examples, flag, option
from testdb.errors import SettingsError
from testdb.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 80},
)


def _version(asked: bool) -> None:
    if asked:
        output.data(f"testdb {__version__}")
        raise typer.Exit


@app.callback(epilog=examples("testdb up && pytest", "eval $(testdb env)", "testdb drift"))
def testdb(
    context: typer.Context,
    directory: str | None = option("-C --directory", "DIR", "Run as if started in DIR."),
    server: str | None = option(
        "--server", "SERVER", "auto, local, docker, compose, env or a URL."
    ),
    quiet: bool = flag("-q --quiet", "Say only what goes wrong."),
    verbose: bool = flag("-v --verbose", "Show the project's output and tracebacks."),
    version: bool = typer.Option(
        False, "--version", callback=_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """PostgreSQL test databases: started, migrated, isolated and checked."""
    output.configure(quiet, verbose)
    try:
        os.chdir(os.path.expanduser(directory or "."))
        context.obj = Globals(Path.cwd(), server)
    except OSError as error:
        raise SettingsError(f"cannot work in {directory or '.'}", f"{error.strerror}.") from None


for module in (databases, running, drift, inspecting, installing):
    app.registered_commands += module.app.registered_commands
app.add_typer(templates.app, name="template")
old_typer.adapt(app)

if "_TESTDB_COMPLETE" in os.environ:
    from typer.completion import completion_init  # type: ignore[attr-defined]

    completion_init()
