"""`testdb drift`."""

from pathlib import Path

import typer

from testdb.cli import common, output
from testdb.cli.common import examples, flag, open_workspace, option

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
    format: str = option(
        "--format -f", "F", f"{', '.join(FORMATS)}.", "text", choices=lambda: FORMATS
    ),
    json: bool = common.JSON,
    strict: bool = flag("--strict", "Fail on notes too."),
    alembic: bool = flag("--alembic", "Add Alembic's own findings."),
    roundtrip: bool = flag("--roundtrip", "Step each revision up, down and up."),
    base: str | None = option("--base", "REF", "Check against what git REF has merged."),
    hazards: bool = flag("--hazards", "With --base: what would lock, fail or lose data."),
    sizes: str | None = option("--sizes", "URL|FILE", "How large production's tables are."),
    save_sizes: Path | None = option("--save-sizes", "FILE", "Write what --sizes has read."),
    fix: bool = flag("--fix", "Write the revision that is missing."),
    against: str | None = option(
        "--against", "URL|FILE", "Compare with a database, dump or saved schema."
    ),
    save: Path | None = option("--save", "FILE", "Write the migrations' schema."),
    accept: bool = flag("--accept", "Write today's drift to the baseline."),
    ignore: list[str] | None = option("--ignore", "PATTERN", "Such as 'table:legacy_*'."),
    database: str | None = option("--database", "NAME", "Of several, check only this one."),
) -> None:
    """Check that migrations and models describe one schema.

    Exits with 0 if they do, 1 if they do not, and 2 if it could not check.
    """
    from testdb.drift_check.check import Options
    from testdb.drift_check.report import formats
    from testdb.project import in_repository

    format = "json" if json else common.choice(format, FORMATS, "format")
    options = Options(
        strict=strict,
        alembic=alembic,
        roundtrip=roundtrip,
        base=base,
        against=against,
        save=save,
        accept=accept,
        ignore=tuple(ignore or ()),
        hazards=hazards,
        fix=fix,
        sizes=sizes,
        save_sizes=save_sizes,
    )
    with open_workspace(context) as workspace:
        report, root = workspace.drift(options, database), workspace.project.root
    top = (in_repository(root) or [root])[-1]
    rendered = formats.render(report, format, root.relative_to(top).as_posix())
    output.styled(rendered, _STYLES if format == "text" else {})
    raise typer.Exit(0 if report.ok else 1)
