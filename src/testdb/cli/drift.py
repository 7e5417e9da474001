"""`testdb drift`."""

from pathlib import Path
from typing import Annotated

import typer

from testdb.cli import common, output
from testdb.cli.common import examples, open_workspace

app = typer.Typer()

FORMATS = ("text", "json", "markdown", "github")
_STYLES = {
    r"^\S.*(?=\n  )": "bold",
    r"^    [\w ]+:": "cyan",
    r"^    > .*|  \(\S+:\d+\)$": "dim",
    r"^Drift: .*\Z": "bold red",
    r"^No (new )?drift.*\Z": "green",
}


@app.command(
    epilog=examples(
        "testdb drift",
        "testdb drift --base origin/main --roundtrip --hazards",
        "testdb drift --against schema.json",
    )
)
def drift(
    context: typer.Context,
    format: Annotated[
        str,
        typer.Option(
            "--format",
            "-f",
            metavar="F",
            autocompletion=lambda: FORMATS,
            help=f"{', '.join(FORMATS)}.",
        ),
    ] = "text",
    json: common.Json = False,
    strict: Annotated[bool, typer.Option("--strict", help="Fail on notes too.")] = False,
    alembic: Annotated[bool, typer.Option("--alembic", help="Add Alembic's own findings.")] = False,
    roundtrip: Annotated[
        bool, typer.Option("--roundtrip", help="Step each revision up, down and up.")
    ] = False,
    base: Annotated[
        str | None,
        typer.Option("--base", metavar="REF", help="Check against what git REF has merged."),
    ] = None,
    hazards: Annotated[
        bool, typer.Option("--hazards", help="With --base: what would lock, fail or lose data.")
    ] = False,
    fix: Annotated[bool, typer.Option("--fix", help="Write the revision that is missing.")] = False,
    against: Annotated[
        str | None,
        typer.Option(
            "--against", metavar="URL|FILE", help="Compare with a database, dump or saved schema."
        ),
    ] = None,
    save: Annotated[
        Path | None, typer.Option("--save", metavar="FILE", help="Write the migrations' schema.")
    ] = None,
    accept: Annotated[
        bool, typer.Option("--accept", help="Write today's drift to the baseline.")
    ] = False,
    ignore: Annotated[
        list[str] | None,
        typer.Option("--ignore", metavar="PATTERN", help="Such as 'table:legacy_*'."),
    ] = None,
) -> None:
    """Check that migrations and models describe one schema.

    Exits with 0 if they do, 1 if they do not, and 2 if it could not check.
    """
    from testdb.drift_check.check import Options
    from testdb.drift_check.report import formats
    from testdb.project import in_repository

    format = "json" if json else common.choice(format, FORMATS, "format")
    options = Options(
        strict, alembic, roundtrip, base, against, save, accept, tuple(ignore or ()), hazards, fix
    )
    with open_workspace(context) as workspace:
        report, root = workspace.drift(options), workspace.project.root
    top = (in_repository(root) or [root])[-1]
    rendered = formats.render(report, format, root.relative_to(top).as_posix())
    output.styled(rendered, _STYLES if format == "text" else {})
    raise typer.Exit(0 if report.ok else 1)
