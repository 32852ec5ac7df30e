"""Fits a history, and writes the results to a folder."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.commands.calibrate.factors import FittedFactor, median_bases, risks_yaml
from capmodel.commands.calibrate.report import page
from capmodel.commands.calibrate.result import Calibration
from capmodel.errors import InputError, Problems, located, some, suggest
from capmodel.files.store.files import file_hash, json_text, read_versioned, write_atomically
from capmodel.files.store.parquet import from_rows, write_table
from capmodel.files.tables.record import warn_once
from capmodel.files.tables.source import Source
from capmodel.files.tables.table import match_labels
from capmodel.risks.fitting.copulas import CopulaFit, fit_copulas, kendall_matrix
from capmodel.risks.fitting.history import PastData, read_history
from capmodel.risks.fitting.marginals import fit_candidates
from capmodel.risks.fitting.periods import FORMS, LEVEL_FORMS, rows_left_out, yearly_series
from capmodel.risks.fitting.screening import screen
from capmodel.risks.settings import RESERVED
from capmodel.version import FORMAT_VERSION

_FILES = ("risks.yaml", "summary.json", "report.html", "quantiles.parquet", "marginals.parquet", "copulas.parquet")
# A factor with this share of its observations on one value has ranks that say little of the copula.
_MANY_TIES = 0.1


@dataclass(frozen=True, kw_only=True)
class CalibrationOptions:
    source: Source
    forms: Sequence[str] = ()  # each FORM or NAME=FORM
    columns: Sequence[str] = ()
    date: str | None = None
    per_year: int | None = None
    carry_forward: bool = False
    level: float = 0.995


def calibrate(request: CalibrationOptions, out: Path, progress: Callable[[str, int, int], None]) -> Calibration:
    if not 0.5 < request.level < 1:
        raise InputError(f"--level is {request.level:g}. Give one between 0.5 and 1, such as 0.995.")
    _require_ours(out)
    spaced = any(not form.endswith("given") for form in request.forms)
    history = read_history(request.source, request.columns, request.date, request.per_year, spaced=spaced)
    warnings = list(history.warnings)
    factors = _fit_factors(history, request, warnings)
    candidates = []
    for done, factor in enumerate(factors):
        progress("intervals", done, len(factors))
        candidates += factor.candidate_rows()
        warnings += factor.warnings()
    copulas = _fit_dependence(factors, warnings)
    if bases := median_bases(factors):
        warnings.append(f"the base of {some(bases)} is set to its median, since 0 is far off. Put today's value there.")

    heading = f"Fitted to {request.source.file.name} by `capmodel calibrate`. report.html shows how well."
    text = risks_yaml(factors, copulas[0].copula, [heading, *(f"Warning: {each}" for each in warnings)])
    result = Calibration(
        history=request.source.file.name,
        quantiles=[quantile for factor in factors for quantile in factor.quantiles],
        copula=copulas[0].name,
        risks_sha256=hashlib.sha256(text.encode("utf-8", "backslashreplace")).hexdigest(),
        warnings=warnings,
    )
    tables = {
        "quantiles": from_rows([each.to_row() for each in result.quantiles]),
        "marginals": from_rows(candidates),
        "copulas": from_rows([_copula_row(rank, fit) for rank, fit in enumerate(copulas, 1)]),
    }
    report = page(history.record, factors, tables, warnings)
    out.mkdir(parents=True, exist_ok=True)
    write_atomically(out / "summary.json", json_text({"format_version": FORMAT_VERSION, **result.to_summary()}))
    write_atomically(out / "risks.yaml", text)
    write_atomically(out / "report.html", report)
    for name, columns in tables.items():
        write_table(out / f"{name}.parquet", columns)
    return result


def _require_ours(out: Path) -> None:
    """An earlier calibration is replaced, but not a config that someone has edited, nor any other file."""
    if out.is_file():
        raise InputError(f"{out}: is a file. Give a folder as --out.")
    earlier = (read_versioned(out / "summary.json") or {}).get("risks_sha256")
    if earlier is None and (clashes := [name for name in _FILES if (out / name).exists()]):
        raise InputError(f"{out}: already holds {some(clashes)}. Give another --out. Nothing was changed.")
    if (out / "risks.yaml").exists() and file_hash(out / "risks.yaml") != earlier:
        raise InputError(f"{out / 'risks.yaml'}: has been edited. Move it, or give another --out. Nothing was changed.")


def _forms(stated: Sequence[str], labels: list[str]) -> dict[str, str]:
    """Each column's form. One stated for a column outranks one stated for all."""
    chosen: dict[str | None, str] = {}
    for text in stated:
        name, _, form = text.rpartition("=")
        if form not in FORMS:
            raise InputError(f"--as {text}: '{form}' is not a form. {suggest(form, FORMS)}")
        position = match_labels(labels, [name])[0]
        if name and position is None:
            raise InputError(f"--as {text}: '{name}' is not a fitted column. {suggest(name, labels)}")
        if chosen.setdefault(None if position is None else labels[position], form) != form:
            raise InputError(f"--as {text}: contradicts an earlier --as. Remove one.")
    return {label: chosen.get(label, chosen.get(None, "given")) for label in labels}


def _fit_factors(history: PastData, request: CalibrationOptions, warnings: list[str]) -> list[FittedFactor]:
    factors, problems = [], Problems()
    levels = round(1 - request.level, 12), request.level
    forms = _forms(request.forms, list(history.columns))
    if request.carry_forward and (others := [label for label, form in forms.items() if form not in LEVEL_FORMS]):
        raise InputError(f"--carry-forward is for levels. Give {some(others)} `--as difference` or `--as return`.")
    observed = history.carried_forward() if request.carry_forward else history
    for label, form in forms.items():
        name = label
        while name in RESERVED or (name != label and name in history.columns):
            name += "_"
        if name != label:
            warnings.append(f"'{label}' cannot name a factor, so it is called '{name}'.")
        values = observed.columns[label]
        remarks = [history.located(label, each) for each in screen(history.columns[label], form)]
        remarks += [observed.located(label, each) for each in rows_left_out(observed.times, values, form)]
        for remark in remarks:
            warn_once(remark)  # at once, since it may be why the fit is refused
        warnings += remarks
        with problems.caught(), located(f"{history.name}: '{label}'"):
            series = yearly_series(observed.times, values, form)
            try:
                factors.append(FittedFactor(name, series, fit_candidates(series.observed, series.years), levels))
            except InputError as error:
                raise InputError(f"{error} Also, {series.warning}." if series.warning else str(error)) from error
    problems.raise_any()
    return factors


def _fit_dependence(factors: list[FittedFactor], warnings: list[str]) -> list[CopulaFit]:
    values = np.array([factor.series.values for factor in factors])
    taus = kendall_matrix(values)
    unknown = np.argwhere(np.triu(np.isnan(taus)))
    if len(unknown):
        pairs = some(f"{factors[one].name} and {factors[other].name}" for one, other in unknown)
        warnings.append(f"too few rows have both of {pairs} to show their dependence. Set it in risks.yaml.")
    tied = [
        factor.name
        for factor in factors
        if np.unique(factor.series.observed, return_counts=True)[1].max()
        > max(_MANY_TIES * len(factor.series.observed), 2)
    ]
    if tied and len(factors) > 1:
        warnings.append(f"many values of {some(tied)} tie, so the copula's fit is rough there.")
    years_per_row = min(factor.series.years / len(factor.series.observed) for factor in factors)
    shared_rows = int(((~np.isnan(values)).sum(axis=0) > 1).sum())
    return fit_copulas(values, taus, years_per_row * shared_rows)


def _copula_row(rank: int, fit: CopulaFit) -> dict[str, Any]:
    return {
        "rank": rank,
        "copula": fit.name,
        "dof": fit.copula.dof or np.nan,
        "theta": fit.copula.theta or np.nan,
        "parameters": fit.parameters,
        "log_likelihood": fit.log_likelihood,
        "bic": fit.bic,
    }
