"""`ledger`: list the heavy results that have been paid for, or write them as a table."""

from pathlib import Path
from typing import Annotated

import typer

from capmodel.cli.commands import Debug, Json, Quiet, app


@app.command()
def ledger(
    path: Annotated[Path, typer.Argument(help="A config, a run folder or a shared ledger.", show_default=False)],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write them to this .csv or .parquet.")] = None,
    as_json: Json = False,
    quiet: Quiet = False,
    debug: Debug = False,
) -> None:
    """List the heavy results that are kept, or export them."""
    from capmodel.cli.console import Console, aligned

    with Console(as_json=as_json, quiet=quiet, debug=debug) as console:
        from capmodel.commands import catalogue
        from capmodel.files.store.export import read_ledger, write_ledger
        from capmodel.files.store.files import disk_errors

        run = None
        if path.is_file():
            config = catalogue().load(path)
            run = config.default_folder()
            path = config.settings.ledger or run
        with disk_errors():
            held = read_ledger(path, run)
            if out:
                write_ledger(held, out)
        if unnamed := sum(each.without_factors for each in held):
            console.say(f"warning: the factors of {unnamed:,} result(s) were not kept, and are blank in the table.")
        rows = [(each.model, each.kind or "", each.valuation_date or "", f"{each.table.num_rows:,}") for each in held]
        text = aligned([("Model", "Type", "Date", "Results"), *rows]) + (f"\nWrote {out}." if out else "")
        console.result({"models": [each.to_summary() for each in held], "out": out}, text)
