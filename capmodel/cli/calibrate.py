"""The `calibrate` command."""

from pathlib import Path
from typing import Annotated

import typer

from capmodel.cli.commands import Debug, Json, Quiet, app

Forms = Annotated[
    list[str] | None,
    typer.Option(
        "--as",
        metavar="[NAME=]FORM",
        help="What a year's change is: given (the default), difference, return, log-return or sum. May be repeated.",
    ),
]
Columns = Annotated[list[str] | None, typer.Option("--column", metavar="NAME", help="Fit only these. May be repeated.")]


@app.command()
def calibrate(
    history: Annotated[Path, typer.Argument(help="A table with a column for each factor.", show_default=False)],
    forms: Forms = None,
    columns: Columns = None,
    date: Annotated[str | None, typer.Option(metavar="NAME", help="The column of dates or years.")] = None,
    per_year: Annotated[int | None, typer.Option(metavar="N", min=1, help="Rows in a year, without dates.")] = None,
    level: Annotated[float, typer.Option(metavar="P", help="Of the tail quantiles.")] = 0.995,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The worksheet.")] = None,
    decimal: Annotated[str | None, typer.Option(metavar="MARK", help="The decimal mark: a point or a comma.")] = None,
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="How to read 01/02/2026.", show_default=False)
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: calibration, beside the table.")] = None,
    as_json: Json = False,
    quiet: Quiet = False,
    debug: Debug = False,
) -> None:
    """Fit marginals and a copula to past data, and write them as a config."""
    from capmodel.cli.console import Console, aligned

    with Console(as_json=as_json, quiet=quiet, debug=debug) as console:
        from capmodel.commands.calibrate import run
        from capmodel.errors import InputError
        from capmodel.files.store.files import disk_errors
        from capmodel.files.tables.source import Source

        if decimal not in (None, ".", ","):
            raise InputError(f"--decimal is '{decimal}'. Give a point or a comma.")
        source = Source(history, sheet=sheet, decimal=decimal, day_first=day_first)
        request = run.Request(
            source=source, forms=forms or (), columns=columns or (), date=date, per_year=per_year, level=level
        )
        folder = out or history.parent / "calibration"
        with disk_errors():
            result = run.calibrate(request, folder, console.progress)
        for warning in result.warnings or ():
            console.say(f"warning: {warning}")
        written = [("Config", str(folder / "risks.yaml")), ("Report", str(folder / "report.html"))]
        console.result(result.to_summary(), aligned([*result.lines(), *written]))
