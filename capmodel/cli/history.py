"""The `history` command."""

from pathlib import Path
from typing import Annotated

import typer

from capmodel.cli.commands import Debug, Json, Quiet, app


@app.command()
def history(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="Run folders, or a folder of them.", show_default=False)
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the charts here, as HTML; and JSON and Parquet.")
    ] = None,
    as_json: Json = False,
    quiet: Quiet = False,
    debug: Debug = False,
) -> None:
    """Tabulate and plot the headline figures over any number of dates."""
    from capmodel.cli.console import Console, aligned

    with Console(as_json=as_json, quiet=quiet, debug=debug) as console:
        from capmodel.commands import history as comparison
        from capmodel.files.store.files import disk_errors

        with disk_errors():
            found = comparison.history(runs)
            if out is not None:
                comparison.write_history(found, out)
        for warning in found.warnings:
            console.say(f"warning: {warning}")
        table = found.table()
        charts = f"Charts: {out / 'history.html'}" if out else "For charts, add --out DIR."
        console.result(found.to_summary(), f"{aligned([table.headings, *table.rows])}\n\n{charts}")
