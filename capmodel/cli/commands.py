"""The commands. Everything else is imported inside them, so that `--help` answers at once."""

from collections.abc import Callable
from inspect import signature
from pathlib import Path
from typing import Annotated

import typer

from capmodel.commands import STAGES
from capmodel.version import __version__

app = typer.Typer(
    help="Computes an insurer's Solvency Capital Requirement, and bounds, attributes and removes its proxy error.",
    epilog="Exit status: 0 done; 1 done, and a check failed; 2 bad input; 3 waiting for heavy results; 4 the "
    "run failed.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

Config = Annotated[Path, typer.Argument(help="A YAML config.", show_default=False)]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The run folder. Default: runs/<name>/<valuation_date>.")]
Jobs = Annotated[int | None, typer.Option(metavar="N", help="Processes. Default: one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run the blocks on this Dask scheduler.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY.PATH=VALUE", help="Change a setting. May be repeated.")
]
Force = Annotated[bool, typer.Option("--force", help="Recompute stages that are up to date. The ledger is still used.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as JSON, and nothing else.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]
Debug = Annotated[bool, typer.Option("--debug", help="Show a traceback on an error.")]
Plan = Annotated[bool, typer.Option("--plan", help="Make no heavy run: estimate how many the whole run needs.")]


def _share(text: str | float) -> float:
    return float(text[:-1]) / 100 if isinstance(text, str) and text.endswith("%") else float(text)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"capmodel {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _stage_command(name: str) -> Callable[..., None]:
    def command(
        config: Config,
        out: Out = None,
        jobs: Jobs = None,
        scheduler: Scheduler = None,
        overrides: Overrides = None,
        force: Force = False,
        plan: Plan = False,
        as_json: Json = False,
        quiet: Quiet = False,
        debug: Debug = False,
    ) -> None:
        from capmodel.cli.console import Console

        with Console(as_json=as_json, quiet=quiet, debug=debug) as console:
            from capmodel.api.runs import run_stages
            from capmodel.cli.results import show_stage
            from capmodel.parallel import Pool

            stage = "plan" if plan else name
            pool = Pool(jobs, scheduler, console.progress)
            show_stage(console, run_stages(config, stage, out, overrides or (), pool, force), stage)

    if name not in ("run", "target-exact"):
        own = signature(command)
        others = [each for each in own.parameters.values() if each.name != "plan"]
        command.__signature__ = own.replace(parameters=others)  # type: ignore[attr-defined]
    return command


for _name, _help in {"run": "Run every stage that the config allows, then write the report.", **STAGES}.items():
    if _help:
        app.command(_name, help=_help)(_stage_command(_name))


@app.command()
def check(
    config: Config,
    out: Annotated[Path | None, typer.Option(hidden=True)] = None,
    jobs: Annotated[int | None, typer.Option(hidden=True)] = None,
    force: Annotated[bool, typer.Option("--force", hidden=True)] = False,
    overrides: Overrides = None,
    as_json: Json = False,
    quiet: Quiet = False,
    debug: Debug = False,
) -> None:
    """Check the config and its tables; compute nothing."""
    # The hidden options change nothing. They let a script pass `check` the arguments that it passes `run`.
    from capmodel.cli.console import Console

    with Console(as_json=as_json, quiet=quiet, debug=debug) as console:
        from capmodel.api import runs
        from capmodel.engine.check import check_text

        summary = runs.check(config, overrides=overrides or ())
        console.result(summary, check_text(config, summary))


@app.command()
def report(
    run: Annotated[Path, typer.Argument(help="A run folder.", show_default=False)],
    workbook: Annotated[
        Path | None, typer.Argument(help="For --xlsx. Default: report.xlsx in the run folder.", show_default=False)
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: report.html in the run folder.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="DIR", help="Also export the headline tables here.")] = None,
    xlsx: Annotated[bool, typer.Option("--xlsx", help="Also write them as one workbook.")] = False,
    as_json: Json = False,
    quiet: Quiet = False,
    debug: Debug = False,
) -> None:
    """Write a run folder's HTML report."""
    from capmodel.cli.console import Console

    with Console(as_json=as_json, quiet=quiet, debug=debug) as console:
        from capmodel.api.runs import open_run
        from capmodel.errors import InputError

        if workbook and not xlsx:
            raise InputError(f"{workbook}: give one run folder; or --xlsx, if this is to be a workbook.")
        if workbook and run.suffix.lower() == ".xlsx":  # as in `report --xlsx FILE RUN`
            run, workbook = workbook, run
        folder = open_run(run)
        book = folder.export_xlsx(workbook or run / "report.xlsx") if xlsx else None
        page, tables = folder.report(out), folder.export_csv(csv) if csv else []
        exported = f" and {len(tables)} tables in {csv}" if csv else ""
        exported += f" and {book}" if book else ""
        console.result(folder.summary() | {"report": page, "csv": tables, "xlsx": book}, f"Wrote {page}{exported}.")


@app.command()
def diff(
    old: Annotated[Path, typer.Argument(help="A run folder, or a Parquet file.", show_default=False)],
    new: Annotated[Path, typer.Argument(help="Another of the same kind.", show_default=False)],
    tolerance: Annotated[
        float, typer.Option(metavar="REL", parser=_share, help="Exit 1 if a figure moves by more: 0.01, or 1%.")
    ] = 0.0,
    explain: Annotated[bool, typer.Option("--explain", help="Split the change in the SCR by its causes.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the result here as HTML, JSON and Parquet.")
    ] = None,
    as_json: Json = False,
    quiet: Quiet = False,
    debug: Debug = False,
) -> None:
    """Compare two run folders, or two Parquet files."""
    from capmodel.cli.console import Console

    with Console(as_json=as_json, quiet=quiet, debug=debug) as console:
        from capmodel.api import runs
        from capmodel.cli.results import show_diff

        show_diff(console, runs.diff(old, new, tolerance=tolerance, explain=explain, out=out))


@app.command()
def init(
    example: Annotated[
        str | None, typer.Argument(help="Leave it out to list the examples.", show_default=False)
    ] = None,
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="Default: the example's name.", show_default=False)
    ] = None,
    as_json: Json = False,
    quiet: Quiet = False,
    debug: Debug = False,
) -> None:
    """List the bundled examples, or write one."""
    from capmodel.cli.console import Console, aligned

    with Console(as_json=as_json, quiet=quiet, debug=debug) as console:
        from capmodel.api.examples import list_examples, write_example
        from capmodel.files.store.files import disk_errors
        from capmodel.files.store.system import typed

        if example is None:
            console.result(list_examples(), aligned(list(list_examples().items())))
            return
        folder = folder or Path(example)
        with disk_errors():
            files = write_example(example, folder)
        console.result(
            {"files": files}, f"Wrote {len(files)} file(s). Next: capmodel run {typed([str(folder / 'config.yaml')])}"
        )


@app.command()
def schema(
    markdown: Annotated[bool, typer.Option("--markdown", help="Print the reference page instead.")] = False,
) -> None:
    """Print the config's JSON Schema, for editors."""
    from capmodel.cli.console import Console

    with Console(as_json=not markdown, quiet=True, debug=False) as console:
        from capmodel.commands import catalogue
        from capmodel.files.config import reference

        console.result(reference.json_schema(catalogue().root), reference.markdown(catalogue().root).rstrip())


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
    carry_forward: Annotated[
        bool, typer.Option("--carry-forward", help="Each level holds until the next row, as a policy rate does.")
    ] = False,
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
        from capmodel.files.tables.record import recording, warn_once
        from capmodel.files.tables.source import Source

        if decimal not in (None, ".", ","):
            raise InputError(f"--decimal is '{decimal}'. Give a point or a comma.")
        source = Source(history, sheet=sheet, decimal=decimal, day_first=day_first, origin="argument")
        request = run.CalibrationOptions(
            source=source,
            forms=forms or (),
            columns=columns or (),
            date=date,
            per_year=per_year,
            carry_forward=carry_forward,
            level=level,
        )
        folder = out or history.parent / "calibration"
        with disk_errors(), recording():
            result = run.calibrate(request, folder, console.progress)
            for warning in result.warnings or ():
                warn_once(warning)
        written = [("Config", str(folder / "risks.yaml")), ("Report", str(folder / "report.html"))]
        console.result(result.to_summary(), aligned([*result.lines(), *written]))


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
        tables = [aligned([each.headings, *each.rows]) for each in (found.table(), found.outcome_table()) if each]
        charts = f"Charts: {out / 'history.html'}" if out else "For charts, add --out DIR."
        console.result(found.to_summary(), "\n\n".join([*tables, charts]))


@app.command()
def withdraw(
    config: Config,
    file: Annotated[Path, typer.Argument(help="A file of results that was handed back.", show_default=False)],
    corrected: Annotated[
        bool, typer.Option("--corrected", help="The file is right: withdraw the results that differ from it.")
    ] = False,
    out: Out = None,
    overrides: Overrides = None,
    as_json: Json = False,
    quiet: Quiet = False,
    debug: Debug = False,
) -> None:
    """Take a wrong file's results out of the ledger, and keep the others."""
    from capmodel.cli.console import Console

    with Console(as_json=as_json, quiet=quiet, debug=debug) as console:
        from capmodel.api import runs

        result = runs.withdraw(config, file, out, overrides or (), corrected=corrected)
        console.result(result.to_summary(), result.text())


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
        text = aligned([("Model", "Type", "Date", "Results"), *rows])
        checks = sum(each.spot_check_runs for each in held)
        text += f"\nSpot checks took {checks:,} more heavy run(s)." if checks else ""
        text += f"\nWrote {out}." if out else ""
        console.result({"models": [each.to_summary() for each in held], "out": out}, text)
